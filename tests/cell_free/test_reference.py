"""Against the values of the cell-free book's code."""

import math

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.link.combiners.combiner import as_combiner
from mmimo_torch.network.cell_free import weakest_pilots
from mmimo_torch.network.correlation import elevated_scattering
from tests.helpers import book_network, close, mean_is

CENTRALISED = ["m-mmse", "p-mmse", "p-rzf", "mf"]
DISTRIBUTED = {
    "se_l_mmse": ("l-mmse", "optimal"),
    "se_lp_mmse": ("lp-mmse", "partial"),
    "se_l_mmse_no_lsfd": ("l-mmse", "none"),
    "se_lp_mmse_no_lsfd": ("lp-mmse", "none"),
}


def on_samples(name):
    net, data = book_network("samples")
    estimate = mm.MMSEEstimator()(data["pilot_signal"], net, 100.0)
    return net, data, estimate, as_combiner(name)(estimate, 100.0)


@pytest.mark.parametrize("name", CENTRALISED)
def test_centralised_combiners_on_the_books_samples(name):
    net, data, estimate, g = on_samples(name)
    assert g.shape == (20, 9, 2, 8) and ((g != 0).all(-2) == data["serving"]).all()
    se = net.prelog * torch.log2(1 + mm.sinr(g, estimate, 100.0)).mean(0)
    close(se, data[f"se_{name.replace('-', '_')}"][None])


@pytest.mark.parametrize("key", DISTRIBUTED)
def test_distributed_combiners_on_the_books_samples(key):
    net, data, _, g = on_samples(DISTRIBUTED[key][0])
    close(mm.empirical_se(g, data["channel"].unsqueeze(2), net, 100.0, lsfd=DISTRIBUTED[key][1]), data[key][None])


def test_the_downlink_on_the_books_samples():
    net, data, _, g = on_samples("m-mmse")
    se = mm.downlink_se(g, data["channel"].unsqueeze(2), net, data["downlink_power"][None], "mean")
    close(se, data["downlink_m_mmse"][None])


@pytest.mark.slow
@pytest.mark.slow
def test_the_sums_of_the_books_example():
    net, data = book_network("example")
    net = net.to(torch.float32)
    for name, se in zip(CENTRALISED, mm.MonteCarloSE(CENTRALISED, 40)(net, 100.0, 100.0), strict=True):
        close(se.sum(), data[f"se_{name.replace('-', '_')}"].sum(), 0.015)
    for key, (name, lsfd) in DISTRIBUTED.items():
        close(mm.EmpiricalSE(name, lsfd=lsfd, num_blocks=200)(net, 100.0, 100.0).sum(), data[key].sum(), 0.015)


@pytest.mark.parametrize("which", ["samples", "example"])
def test_the_rules_give_the_books_pilots_and_clusters(which):
    net, data = book_network(which)
    pilots = weakest_pilots(data["gains"].numpy(), net.num_pilots)
    assert (pilots == data["pilots"].numpy()).all()
    assert mm.select_stations(net).serving.equal(data["serving"] != 0)


def test_the_scattering_is_the_double_integral():
    nodes, weights = (torch.from_numpy(x) for x in np.polynomial.hermite_e.hermegauss(80))
    phi, theta = (angle + math.radians(15) * nodes for angle in (2.2, 0.3))
    phases = torch.exp(1j * math.pi * torch.arange(6)[:, None, None] * (phi.sin()[:, None] * theta.cos()))
    angles = torch.tensor([[2.2], [0.3]], dtype=torch.float64)
    row = elevated_scattering(*angles, 6, 15.0).values.flatten()
    close(row, (phases * weights[:, None] * weights).sum((1, 2)) / (2 * math.pi), 0, 1e-7)


def test_the_drops_follow_the_books_model():
    net = mm.cell_free_network(30, 12, 2, 4, num_drops=40, side=120.0)
    one = mm.cell_free_network(30, 12, 2, 4, side=120.0)
    assert net.gains.shape == (40, 30, 1, 12) and net.noise_power == 10**-12.4
    close(one.gains, net[0].gains, 1e-12)
    close(one.correlation, net[0].correlation, 0, 1e-12)

    def apart(a, b):
        return ((a[:, :, None] - b[:, None] + 60) % 120 - 60).norm(dim=-1)

    users = net.user_positions[:, 0]
    distance = (apart(net.station_positions, users).square() + 100).sqrt()
    shadowing = 10 * net.gains[:, :, 0].log10() + 30.5 + 36.7 * distance.log10()
    root = torch.linalg.cholesky(16 * 2 ** (-apart(users, users) / 9))
    white = torch.linalg.solve_triangular(root, shadowing.mT, upper=False)
    mean_is(white.flatten(), 0)
    mean_is(white.flatten().square(), 1)
