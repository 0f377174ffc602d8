import itertools
from dataclasses import replace

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.power.search.baselines import BASELINES
from tests.helpers import DATA, close, reference, small

pytestmark = pytest.mark.filterwarnings("error")
VALUES = {
    "sum": lambda se: se.sum(-1).mean(-1),
    "proportional-fair": lambda se: se.log().mean((-2, -1)).exp(),
    "max-min": lambda se: se.amin((-2, -1)),
}


def energy(net, allocation):
    payload = net.coherence_symbols - net.num_pilots
    return net.num_pilots * allocation.pilot_power + payload * allocation.payload_power


@pytest.mark.parametrize("reuse", [1, 4])
@pytest.mark.parametrize(("objective", "share"), [("sum", 0.995), ("proportional-fair", 0.999), ("max-min", 0.99)])
@pytest.mark.slow
def test_reaches_the_best_known_values(reuse, objective, share):
    net = mm.load_network(DATA / f"hex_reuse{reuse}.npz")
    result = mm.optimize_power(net, objective)
    value = VALUES[objective](mm.ExactSE()(net, result.pilot_power, result.payload_power))
    close(result.objective, value)
    assert value >= share * reference(f"hex_reuse{reuse}_expected")[f"best_{objective.replace('-', '_')}"]
    assert (energy(net, result) <= net.coherence_symbols * mm.channel_inversion(net)).all()


@pytest.mark.parametrize("objective", VALUES)
@pytest.mark.parametrize(("pilots", "cross"), [([[0], [0]], 0.7), ([[0], [0]], 0.1), ([[0], [1]], 0.7)])
@pytest.mark.slow
def test_two_users_match_a_brute_force_search(objective, pilots, cross):
    gains = torch.tensor([[[1.0], [cross]], [[0.4 * cross], [0.5]]], dtype=torch.float64)
    net = mm.Network(gains, torch.tensor(pilots), 2, 4, 20)
    # Each user's share of its energy that is spent, and the pilot's share of that; the grid then zooms in.
    low, high = torch.zeros(4, dtype=torch.float64), torch.ones(4, dtype=torch.float64)
    for _ in range(6):
        grid = low + (high - low) * torch.cartesian_prod(*[torch.linspace(0, 1, 9, dtype=torch.float64)] * 4)
        spent, pilot = 100 * grid[:, :2, None], grid[:, 2:, None]
        best, index = VALUES[objective](mm.ExactSE()(net, spent * pilot / 2, spent * (1 - pilot) / 18)).max(0)
        low, high = (grid[index] - (high - low) / 4).clamp(0, 1), (grid[index] + (high - low) / 4).clamp(0, 1)
    close(mm.optimize_power(net, objective, budget=mm.Budget(energy=100)).objective, best, rtol=2e-3)


@pytest.mark.parametrize(("combiner", "objective"), [*itertools.product(["s-mmse", "m-zf", "mf"], VALUES)])
@pytest.mark.slow
def test_every_combiner_beats_its_baselines(combiner, objective):
    result = mm.optimize_power(small()[0], objective, combiner=combiner)
    *rules, classical = result.baselines.values()
    assert result.converged and result.objective >= classical.objective
    assert all(result.objective > rule.objective for rule in rules)


@pytest.mark.parametrize(
    ("control", "limits", "dtype"),
    [
        ("joint", {"energy": 30}, torch.float32),
        ("joint", {"peak_dbm": 30}, torch.float64),
        ("joint", {"energy": 15, "peak_watts": 1}, torch.float64),
        ("pilot", {"energy": 30}, torch.float64),
        ("payload", {"peak_watts": 1}, torch.float32),
        ("equal", {"snr_db": 10}, torch.float64),
    ],
)
@pytest.mark.slow
def test_every_allocation_is_feasible(control, limits, dtype):
    net = small(drops=(2,))[0]
    net = net.replace(gains=net.gains * torch.tensor([[1, 1], [1, 0], [0, 0]])).to(dtype)
    result = mm.optimize_power(net, budget=mm.Budget(**limits), control=control)
    inversion = result.baselines["channel inversion"]
    most = 20 * mm.channel_inversion(net, 10) if "snr_db" in limits else limits.get("energy", torch.inf)
    peak = 1 if {"peak_dbm", "peak_watts"} & set(limits) else torch.inf
    for allocation in (result, *result.baselines.values()):
        p, tau = allocation.pilot_power, allocation.payload_power
        assert p.dtype == dtype and (energy(net, allocation) <= most).all() and (torch.maximum(p, tau) <= peak).all()
        assert not (p + tau)[~net.active].any() and (result.objective >= allocation.objective).all()
        held = {"pilot": (tau, inversion.payload_power), "payload": (p, inversion.pilot_power), "equal": (p, tau)}
        close(*held.get(control, (allocation.se, mm.ExactSE()(net, p, tau))), rtol=1e-5)


@pytest.mark.slow
def test_baselines_are_tuned_and_those_that_coincide_are_left_out():
    net = mm.hex_network(3, 3, 16, num_cells=7)
    assert "\nfull power" not in str(mm.optimize_power(net))
    peak = mm.channel_inversion(net, 10).max().item()
    baselines = mm.optimize_power(net, budget=mm.Budget(peak_watts=peak), control="equal").baselines
    assert tuple(baselines) == (*BASELINES, "weighted MMSE")
    close(baselines["full power"].payload_power, torch.full((7, 3), peak, dtype=torch.float64))
    loss, levels = mm.channel_inversion(net), torch.logspace(-2, 4, 200, dtype=torch.float64)[:, None, None]
    for name, exponents in [(BASELINES[1], [1]), (BASELINES[3], [0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])]:
        powers = torch.cat([levels * peak * (loss / peak) ** exponent for exponent in exponents]).clamp_max(peak)
        close(baselines[name].objective, VALUES["proportional-fair"](mm.ExactSE()(net, powers, powers)).max(), 1e-3)


@pytest.mark.parametrize("objective", VALUES)
@pytest.mark.slow
def test_a_drop_does_not_depend_on_its_batch(objective):
    net = small(drops=(3,))[0]
    together = mm.optimize_power(net, objective, chunk_size=2)
    for n in (0, 2):
        close(mm.optimize_power(net[n], objective).objective, together.objective[n], rtol=1e-6)


@pytest.mark.slow
def test_weights_and_a_custom_objective_agree(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net, weights = small()[0], torch.tensor([[3.0, 1], [1, 1], [1, 1]], dtype=torch.float64)
    with torch.inference_mode():
        weighted = mm.optimize_power(net, "sum", weights=weights)
    custom = mm.optimize_power(net, lambda se, active: (weights * se).sum(-1).mean(-1))
    close(custom.objective, weighted.objective, rtol=1e-4)
    assert weighted.se[0, 0] > mm.optimize_power(net, "sum").se[0, 0]
    assert not any(tmp_path.iterdir()) and not any(capsys.readouterr())


def test_a_search_that_stops_early_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge") as said:
        result = mm.optimize_power(small()[0], max_iterations=2)
    assert "'weighted MMSE' did not" in str(said[0].message) and "on 1 of 1" in str(said[1].message)
    assert not result.converged and result.objective >= max(other.objective for other in result.baselines.values())


def test_correlated_networks_are_scored_on_fresh_draws():
    net = small(cells=2, correlated=True)[0]
    result = mm.optimize_power(net, scoring_blocks=500)
    truth = mm.MonteCarloSE(num_blocks=4000, seed=99).estimate(net, result.pilot_power, result.payload_power)
    assert ((result.se - truth.se).abs() < 4.5 * truth.standard_error * (1 + 4000 / 500) ** 0.5).all()
    assert all(result.objective > other.objective for other in result.baselines.values())


def test_the_unit_of_power_does_not_matter():
    net = small()[0]
    scaled = net.replace(gains=net.gains * 1e-12, noise_power=net.noise_power * 1e-14)
    close(100 * mm.optimize_power(scaled).payload_power, mm.optimize_power(net).payload_power, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "maxmin"}, "Did you mean 'max-min'"),
        ({"objective": "max-min", "weights": torch.ones(3, 2)}, "weights apply only"),
        ({"objective": lambda se, active: se.sum()}, "one value for each drop"),
        ({"objective": lambda se, active: se.detach().sum((1, 2))}, "differentiable"),
        ({"scoring_blocks": 10}, "no effect"),
        ({"combiner": "s-mmse", "train_on": "exact"}, "no exact SE"),
    ],
)
def test_an_impossible_request_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mm.optimize_power(small()[0], **arguments)


def test_a_budget_checks_its_limits():
    for change in ({"energy": -1}, {"peak_watts": 1}, {"snr_db": float("nan")}):
        with pytest.raises(ValueError, match=next(iter(change))):
            replace(mm.Budget(peak_dbm=20), **change)


@pytest.mark.slow
def test_max_min_gives_every_user_the_same_se_however_the_drops_are_split():
    net = mm.hex_network(4, 3, 32, 2, num_cells=7)
    close(*(mm.optimize_power(net, "max-min", chunk_size=size).se for size in (1, 2)), rtol=1e-3)
