"""A quick test for each formula whose thorough tests are slow."""

import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import mmimo_torch as mm
from mmimo_torch.efficiency.monte_carlo import ScoringMonteCarloSE
from mmimo_torch.link.hardware import Bussgang
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.search.baselines import Fractional
from mmimo_torch.power.search.drops import Drops
from tests.helpers import close

CELLS = mm.hex_network(2, 1, 16, num_cells=3)
P = mm.channel_inversion(CELLS)


@pytest.mark.parametrize("correlation", [None, torch.eye(8).double()])
def test_the_matched_filter_of_a_lone_moving_user(correlation):
    net = mm.Network(torch.ones(1, 1, 1).double(), torch.zeros(1, 1).long(), 1, 8, 60)
    net = net.replace(doppler=4e-3, correlation=correlation)
    known = scipy.special.j0(2 * math.pi * 4e-3 * np.arange(1, 60)) ** 2 * 3 / (3 + 1)
    close(mm.ExactSE("mf", bound="uatf")(net, 3.0, 2.0).sum(), np.log2(1 + 8 * 2 * known / (2 + 1)).sum() / 60, 1e-3)


def test_the_equivalent_of_the_downlink():
    net = mm.hex_network(4, 3, 24, num_cells=3)
    p = mm.channel_inversion(net, -5.0)
    se, error, _ = mm.DownlinkSE(num_blocks=4000, normalization="mean").estimate(net, p, p, p)
    ours = mm.DownlinkSE(deterministic=True, normalization="mean")(net, p, p, p)
    assert abs(ours.sum() - se.sum()) < 4 * error.norm() + 2e-3 * se.sum()


def test_distortion_counts_as_the_noise_that_it_adds():
    net, evm, count = CELLS.replace(coherence_symbols=20), 0.5, 2000
    p, parts = 10 * P, Bussgang.of(mm.Distortion(evm), None)
    channel = mm.RayleighChannel()(net, count, seed=0)
    sent = mm.Distortion(evm)(p.sqrt()[..., None].expand(count, -1, -1, 2) + 0j)
    error = torch.einsum("njlkm,nlkt->njmt", channel, sent - p.sqrt()[..., None]).abs().square().mean((0, 2, 3))
    close(parts.equivalent(net, p, pilots=True)[1].flatten() ** -2, 1 + error, 4 / count**0.5)

    link, seen = mm.LinkSimulator("m-mmse", 2, transmitter=mm.Distortion(evm), perfect_csi=True), []
    link.demapper.register_forward_pre_hook(lambda _, inputs: seen.append(inputs))
    link(net, p, p, 300, seed=0)
    symbols, noise = seen[0]  # Unbiased symbols of unit size have the power 1 + noise.
    close((symbols.abs().square().mean(-1) / (1 + noise)).mean(), 1.0, 0.05)


def test_the_control_variate_has_no_bias():
    net = mm.hex_network(2, 1, 8, num_cells=3, spread_deg=10.0)
    p = mm.channel_inversion(net)
    ours, plain = (kind("m-mmse", 2000).estimate(net, p, p) for kind in (ScoringMonteCarloSE, mm.MonteCarloSE))
    assert ((ours.se - plain.se).abs() < 4 * ours.standard_error.hypot(plain.standard_error)).all()
    assert ours.standard_error.sum() < 0.8 * plain.standard_error.sum()


def test_targets_that_are_met_on_samples_are_truly_met():
    options = {"control": "payload", "combiner": "mf", "score_on": mm.MonteCarloSE("mf", 2000)}
    result = mm.optimize_power(CELLS, "min-energy", target_se=0.3, tune_baselines=False, **options)
    true = mm.ExactSE("mf")(CELLS, result.pilot_power, result.payload_power)
    assert (true >= 0.3).all() and (true < 0.32).all()


def test_the_fractional_rule():
    net, peak = CELLS.flatten(), float(P.median()) ** 0.6 * 2
    limits = Limits(net, mm.Budget(peak_watts=peak), "equal")
    rule = Fractional(Drops(torch.arange(1), net, limits, None), False)
    found = rule(torch.tensor([[math.log(2), 0.6, 0]], dtype=net.dtype))
    close(found, (2 * (net.noise_power / net.serving_gains) ** 0.6).clamp_max(peak).expand_as(found))


def test_the_figures_of_a_row():
    weights = torch.arange(1.0, 7).reshape(3, 2).double()
    row = mm.compare(CELLS, {"any": (3 * P, P / 2)}, weights=weights, tune_baselines=False)
    close(row.metrics["energy"], (2 * 3 * P + 298 * P / 2).mean())
    close(row.objective, scipy.stats.gmean(row.se.flatten(), weights=weights.flatten()))
