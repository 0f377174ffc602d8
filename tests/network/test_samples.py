"""Networks from channel samples, and channels beyond Rayleigh."""

import math
import shutil
import sys

import numpy as np
import pytest
import torch
from scipy.io import savemat
from scipy.optimize import isotonic_regression

import mmimo_torch as mm
from benchmarks.fair_baselines import correlated
from mmimo_torch.link.sample_order import dependence_length
from mmimo_torch.network.samples import _isotonic
from tests.commands.jobs import mmimo, results
from tests.helpers import DATA, SIGMAS, close, mean_is, small


def test_many_samples_give_the_networks_own_se():
    net, p, tau = small(1, correlated=True)
    found = [
        mm.Network.from_channels(mm.RayleighChannel()(net, 4000, seed=n), net.pilots, 4, 20, 0.7) for n in range(12)
    ]
    layer = mm.DeterministicSE()
    mean_is(torch.stack([layer(one, p, tau) for one in found]), layer(net, p, tau))


@pytest.mark.parametrize("count", [1, 4])
def test_few_samples_are_shrunk_and_pilots_are_allocated(count):
    net = small(2, antennas=16, correlated=True)[0]
    samples = mm.RayleighChannel()(net.replace(gains=net.gains * torch.tensor([1, 1, 0])[:, None]), count, seed=0)
    with pytest.warns(UserWarning, match=f"{count} samples for 16 antennas.*shrunk"):
        found = mm.Network.from_channels(samples, num_pilots=4)
    assert torch.linalg.eigvalsh(found.correlation).min() > 0.05 and not found.active[2].any()
    assert len(found.pilots[:2].unique()) == 4


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.one_in(3)
def test_a_file_of_samples_is_scored_on_the_half_that_was_not_used(suffix, tmp_path):
    samples, path = mm.RayleighChannel()(small(3, correlated=True)[0], 80, seed=0), tmp_path / f"h{suffix}"
    {".npy": np.save, ".npz": np.savez, ".mat": lambda file, h: savemat(file, {"H": h})}[suffix](path, samples.numpy())
    close(mm.load_network(path, num_pilots=3).gains, samples.abs().square().mean((0, -1)))
    if suffix == ".npy":
        assert mmimo("power-opt", "--network", path, "--num_pilots", 3, "--quiet", "--out", tmp_path / "run") == 0
        saved = {key: torch.tensor(value) for key, value in np.load(tmp_path / "run" / "powers.npz").items()}
        net = mm.Network.from_channels(samples[:40], saved["pilots"][0], 3)
        truth = mm.EmpiricalSE(channel=samples[40:]).estimate(net, saved["pilot_power"][0], saved["payload_power"][0])
        assert ((saved["se"][0] - truth.se).abs() < SIGMAS * 2**0.5 * truth.standard_error).all()
        assert results(tmp_path / "run")["scored_on"].startswith("40 unseen channel samples")


def test_rician_fading_has_its_moments():
    net, angles = small(cells=2, antennas=3)[0], torch.linspace(-1, 1, 8).double().reshape(2, 2, 2)
    h = mm.RicianChannel(angles, 3.0)(net, 20_000, seed=0, stations=[1]) / net.gains[1:].sqrt().unsqueeze(-1)
    expected = 0.75 * mm.local_scattering(angles[1:], 3, 0.0) + 0.25 * torch.eye(3)
    mean_is(torch.view_as_real(h), 0.0)
    mean_is(torch.view_as_real(h.unsqueeze(-1) * h.conj().unsqueeze(-2)), torch.view_as_real(expected))
    mean_is(h.abs() ** 4, (9 + 4 * 3 + 2) / 16)


def test_planar_scattering_is_the_mean_over_its_angles():
    angles = torch.tensor([0.5, -0.3]).double()
    phi, theta = (
        angles + 0.02 * torch.randn(50_000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ).T[..., None]
    row, column = torch.cartesian_prod(torch.arange(2), torch.arange(3)).T
    response = torch.exp(-1j * math.pi * (column * phi.sin() * theta.cos() + row * theta.sin()))
    matrix = mm.planar_scattering(*angles, 2, 3, math.degrees(0.02), math.degrees(0.02), polarizations=2)
    close(matrix, torch.block_diag(*[response.T @ response.conj() / 50_000] * 2), atol=3e-3)


def test_a_38901_network_fits_its_samples_and_names_its_extra(monkeypatch):
    pytest.importorskip("sionna")
    before = torch.get_rng_state()
    net, samples = mm.tr38901_network("umi", 1, 3, 8, num_samples=32)
    assert samples.shape == (32, 21, 21, 1, 8) and torch.get_rng_state().equal(before)
    assert (samples.abs().square().mean((0, -1)) / net.gains).log10().abs().median() < 0.1
    monkeypatch.setitem(sys.modules, "sionna.sys", None)
    with pytest.raises(ImportError, match=r"\[sionna\]"):
        mm.tr38901_network()


@pytest.mark.parametrize(("spread", "kept"), [(None, 0.97), (20.0, 0.9)])
@pytest.mark.one_in(2)
def test_as_many_samples_as_antennas_do_not_overfit(spread, kept):
    net = mm.hex_network(4, 1, 32, num_cells=7)
    net = net if spread is None else correlated(net, spread)
    p, (known, unseen) = mm.channel_inversion(net), mm.RayleighChannel()(net, 332, seed=0).split([32, 300])
    fitted = mm.Network.from_channels(known, net.pilots)
    close(*(mm.MonteCarloSE(num_blocks=100)(one, p, p).sum() for one in (fitted, net)), rtol=0.05)
    ours, true = (mm.EmpiricalSE(channel=unseen)(one, p, p).sum() for one in (fitted, net))
    assert ours > kept * true


def test_the_isotonic_fit_is_scipys():
    values = torch.rand(3, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + torch.arange(20) / 20
    close(_isotonic(values), np.stack([isotonic_regression(row).x for row in values.numpy()]))


@pytest.mark.slow
def test_a_38901_drop_is_the_standards_and_its_rays_turn(monkeypatch):
    models = pytest.importorskip("sionna.phy.channel.tr38901")
    seen, set_topology = [], models.UMa.set_topology
    monkeypatch.setattr(models.UMa, "set_topology", lambda *given: seen.append(given) or set_topology(*given))
    with torch.autocast("cpu"):
        net, samples = mm.tr38901_network("uma", 1, 3, 16, num_samples=64)
    model, users, stations, _, tilts, speeds, indoor, *_ = seen[0]
    assert users[~indoor][:, 2].eq(1.5).all() and users[indoor][:, 2].max() > 4 and (tilts[..., 1] > 0).all()
    assert torch.cdist(users[0, :, :2], stations[0, :, :2]).min() >= 35
    close(speeds.norm(dim=-1), torch.full((1, 21), 3 / 3.6), rtol=1e-5)
    assert dependence_length(samples.flatten(1, 3)) == 1
    # Sionna's own sum of the rays, with new rays in each call, has the same mean power.
    del model._cir_sampler._step_11
    theirs = torch.stack([model(1, 1.0)[0].abs().square().sum(-2).mean((2, 4, 5))[0] for _ in range(8)]).mean(0)
    ratio = net.gains.flatten().sort().values / theirs.flatten().sort().values
    assert ratio.log10().mean().abs() < 0.05
    # Rows come before columns: the spread in elevation is small, so antennas one above the other are the most alike.
    likeness = net.correlation.abs().mean((0, 1, 2))[0]
    assert likeness[2] > likeness[1] > likeness[8]


@pytest.mark.stored
@pytest.mark.slow
def test_a_stored_38901_run_resumes_on_the_drop_that_it_began_with(tmp_path):
    pytest.importorskip("sionna")
    shutil.copytree(DATA / "format2_runs" / "uma" / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    now, then = results(tmp_path), results(DATA / "format2_runs" / "uma" / "finished")
    close(*(one["means"]["channel inversion"]["energy"]["mean"] for one in (now, then)), rtol=0.02)
    assert now["pilots"] == then["pilots"] and "format_version: 1" in (tmp_path / "config.yaml").read_text()
