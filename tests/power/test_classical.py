"""The classical algorithms are the published ones, reach their known optima, and move all that the search moves."""

import numpy as np
import pytest
import scipy.optimize
import torch

import mmimo_torch as mm
from benchmarks.sampled_max_min import shares
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.objectives.sum_se import SumSE
from mmimo_torch.power.search.algorithms import weighted_mmse, weighted_mmse_step
from mmimo_torch.power.search.drops import SE, Drops
from tests.helpers import close, paper_downlink, small_cell_free

CELLS = mm.hex_network(2, 1, 8, 2, num_cells=3)
FREE = small_cell_free(drops=(2,), share=0.7)[0]
LINKS = {"direction": "downlink", "combiner": "mf", "distributed": True}
CLASSICAL = dict.fromkeys(("proportional-fair", "sum"), "weighted MMSE")
CLASSICAL |= {"max-min": "SINR balancing", "min-energy": "target tracking"}
PROBLEMS = {
    "cells, uplink": (CELLS, {}),
    "cells, downlink": (CELLS, {"direction": "downlink", "combiner": "mf"}),
    "cell-free, uplink": (FREE, {"combiner": "mf", "lsfd": "optimal"}),
    "cell-free, centralised": (FREE, {"direction": "downlink", "combiner": "mf"}),
    "cell-free, distributed": (FREE, LINKS),
    "moving, distributed": (FREE.replace(doppler=2e-3), LINKS),
}


@pytest.mark.parametrize("objective", ["proportional-fair", "sum", "max-min", "min-energy"])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.slow
def test_each_objective_has_its_algorithm_between_the_best_rule_and_the_search(problem, objective):
    net, options = PROBLEMS[problem]
    result = mm.optimize_power(net, objective, target_se=0.1 if objective == "min-energy" else None, **options)
    *_, rule, classical = result.baselines.values()
    assert list(result.baselines)[-1] == CLASSICAL[objective] and result.converged.all()
    sign = -1 if objective == "min-energy" else 1
    assert (sign * rule.objective <= sign * classical.objective * (1 + sign * 2e-3)).all()
    assert (sign * classical.objective <= sign * result.objective).all()
    if "direction" in options and objective != "sum":  # No pilots move there, and these have one optimum.
        close(classical.objective, result.objective, 0.01)
    if objective in ("max-min", "min-energy"):
        close(classical.se, classical.se.amin((-2, -1), keepdim=True).expand_as(classical.se), 1e-3)


def test_weighted_mmse_is_the_published_algorithm_and_never_falls():
    rng = np.random.default_rng(0)
    h, alpha = np.sqrt(rng.exponential(size=(6, 6)) + 4 * np.eye(6)), rng.uniform(0.5, 2, 6)
    gains, weights = torch.from_numpy(h**2), torch.from_numpy(alpha)[None, None]
    net = mm.Network(torch.ones(1, 1, 1, 6).double(), torch.arange(6)[None], 6, 1, 12, 1.0)

    def rates(net, p, tau):
        useful = gains.diagonal() * tau
        return net.prelog * torch.log2(1 + useful / (tau @ gains.T - useful + 1))

    def total(se, powers):
        return (weights * se).sum((-2, -1))

    limits = Limits(net, mm.Budget(peak_watts=1.0), "payload")
    drops, se = Drops(torch.arange(1), net, limits, SumSE(net, weights)), SE(rates, net)
    v, variables, totals = np.ones(6), torch.zeros(1, 12).double(), []
    for _ in range(300):  # Shi, Razaviyayn, Luo and He (2011), for single antennas
        u = h.diagonal() * v / (h**2 @ v**2 + 1)
        w = 1 / (1 - u * h.diagonal() * v)
        v = np.minimum(alpha * w * u * h.diagonal() / ((alpha * w * u**2) @ h**2), 1)
        value, variables = weighted_mmse_step(total, drops, se, variables)
        close(limits.powers(variables)[0, 1, 0], v**2, 1e-8, 1e-12)
        totals.append(float(value))
    faster = weighted_mmse(total, 10, drops, se, 0 * variables)
    others = [float(total(se(drops, limits.powers(next(faster)[0])), None)) for _ in range(60)]
    assert min(np.diff(totals).min(), np.diff(others).min()) > -1e-12 and others[-1] > totals[-1] * (1 - 1e-4)


@pytest.mark.parametrize("objective", ["sum", "proportional-fair"])
@pytest.mark.slow
def test_the_downlink_reaches_what_a_published_weighted_mmse_does(objective):
    net, data = paper_downlink("wmmse_downlink")
    budget = mm.Budget(peak_watts=float(data["power"]), station_watts=float(data["station_watts"]))
    result, key = mm.optimize_power(net, objective, budget=budget, **LINKS), objective.replace("-", "_")
    assert result.baselines["weighted MMSE"].objective > 0.995 * data[f"wmmse_{key}"]
    assert result.objective > 0.999 * data[f"best_{key}"]


@pytest.mark.parametrize("objective", ["max-min", "min-energy"])
def test_the_split_among_links_reaches_the_optimum_of_a_general_solver(objective):
    net, least = small_cell_free(3, 4, 4, share=1.0)[0], objective == "min-energy"
    budget = mm.Budget(peak_watts=1.0, station_watts=0.5)
    moments = mm.DownlinkSE("mf", distributed=True).moments(net, 1.0, 1.0)

    def se(x):
        return moments.downlink_se(torch.from_numpy(x[1:] ** 2).reshape(4, 1, 4)).numpy().ravel()

    def solved(cost, level):
        constraints = [lambda x: se(x) - level(x), lambda x: 0.5 - (x[1:] ** 2).reshape(4, 4).sum(1)]
        constraints = [{"type": "ineq", "fun": one} for one in constraints]
        return scipy.optimize.minimize(
            cost, np.full(17, 0.3), bounds=[(0, 9)] * 17, constraints=constraints, tol=1e-9
        ).fun

    target = -0.95 * (best := solved(lambda x: -x[0], lambda x: x[0]))  # So near the most that limits bind
    row = mm.compare(net, {"any": 0.1}, objective, target_se=target if least else None, budget=budget, **LINKS)
    row = row.baselines[CLASSICAL[objective]]
    if least:
        close(row.payload_power.sum(), solved(lambda x: (x[1:] ** 2).sum(), lambda x: target), 0.01)
        assert row.payload_power.sum(-1).max() > 0.49 and row.metrics["target_share"] == 1
    else:
        close(row.objective, -best, 0.003)


@pytest.mark.parametrize("combiner", ["m-mmse", "mf"])
@pytest.mark.slow
def test_sinr_balancing_and_the_search_agree_under_payload_control(combiner):
    net = mm.hex_network(4, 1, 32, 2, num_cells=7)
    result = mm.optimize_power(net, "max-min", combiner=combiner, control="payload")
    close(result.baselines["SINR balancing"].objective, result.objective, 0.005)


def test_the_tuned_rows_have_the_best_common_pilot_share_and_the_plain_rows_have_none():
    net = mm.hex_network(4, 1, 32, num_cells=7)
    rows, inversion = mm.optimize_power(net).baselines, mm.channel_inversion(net)
    for name in ("channel inversion", "full power"):
        close(rows[name].pilot_power, inversion), close(rows[name].payload_power, inversion)
    for name in ("inversion, best target", "fractional, best exponent", "weighted MMSE"):
        ratio = rows[name].pilot_power / rows[name].payload_power
        assert ratio.min() > 2 and ratio.max() < ratio.min() * (1 + 1e-9)

    ratio, level, exponent = torch.cartesian_prod(
        2 ** torch.arange(6.0), torch.arange(-2, 1, 0.5), torch.arange(0, 1.1, 0.2)
    ).T.double()[..., None, None]
    typical, pilots, symbols = inversion.log().mean().exp(), net.num_pilots, net.coherence_symbols
    mean_power = (level.exp() * typical * (inversion / typical) ** exponent).minimum(inversion)
    tau = mean_power * symbols / (pilots * ratio + symbols - pilots)
    best = mm.ExactSE()(net, ratio * tau, tau).log().mean((1, 2)).exp().max()
    assert rows["fractional, best exponent"].objective > 0.997 * best


def test_the_downlinks_rule_is_no_worse_than_a_grid_of_its_three_exponents():
    net = mm.cell_free_network(16, 8, 2, 4, side=400.0)
    rule = mm.compare(net, {"any": 1e-3}, budget=mm.Budget(peak_watts=0.1, station_watts=0.2), **LINKS).baselines
    alpha, gamma, delta = torch.cartesian_prod(*[torch.arange(0, 1.6, 0.25)] * 3).T.double()[..., None, None, None]
    links = net.serving.unsqueeze(-2)
    parts = links * net.gains**alpha / (links * net.gains).sum(0) ** gamma
    totals = parts.sum(-1, keepdim=True)
    rho = 0.2 * parts / totals * (totals / totals.amax(1, keepdim=True)) ** delta
    best = mm.DownlinkSE("mf", distributed=True)(net, 0.1, 0.1, rho).log().mean((1, 2)).exp()
    assert rule["fractional, best exponent"].objective > 0.998 * best.max() > 1.02 * best[::49].max()


@pytest.mark.slow
def test_max_min_does_not_fit_the_noise_of_its_blocks():
    found = shares(4)
    assert found.mean() > 0.99 and found.min() > 0.96
