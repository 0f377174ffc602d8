import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import mmimo_torch as mm
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.steps import PowerSearch
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import LAYERS, SIGMAS, close, observed, reference, small, textbook_samples


def test_textbook_samples():
    net, data = textbook_samples()
    estimate = mm.MMSEEstimator()(data["pilot_signal"], net, data["power"])
    keys = [key for key in data if key.startswith("downlink_") and key != "downlink_power"]
    for key in keys:
        vectors = LAYERS[key.removeprefix("downlink_").replace("_", "-")]()(estimate, data["power"])
        close(mm.downlink_se(vectors, data["channel"], net, data["downlink_power"]), data[key], 0, 1e-9)
    assert keys


@pytest.mark.parametrize("name", ["mf", "rzf", "m-mmse"])
def test_the_textbooks_estimation_bound(name):
    (net, data), known = textbook_samples(), reference("textbook_estimation_bound")
    vectors = LAYERS[name]()(mm.MMSEEstimator()(data["pilot_signal"], net, data["power"]), data["power"])
    se = mm.downlink_se(vectors, data["channel"], net, data["downlink_power"], bound="estimation")
    close(se, known[f"downlink_{name.replace('-', '_')}"], 0, 1e-9)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_estimation_bound_of_the_layer(correlated):
    net, p, tau = small(1, correlated=correlated, symbols=400)
    ours, simulated = (
        mm.DownlinkSE(["m-mmse", "mf"], 3000, bound="estimation", channel=channel).estimate(net, p, tau, p + tau)
        for channel in (None, mm.RayleighChannel())
    )
    assert ((ours.se - simulated.se).abs() <= SIGMAS * ours.standard_error.hypot(simulated.standard_error)).all()
    layer = mm.DownlinkSE("m-mmse", 20, bound="estimation")
    assert torch.autograd.gradcheck(
        lambda p, rho: layer(net, p, tau, rho), (p.requires_grad_(), tau.clone().requires_grad_()), fast_mode=True
    )


@pytest.mark.slow
def test_textbook_example():
    data, known = reference("textbook_example_reuse4"), reference("textbook_example_reuse4_more")
    correlation = mm.local_scattering(data["angles"].float(), 100, approximate=True, compact=True)
    net = mm.Network(data["gains"].float(), data["pilots"], 40, 100, 200, correlation=correlation)
    names = ["m-mmse", "s-mmse", "mf", "zf", "rzf"]
    for name, se in zip(names, mm.DownlinkSE(names, 200)(net, 100.0, 100.0, 100.0), strict=True):
        close(se.sum(), known[f"downlink_{name.replace('-', '_')}"].sum(), rtol=0.015)


@pytest.mark.parametrize("normalization", ["block", "mean"])
def test_the_shortcuts_and_closed_forms_agree_with_the_antennas(normalization):
    net, p, tau = small(1, antennas=9)
    ours, simulated = (
        mm.DownlinkSE(list(LAYERS), 6000, normalization=normalization, channel=channel).estimate(net, p, tau, p + tau)
        for channel in (None, mm.RayleighChannel())
    )
    assert ((ours.se - simulated.se).abs() < SIGMAS * ours.standard_error.hypot(simulated.standard_error)).all()
    assert ours.standard_error[2:4].max() < 1e-12


@pytest.mark.parametrize("correlated", [False, True])
def test_duality_keeps_the_uplinks_sinrs_and_its_total_power(correlated):
    net, p, tau = small(2, correlated=correlated, drops=(2,))
    channel, _, estimate = observed(net, p, 50)
    g = mm.MultiCellMMSE()(estimate, tau)
    rho = mm.duality_powers(g, channel, net, tau)
    close(mm.downlink_se(g, channel, net, rho, "mean"), mm.empirical_se(g, channel, net, tau))
    close(rho.sum((1, 2)), tau.sum((1, 2)))
    layer = mm.DownlinkSE("rzf", 20, normalization="mean", channel=mm.RayleighChannel())
    close(layer(net, p, tau, layer.duality_powers(net, p, tau)), mm.EmpiricalSE("rzf", num_blocks=20)(net, p, tau))


@pytest.mark.parametrize(("name", "correlated"), [("m-mmse", False), ("m-zf", False), ("s-mmse", True)])
def test_gradcheck_with_an_absent_user(name, correlated):
    net, p, tau = small(3, correlated=correlated)
    net = net.replace(gains=net.gains * torch.tensor([[1, 1], [1, 0], [1, 1]]))
    inputs = [x.clone().requires_grad_() for x in (p, tau, p + tau)]
    assert torch.autograd.gradcheck(lambda *powers: mm.DownlinkSE(name, 4)(net, *powers), inputs, fast_mode=True)


def test_max_min_is_the_optimum_of_linear_programs_and_is_scored_on_other_blocks():
    net = mm.hex_network(3, 3, 16, num_cells=7)
    p = mm.channel_inversion(net)
    search = PowerSearch(Problem("max-min", direction="downlink"), net)
    search.run()
    result, moments = search.result(), search.plan.training.layer.moments(net, p, p)
    coherent = moments.mean[0].abs().square()
    gains, leaks = coherent.diagonal(), coherent - coherent.diagonal().diag() + moments.variance[0]
    limit, cells = p.sum(-1).mean(), np.kron(np.eye(7), np.ones(3))
    low, high = 0.0, 100.0
    for _ in range(30):
        sinr = (low + high) / 2
        rows = (limit * (sinr * leaks.T - gains.diag())).numpy()
        feasible = linprog(np.zeros(21), np.vstack([rows, cells]), np.r_[np.full(21, -sinr), np.ones(7)]).status == 0
        low, high = (sinr, high) if feasible else (low, sinr)
    climbed = search.plan.training.layer(net, p, p, result.payload_power)
    close(climbed.min(), net.prelog * math.log2(1 + low), rtol=1e-3)
    assert (result.payload_power.sum(-1) <= limit).all() and (result.se - climbed).abs().max() > 1e-4


@pytest.mark.parametrize("options", [{}, {"objective": "sum"}, {"objective": "min-energy", "target_se": 0.2}])
@pytest.mark.slow
def test_each_objective_beats_the_baselines_within_each_limit(options):
    net, limits = small(drops=(2,))[0], torch.tensor([1.0, 2.0, 0.5]).double()
    result = mm.optimize_power(net, direction="downlink", budget=mm.Budget(station_watts=limits), **options)
    assert (result.payload_power.sum(-1) <= limits).all()
    assert (result.objective != result.baselines["fractional, best exponent"].objective).all()
    close(result.baselines["equal power"].payload_power[0], (limits[:, None] / 2).expand(3, 2))


@pytest.mark.slow
def test_the_commands_take_the_downlink_and_refuse_what_is_the_uplinks(tmp_path, capsys):
    job = [*SMALL, "--num_drops", 2, "--direction", "downlink"]
    assert "control does not apply" in refusal(capsys, "power-opt", *job, "--control", "pilot")
    assert "station_watts does not apply" in refusal(capsys, "power-opt", *SMALL, "--station_watts", 1)
    assert mmimo("power-opt", *job, "--out", tmp_path / "a") == 0
    assert results(tmp_path / "a")["gains"]["equal power"]["objective"]["mean"] > 0
    assert mmimo("evaluate", *job, "--combiner", "mf", "--out", tmp_path / "b") == 0
    net = mm.hex_network(2, 1, 8, 2, num_cells=3)
    p = mm.channel_inversion(net)
    close(
        np.load(tmp_path / "b" / "users.npz")["se_0"],
        mm.DownlinkSE("mf")(net, p, p, p.mean(-1, keepdim=True).expand_as(p)),
    )


def test_the_commands_take_the_estimation_bound(tmp_path, capsys):
    job = [*SMALL, "--num_drops", 1, "--bound", "estimation"]
    assert mmimo("power-opt", *job, "--direction", "downlink", "--combiner", "mf", "--out", tmp_path / "a") == 0
    assert "estimation bound" in repr(mm.load_result(tmp_path / "a"))
    for bound in ("hardening", "estimation"):
        assert (
            mmimo(
                "evaluate", *job[:-1], bound, "--direction", "downlink", "--combiner", "mf", "--out", tmp_path / bound
            )
            == 0
        )
    low, high = (results(tmp_path / bound)["points"][0]["sum_se_per_cell"] for bound in ("hardening", "estimation"))
    assert high > low
    for command in ("power-opt", "evaluate"):
        assert "downlink" in refusal(capsys, command, *job, "--out", tmp_path / "b")
