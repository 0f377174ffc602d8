"""The energy efficiency, and targets beside an objective."""

import numpy as np
import pytest
import scipy.optimize
import torch

import mmimo_torch as mm
from mmimo_torch.power.stored import read_result, write_result
from tests.commands.jobs import mmimo, refusal, results
from tests.helpers import close, paper_downlink

USE = mm.Consumption(bandwidth_hz=20e6, efficiency=0.4, station_watts=1.025, user_watts=0.0, watts_per_gbps=0.25)
LINKS = {"direction": "downlink", "combiner": "mf", "distributed": True}
CELLS = mm.hex_network(2, 1, 8, num_cells=3, gain_at_1m_db=-17, noise_power=4e-13, seed=1)
FREE = mm.cell_free_network(6, 4, 2, 2, side=300.0)
BUDGET = mm.Budget(peak_watts=0.1, station_watts=0.2)


def test_the_papers_network_has_its_efficiency_and_the_search_reaches_the_best_known():
    net, data = paper_downlink("energy_efficiency")
    budget = mm.Budget(peak_watts=float(data["power"]), station_watts=float(data["station_watts"]))
    theirs = {"theirs": data["link_power"].unsqueeze(-2)}
    result = mm.optimize_power(
        net, "energy-efficiency", consumption=USE, target_se=1.0, budget=budget, baselines=theirs, **LINKS
    )
    close(result.baselines["theirs"].metrics["bits_per_joule"], data["bits_per_joule"], 1e-9)
    assert result.objective > 0.999 * data["best_bits_per_joule"] and result.se.min() >= 1 and result.converged
    assert result.baselines["Dinkelbach's method"].objective > 0.995 * result.objective
    missed = [name for name, one in result.baselines.items() if one.se.min() < 1]
    assert "equal shares" in missed and all(np.isnan(result.gain_over(name).mean) for name in missed)
    assert "Mbit/J" in str(result) and "0 of 1" in str(result) and "20 MHz" in result.to_latex()


def efficiency(net, se, p, tau, use):
    """The uplink's, in cells."""
    radiated = (net.num_pilots * p + (net.coherence_symbols - net.num_pilots) * tau).sum() / net.coherence_symbols
    bits = use.bandwidth_hz * se.sum()
    return bits / (
        radiated / use.efficiency + 3 * use.station_watts + 6 * use.user_watts + use.watts_per_gbps * bits / 1e9
    )


@pytest.mark.parametrize("objective", ["energy-efficiency", "sum", "own"])
@pytest.mark.slow
def test_targets_beside_an_objective_match_slsqp(objective):
    use, budget = mm.Consumption(station_watts=0.05, user_watts=0.01), mm.Budget(peak_watts=0.2)
    target = 0.9 * float(mm.optimize_power(CELLS, "max-min", combiner="mf", budget=budget).objective)
    value = {
        "energy-efficiency": lambda se, p, tau: efficiency(CELLS, se, p, tau, use),
        "sum": lambda se, p, tau: se.sum() / 3,
        "own": lambda se, p, tau: -5000 + 100 * se.square().sum((-2, -1)),
    }[objective]
    given = (lambda se, active: value(se, None, None)) if objective == "own" else objective
    result = mm.optimize_power(CELLS, given, combiner="mf", budget=budget, consumption=use, target_se=target)
    close(result.metrics["bits_per_joule"], efficiency(CELLS, result.se, result.pilot_power, result.payload_power, use))

    def at(x):
        p, tau = 0.2 * torch.from_numpy(x).exp().reshape(2, 3, 2)
        return mm.ExactSE("mf")(CELLS, p, tau), p, tau

    scale, start = abs(float(result.objective)), torch.stack([result.pilot_power, result.payload_power]) / 0.2
    best = scipy.optimize.minimize(
        lambda x: -float(value(*at(x))) / scale,
        start.log().flatten().numpy() - 0.1,
        bounds=[(-20, 0)] * 12,
        constraints={"type": "ineq", "fun": lambda x: at(x)[0].flatten().numpy() - target},
        tol=1e-8,
    )
    assert target <= result.se.min() < 1.01 * target and not result.unmet.any()
    close(result.objective, -best.fun * scale, 2e-3)


@pytest.mark.slow
def test_unmet_targets_are_reported_for_any_objective():
    with pytest.warns(RuntimeWarning, match="targets cannot be met"):
        result = mm.optimize_power(FREE, "sum", target_se=9.0, budget=BUDGET, **LINKS)
    most = mm.optimize_power(FREE, "max-min", budget=BUDGET, **LINKS).objective
    close(result.target_share, most / 9, 0.01)


def test_without_targets_dinkelbachs_method_ties_and_the_plain_rules_back_off(tmp_path):
    use = mm.Consumption(station_watts=0.02)
    result = mm.optimize_power(FREE, "energy-efficiency", consumption=use, budget=BUDGET, **LINKS)
    rows = result.baselines
    close(rows["Dinkelbach's method"].objective, result.objective, 2e-3)
    factors, equal = torch.logspace(-3, 0, 200).double()[:, None, None, None], rows["equal shares"].payload_power
    se = mm.DownlinkSE("mf", distributed=True)(FREE, 0.1, 0.1, factors * equal)[:, 0]
    watts = (factors * equal).sum((1, 2, 3)) / 0.4 + 6 * 0.02 + 0.25 * 0.02 * (se * FREE.serving.sum(0)).sum(-1)
    close(rows["equal shares, best back-off"].objective, (20e6 * se.sum(-1) / watts).max(), 1e-3)
    write_result(result, tmp_path / "result.npz")
    assert str(read_result(tmp_path / "result.npz")) == str(result)


def test_an_objective_sees_each_links_power():
    def spares_the_first_station(se, active, link_power):
        return se.log().mean((-2, -1)) - 100 * link_power[:, 0].sum((-2, -1))

    spent = mm.optimize_power(FREE, spares_the_first_station, budget=BUDGET, **LINKS).payload_power.sum((-2, -1))
    assert spent[0] < 0.02 and spent.max() > 0.19


def test_bad_input_is_named(tmp_path, capsys):
    with pytest.raises(ValueError, match="efficiency"):
        mm.Consumption(efficiency=40)
    with pytest.raises(ValueError, match="target_se applies only to"):
        mm.optimize_power(FREE, "max-min", target_se=1.0)
    with pytest.warns(UserWarning, match="needs powers in watts"):
        mm.compare(mm.hex_network(1, 1, 4, num_cells=3), {"any": (1.0, 1.0)}, consumption=USE)
    assert "Did you mean 'efficiency'" in refusal(capsys, "power-opt", "--consumption", "eficiency=0.3")


@pytest.mark.slow
def test_the_command_sweeps_it(tmp_path):
    job = ["--config", "energy_efficiency", "--num_stations", 6, "--num_users", 3, "--side", 200, "--num_drops", 2]
    job += ["--consumption", "station_watts=0.1", "--target_se", 0.2, 0.4]
    assert mmimo("power-opt", *job, "--out", tmp_path) == 0
    low, high = mm.load_sweep(tmp_path).values()
    assert (low.objective >= 0.9999 * high.objective).all() and high.se.min() >= 0.4
    assert results(tmp_path / "target_se=0.2")["consumption"]["station_watts"] == 0.1
