"""Distributed precoding, and power control under a limit for each base station."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mmimo_torch as mm
from mmimo_torch.link.combiners.combiner import as_combiner
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.steps import PowerSearch
from tests.commands.jobs import mmimo, refusal, results
from tests.helpers import DATA, SIGMAS, book_network, close, observed, reference, small, small_cell_free

pytestmark = pytest.mark.filterwarnings("ignore:.*blocks or samples")
BOOK = {"direction": "downlink", "budget": mm.Budget(peak_watts=100.0, station_watts=200.0)}
SMALL = {"direction": "downlink", "budget": mm.Budget(peak_watts=1.0, station_watts=2.0)}
SMALL |= {"training_blocks": 200, "scoring_blocks": 200}
JOB = ["--layout", "cell-free", "--num_stations", 6, "--num_users", 4, "--num_pilots", 2, "--side", 200, "--quiet"]
JOB += ["--direction", "downlink", "--num_drops", 2]


def on_samples(name):
    net, data = book_network("samples")[0], reference("cell_free_downlink_samples")
    g = as_combiner(name)(mm.MMSEEstimator()(data["pilot_signal"], net, 100.0), 100.0)
    return net, data, g, data["channel"].unsqueeze(2)


@pytest.mark.parametrize("name", ["l-mmse", "lp-mmse"])
def test_distributed_precoders_on_the_books_samples(name):
    net, data, g, channel = on_samples(name)
    se = mm.downlink_se(g, channel, net, data["link_power"].unsqueeze(1), distributed=True)
    close(se, data[f"downlink_{name.replace('-', '_')}"][None])


def test_a_centralised_precoder_and_its_shares_on_the_books_samples():
    net, data, g, channel = on_samples("p-mmse")
    close(mm.downlink_se(g, channel, net, data["user_power"][None], "mean"), data["downlink_p_mmse"][None])
    layer = mm.DownlinkSE(lambda *_: g, channel=channel, normalization="mean")
    close(layer.station_power(net, 100.0, 100.0, data["user_power"][None]), data["station_share"] @ data["user_power"])


@pytest.mark.slow
def test_the_sums_of_the_books_example():
    net, data = book_network("example")[0].to(torch.float32), reference("cell_free_downlink_example")
    names, rho = ["l-mmse", "lp-mmse", "mf"], data["link_power"].float().unsqueeze(1)
    for name, se in zip(names, mm.DownlinkSE(names, 300, distributed=True)(net, 100.0, 100.0, rho), strict=True):
        close(se.sum(), data[f"downlink_{name.replace('-', '_')}"].sum(), 0.015)
    se = mm.DownlinkSE("p-mmse", 100, normalization="mean")(net, 100.0, 100.0, data["user_power"][None].float())
    close(se.sum(), data["downlink_p_mmse"].sum(), 0.015)


@pytest.mark.parametrize("normalization", ["mean", "block"])
def test_against_the_literal_sum(normalization):
    net, p, tau = small_cell_free(2, correlated=True)
    channel, _, estimate = observed(net, p, 30)
    g, rho = as_combiner("l-mmse")(estimate, tau), tau * net.gains.sqrt()
    norms = g.abs().square().sum(-2, keepdim=True)
    w = (g / (norms if normalization == "block" else norms.mean(0)).sqrt()).nan_to_num() * rho.sqrt()
    r = torch.einsum("naum,namv->nuv", channel[:, :, 0].conj(), w)
    useful = r.diagonal(0, 1, 2).mean(0).abs().square()
    sinr = useful / (r.abs().square().mean(0).sum(-1) - useful + net.noise_power)
    close(mm.downlink_se(g, channel, net, rho, normalization, distributed=True)[0], net.prelog * sinr.add(1).log2())


@pytest.mark.parametrize("precoder", ["lp-mmse", lambda estimate, _: estimate.served_channels.sgn(), "p-mmse"])
def test_gradients(precoder):
    net, p, tau = small_cell_free(1, stations=3, users=3)
    layer = mm.DownlinkSE(precoder, 6, distributed=precoder != "p-mmse")
    rho = tau if precoder == "p-mmse" else tau * net.gains.sqrt()
    inputs = [x.clone().requires_grad_() for x in (p, tau, rho)]
    assert torch.autograd.gradcheck(lambda *x: (layer(net, *x), layer.station_power(net, *x)), inputs, fast_mode=True)
    silent = (rho * torch.tensor([0, 1, 1])).requires_grad_()
    assert torch.autograd.grad(layer(net, p, tau, silent).sum(), silent)[0].isfinite().all()


@pytest.mark.parametrize("precoder", ["lp-mmse", lambda estimate, _: estimate.served_channels])
def test_batches_and_standard_errors(precoder):
    net, p, tau = small_cell_free(3, drops=(3,))
    rho, layer = tau.unsqueeze(-3) * net.gains.sqrt(), mm.DownlinkSE(precoder, 40, distributed=True)
    both = layer(net, p, tau, torch.stack([rho, 2 * rho]))
    close(both[0, 1], layer(net[1], p[1], tau[1], rho[1]))
    close(layer.station_power(net, p, tau, rho), (rho[..., 0, :] * net.serving).sum(-1))
    runs = [mm.DownlinkSE(precoder, 100, s, distributed=True).estimate(net[0], p[0], tau[0], rho[0]) for s in range(60)]
    se, error, _ = (torch.stack(parts) for parts in zip(*runs, strict=True))
    ratio = error.mean(0) / se.std(0)  # The spread of 60 runs is itself known to 9%.
    assert ((ratio > 1 - 0.09 * SIGMAS) & (ratio < 2)).all()


def test_a_wrong_shape_or_kind_is_refused():
    net, p, _ = small_cell_free()
    for call, message in [
        (lambda: mm.DownlinkSE("lp-mmse")(net, p, p, p), "shape of the gains"),
        (lambda: mm.DownlinkSE("p-mmse", distributed=True), "P-MMSE is none"),
        (lambda: mm.DownlinkSE(["mf", "l-mmse"]), "its own layer"),
        (lambda: mm.DownlinkSE("mf", distributed=True)(small()[0], 1.0, 1.0, 1.0), "cell-free"),
        (lambda: mm.optimize_power(net, distributed=True), "only to the downlink"),
        (lambda: mm.optimize_power(small()[0], combiner="mf", lsfd="none"), "cell-free"),
        (lambda: mm.optimize_power(net, held_power="full"), "holds no power"),
        (lambda: mm.Budget(station_watts=1, station_dbm=30), "once"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("objective", ["proportional-fair", "sum", "max-min", "min-energy"])
@pytest.mark.parametrize("combiner", ["lp-mmse", "p-mmse"])
@pytest.mark.slow
def test_every_objective_keeps_each_base_stations_limit(combiner, objective):
    net, limits = small_cell_free(4, drops=(2,))[0], torch.linspace(1, 3, 5).double()
    options = SMALL | {"budget": mm.Budget(peak_watts=1.0, station_dbm=30 + 10 * limits.log10())}
    target = 0.1 if objective == "min-energy" else None
    result = mm.optimize_power(net, objective, combiner=combiner, target_se=target, **options)
    assert result.converged.all() and (result.pilot_power - 1).abs().max() < 1e-12
    assert result.payload_power.shape == (net.gains if combiner == "lp-mmse" else net.active).shape
    assert (
        result.objective != result.baselines["equal shares" if combiner == "lp-mmse" else "equal power"].objective
    ).all()
    fresh = mm.DownlinkSE(combiner, 4000, normalization="mean")
    for one in (result, *result.baselines.values()):
        assert (fresh.station_power(net, 1.0, 1.0, one.payload_power) <= limits).all()
    se, error, _ = fresh.estimate(net, 1.0, 1.0, result.payload_power)
    assert ((se - result.se).abs() < SIGMAS * 21**0.5 * error).all()
    assert target is None or (se + error).min() > target


def test_distributed_max_min_reaches_the_optimum_of_another_solver():
    net = small_cell_free(5)[0]
    search = PowerSearch(Problem("max-min", combiner="lp-mmse", **SMALL), net)
    search.run()
    moments, links = search.plan.training.moments(search.drops(torch.arange(1), 0)), net.serving.numpy()

    def powers(x):
        rho = np.zeros(links.shape)
        rho[links] = x[1:] ** 2
        return rho

    def slack(x):
        se = moments.downlink_se(torch.from_numpy(powers(x))[None, :, None]).flatten().numpy()
        return np.concatenate([se - x[0], 2 - powers(x).sum(-1)])

    start = np.full(1 + links.sum(), 0.3)
    best = minimize(lambda x: -x[0], start, constraints={"type": "ineq", "fun": slack}, bounds=[(0, 2)] * len(start))
    close(moments.downlink_se(search.result().payload_power[None]).min(), best.x[0], 0.005)


def test_a_precoder_of_the_users_is_scored_on_its_true_sum():
    net = small_cell_free(4)[0]
    own = mm.optimize_power(net, combiner=lambda estimate, _: estimate.served_channels, distributed=True, **SMALL)
    with mm.no_shortcuts():
        close(own.objective, mm.optimize_power(net, combiner="mf", distributed=True, **SMALL).objective, 0.03)


def test_the_baselines_are_the_books_rules():
    net, data, g, channel = on_samples("p-mmse")
    layer = mm.DownlinkSE(lambda *_: g, channel=channel, normalization="mean")
    pooled = mm.optimize_power(net, combiner="p-mmse", score_on=layer, training_blocks=20, **BOOK)
    close(pooled.baselines["the book's rule"].payload_power[0], data["user_power"])
    over = data["user_power"][None] * 206 / (data["station_share"] @ data["user_power"]).max()
    with pytest.warns(UserWarning, match="3.0% over its limit"):
        mm.compare(net, {"mine": over}, combiner="p-mmse", score_on=layer, training_blocks=20, **BOOK)
    rule = data["link_power"].unsqueeze(1)
    local = mm.compare(net, {"mine": rule}, combiner="lp-mmse", training_blocks=20, scoring_blocks=20, **BOOK)
    close(local.baselines["the book's rule"].payload_power, rule)
    close(local.baselines["the book's rule"].se, local.se)
    with pytest.raises(ValueError, match="base station . is 10.0% over"):
        mm.compare(net, {"mine": 1.1 * rule}, combiner="lp-mmse", **BOOK)


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "least"), [("proportional-fair", 4.90), ("max-min", 3.55)])
def test_lp_mmse_on_the_books_example(objective, least):
    net = book_network("example")[0].to(torch.float32)
    rho = mm.optimize_power(net, objective, combiner="lp-mmse", **BOOK).payload_power
    se = mm.DownlinkSE("lp-mmse", 3000, seed=1)(net, 100.0, 100.0, rho)
    assert (se.min() if objective == "max-min" else se.log().mean().exp()) > least and rho.sum(-1).max() <= 200


@pytest.mark.slow
def test_centralised_max_min_is_the_books_fixed_point_on_the_same_blocks():
    net = book_network("example")[0]
    search = PowerSearch(Problem("max-min", combiner="p-mmse", **BOOK), net)
    search.run()
    drops, rho = search.drops(torch.arange(1), 0), search.result().payload_power
    table = search.plan.training.moments(drops)._earliest
    (gains,), (leaks,), (share,), book = *table.coupling, table.shares.mT, torch.ones(40).double()
    for _ in range(2000):
        book = (book @ leaks + 1) / gains
        book = 200 * book / (share @ book).max()
    ours, theirs = (net.prelog * (gains * x / (x @ leaks + 1)).add(1).log2().min() for x in (rho[0], book))
    assert ours > 0.99 * theirs
    close(theirs, reference("cell_free_downlink_example")["max_min_p_mmse"].min(), 0.01)
    fresh = mm.DownlinkSE("p-mmse", 2000, seed=1, normalization="mean")
    assert fresh.station_power(net.to(torch.float32), 100.0, 100.0, rho.float()).max() <= 200


@pytest.mark.parametrize("combiner", ["lp-mmse", "p-mmse"])
@pytest.mark.slow
def test_the_command_stores_resumes_and_compares(combiner, tmp_path, monkeypatch):
    job = [*JOB, "--combiner", combiner, "--peak_dbm", 20, "--station_dbm", 23, "--noise_dbm", -94]
    job += ["--training_blocks", 50, "--scoring_blocks", 50]
    assert mmimo("power-opt", *job, "--out", tmp_path / "whole") == 0
    result, step = mm.load_result(tmp_path / "whole"), PowerSearch.step
    assert result.payload_power.shape == ((2, 6, 1, 4) if combiner == "lp-mmse" else (2, 1, 4))

    def interrupted(search, *arguments, **options):
        if search.state.iterations.any():
            raise KeyboardInterrupt
        step(search, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(PowerSearch, "step", interrupted)
        assert mmimo("power-opt", *job, "--checkpoint_seconds", 0, "--out", tmp_path / "cut") == 130
    assert mmimo("power-opt", "--resume", tmp_path / "cut") == 0
    assert results(tmp_path / "cut") == results(tmp_path / "whole")
    assert mmimo("compare", *job, "--rules", tmp_path / "whole" / "powers.npz", "--out", tmp_path / "again") == 0
    close(mm.load_result(tmp_path / "again").se, result.se, 1e-5)


def test_evaluate_names_each_bound(tmp_path, capsys):
    job = ["evaluate", *JOB[:-4], "--num_drops", 1, "--num_blocks", 40]
    assert mmimo(*job, "--combiner", "mf", "l-mmse", "--out", tmp_path / "a") == 0
    assert "side-information for MF; use-and-then-forget, lsfd optimal for L-MMSE" in capsys.readouterr().out
    assert mmimo(*job, "--direction", "downlink", "--distributed", "--out", tmp_path / "b") == 0
    assert "The bound: hardening, distributed." in capsys.readouterr().out
    assert "P-MMSE is none" in refusal(capsys, *job, "--combiner", "p-mmse", "--lsfd", "none")


def classic_se(gains, tau):
    """The closed form of Ngo et al. (2017), for a pilot of 20 symbols for each user, at power 1."""
    known = 20 * gains**2 / (20 * gains + 1)
    return 280 / 300 * torch.log2(1 + tau * known.sum(0) ** 2 / (known * (gains @ tau + 1)[:, None]).sum(0))


def test_the_classic_benchmark_at_full_power(tmp_path):
    job = ["--network", DATA / "cell_free_cases" / "gains.npy", "--cell_free", "--axes", "station,user"]
    job += ["--unit", "linear", "--noise_power", 1, "--num_antennas", 1, "--num_pilots", 20, "--power_watts", 1]
    job += ["--coherence_symbols", 300, "--combiner", "mf", "--lsfd", "none", "--num_blocks", 10_000]
    assert mmimo("evaluate", *job, "--quiet", "--out", tmp_path) == 0
    close(results(tmp_path)["points"][0]["sum_se_per_cell"], 10.055, 1e-4)


@pytest.mark.slow
def test_the_classic_benchmark_from_its_config(tmp_path):
    assert mmimo("power-opt", "--config", "cell_free_classic", "--quiet", "--out", tmp_path) == 0
    result = mm.load_result(tmp_path)
    close(result.baselines["full power"].se.sum(), 10.055, 1e-4)
    gains, low, high = result.network.gains[0, :, 0], 0.0, 10.0
    known = 20 * gains**2 / (20 * gains + 1)
    for _ in range(40):  # That paper's bisection, where a common SINR is feasible if its powers lie in (0, 1].
        sinr = (low + high) / 2
        tau = torch.linalg.solve(known.sum(0).square().diag() / sinr - known.T @ gains, known.sum(0))
        low, high = (sinr, high) if ((tau > 0) & (tau <= 1)).all() else (low, sinr)
    close(result.se.min(), 280 / 300 * np.log2(1 + low), 1e-3)
    close(result.se.flatten(), classic_se(result.network.gains[0, :, 0], result.payload_power.flatten()))
    assert (result.pilot_power - 1).abs().max() < 1e-12 and "equal weights" in str(result)
    assert "closed form" in str(result) and "blocks" not in str(result)
