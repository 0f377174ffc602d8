"""Networks from channel samples, and channels beyond Rayleigh."""

import math
import sys

import numpy as np
import pytest
import torch
from scipy.io import savemat

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.helpers import SIGMAS, close, mean_is, small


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
