"""Programs that once gave a wrong number, a wrong slope or no answer."""

import math
import warnings

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.base import linalg
from mmimo_torch.network.mobility import bessel_j0
from mmimo_torch.power.over_drops import figures_of_drops
from mmimo_torch.power.se_choice import Scheme, choose_se
from tests.commands.jobs import SMALL, mmimo, refusal
from tests.helpers import SIGMAS, close, small_cell_free


def test_each_line_of_sight_of_a_cell_free_network_has_its_own_phase():
    with warnings.catch_warnings(action="error"):
        net = mm.cell_free_network(64, 16, 1, 8, 8, side=500.0, k_factor=10.0)
    assert net.line_of_sight.sgn().mean().abs() < SIGMAS / net.line_of_sight.numel() ** 0.5
    with pytest.warns(UserWarning, match="phases="):
        aligned = net.replace(line_of_sight=mm.line_of_sight(net.angles, 1, 10.0))
    layer = mm.DownlinkSE("mf", distributed=True)
    assert layer(net, 0.1, 0.1, 0.025).mean() > 1.5 * layer(aligned, 0.1, 0.1, 0.025).mean()


def test_the_data_aided_receiver_has_the_same_slope_in_both_modes():
    net = mm.hex_network(2, 1, 8, num_cells=3, coherence_symbols=30)
    p, link = mm.channel_inversion(net), mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=2)).double()
    one = torch.ones((), dtype=net.dtype)

    def loss(x):
        return link(net, p * x, p * x, seed=0).loss()

    with mm.no_shortcuts():
        close(torch.func.jvp(loss, (one,), (one,))[1], (loss(one + 1e-6) - loss(one - 1e-6)) / 2e-6, 1e-6)


def test_the_bias_of_few_blocks_widens_a_sweeps_interval():
    net = mm.hex_network(4, 3, 16, 128, num_cells=3, dtype=torch.float32)
    p = mm.channel_inversion(net)
    truth = figures_of_drops(mm.ExactSE(), net, p)[1]["minimum"]
    for blocks in (4, None):
        found = figures_of_drops(choose_se(net, Scheme("m-mmse"), "sweep", "monte-carlo", blocks).layer, net, p)[1]
        assert abs(found["minimum"].mean - truth.mean) < found["minimum"].half_width
        assert blocks is None or truth.mean - found["minimum"].mean > 5 * truth.half_width


def test_an_angle_from_the_zenith_is_named():
    azimuth = torch.zeros(2, dtype=torch.float64)
    with pytest.warns(UserWarning, match="from the zenith"):
        mm.planar_scattering(azimuth, azimuth + 1.7, 2, 2)
    with warnings.catch_warnings(action="error"):
        mm.planar_scattering(azimuth, azimuth - math.pi / 2, 2, 2)


@pytest.mark.parametrize(
    ("num_antennas", "doppler", "symbols"), [(256, 1.5e-3, 300), (1024, 1.5e-3, 300), (16, 1e-3, 900)]
)
@pytest.mark.slow
def test_one_fast_user_among_slow_ones(num_antennas, doppler, symbols):
    net = mm.hex_network(2, 3, num_antennas, num_cells=3, coherence_symbols=symbols)
    net = net.replace(doppler=torch.tensor([[doppler, 1e-5], [1e-5, 1e-5], [1e-5, 1e-5]], dtype=net.dtype))
    p = mm.channel_inversion(net, 20.0)
    fast = mm.DeterministicSE()(net, p, p)
    with mm.no_shortcuts():
        close(fast, mm.DeterministicSE()(net, p, p), 1e-3)


def test_a_block_far_longer_than_its_estimate_is_refused_at_once():
    net = mm.hex_network(2, 1, 16, num_cells=7, coherence_symbols=100_000).replace(doppler=5e-4)
    with pytest.raises(ValueError, match="lower coherence_symbols"):
        mm.ExactSE()(net, *[mm.channel_inversion(net)] * 2)


@pytest.mark.slow
def test_a_long_fast_block_needs_few_functions_of_time():
    net = mm.hex_network(1, 1, 2, num_cells=3, coherence_symbols=1501).replace(doppler=5e-3)
    basis, times = net.time_basis()[0, 0], torch.arange(1500)
    assert len(basis) < 80
    close(basis.T @ basis, bessel_j0(2 * math.pi * 5e-3 * (times - times[:, None]).double()), 0, 2e-3)


def test_moving_cells_go_a_few_at_a_time_under_a_memory_bound():
    net = mm.hex_network(8, 1, 16, num_cells=7, coherence_symbols=60).replace(doppler=1e-3)
    link, p, sizes = mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=1)), mm.channel_inversion(net), []
    link.receiver.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].shape[:-2].numel()))
    few, all_at_once = (link.evaluate(net, p, p, 4, memory_gb=bound).ber for bound in (0.004, 1.0))
    assert max(sizes[:-1]) < 7 and sizes[-1] == 28
    assert abs(few.mean - all_at_once.mean) < few.half_width + all_at_once.half_width


def test_no_eigendecomposition_gets_more_matrices_than_a_gpu_takes(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(x.shape[:-2].numel()) or eigh(x))
    matrices = torch.rand(3, 12_000, 2, 2, generator=torch.Generator().manual_seed(0))
    close(linalg.eigh(matrices)[0], eigh(matrices)[0])
    mm.Network.from_channels(mm.RayleighChannel()(mm.hex_network(100, 1, 2), 4, seed=0))
    assert 10_000 < max(sizes) < 32_000


def test_centralised_precoders_warn_of_their_default_normalisation():
    net, p, tau = small_cell_free()
    with pytest.warns(UserWarning, match="Set normalization"):
        mm.DownlinkSE("p-mmse", 16)(net, p, tau, tau)
    with warnings.catch_warnings(action="error"):
        mm.DownlinkSE("p-mmse", 16, normalization="block")(net, p, tau, tau)
        mm.DownlinkSE("lp-mmse", 16)(net, p, tau, 1.0)


@pytest.mark.parametrize("normalization", ["block", "mean"])
def test_each_base_stations_power_under_both_normalisations(normalization):
    net, p, tau = small_cell_free(3)
    channel = mm.RayleighChannel()(net, 40, seed=0)
    g = channel.squeeze(2).mT * torch.linspace(0.1, 3, 40)[:, None, None, None] ** torch.arange(5)[:, None, None]
    parts = (g * net.serving[:, None]).abs().square().sum(-2)
    parts = (parts / parts.sum(1, keepdim=True) if normalization == "block" else parts).mean(0)
    layer = mm.DownlinkSE(lambda *_: g, channel=channel, normalization=normalization)
    close(layer.station_power(net, p, tau, tau), (parts / parts.sum(0)) @ tau[0])


def test_the_data_aided_receiver_knows_that_a_line_of_sight_does_not_age():
    net = mm.hex_network(2, 3, 16, 4, num_cells=3, k_factor=20.0, coherence_symbols=100).replace(doppler=4e-3)
    p = mm.channel_inversion(net, -5.0)
    linear, aided = (
        mm.LinkSimulator(one).evaluate(net, p, p, 2).rate.mean for one in ("m-mmse", mm.DataAidedReceiver(4, 3))
    )
    assert aided > 0.97 * linear


def test_evaluate_takes_blocks_if_any_point_is_sampled(tmp_path, capsys):
    job = ["evaluate", *SMALL, "--num_drops", 2, "--combiner", "m-mmse", "--num_blocks", 8, "--k_factor", 0]
    assert mmimo(*job, 3, "--out", tmp_path / "a") == 0
    assert "nothing is sampled" in refusal(capsys, *job, "--out", tmp_path / "b")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU to test")
def test_check_does_not_pass_without_a_gpu(capsys):
    assert "no GPU to test" in refusal(capsys, "check")
