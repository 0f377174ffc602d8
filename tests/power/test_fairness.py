"""A baseline is tuned and judged as our own result is."""

import pytest
import torch

import mmimo_torch as mm
from benchmarks.fair_baselines import correlated, least_energies
from mmimo_torch.power.comparison import Comparison
from tests.commands.jobs import SMALL, mmimo, results
from tests.helpers import close, small


@pytest.mark.parametrize(("spread", "seed"), [(10.0, 1)])
@pytest.mark.slow
def test_the_best_baseline_spends_what_a_bisection_needs(spread, seed):
    net, score = correlated(mm.hex_network(2, 1, 16, seed=seed, num_cells=7), spread), mm.MonteCarloSE(num_blocks=200)
    result = mm.optimize_power(net, "min-energy", target_se=1.0, score_on=score)
    rules = dict(result.baselines)
    tracking = rules.pop("target tracking")
    met = [one.objective for one in rules.values() if one.metrics["target_share"] == 1]
    assert tracking.metrics["target_share"] == 1 and result.objective < tracking.objective < min(met)
    needed = least_energies(net, score)
    assert result.objective < min(met) and 0.9 * needed.min() < min(met) < 1.15 * needed.min()


@pytest.mark.slow
def test_a_result_and_each_baseline_that_is_on_target_hold_on_fresh_blocks():
    net = mm.hex_network(2, 1, 16, 2, num_cells=3)[1]
    net = correlated(net.replace(gains=net.gains * torch.tensor([1, 1, 0])[:, None]), 10.0)
    result = mm.optimize_power(net, "min-energy", target_se=0.6, direction="downlink")
    for one in (result, result.baselines["fractional, best exponent"]):
        fresh = mm.DownlinkSE(num_blocks=20_000).estimate(net, one.pilot_power, one.pilot_power, one.payload_power)
        assert one.metrics["target_share"] == 1 and (fresh.se + fresh.standard_error)[net.active].min() > 0.6
        assert fresh.se[net.active].min() < 0.66


def test_tuned_rules_are_polished_on_the_se_that_the_search_ends_on():
    net = correlated(mm.hex_network(2, 1, 8, num_cells=3), 2.0)
    limit = 30 * float(mm.channel_inversion(net).max())
    result = mm.optimize_power(net, budget=mm.Budget(peak_watts=limit), scoring_blocks=1000)
    loss, levels = mm.channel_inversion(net) / limit, torch.logspace(-2, 2, 17, dtype=torch.float64)[:, None, None]
    powers = limit * torch.cat([levels * loss**exponent for exponent in (0, 0.4, 0.6, 0.8, 1)]).clamp_max(1)
    found = result.baselines.get("fractional, best exponent", result.baselines["full power"]).payload_power
    powers = torch.cat([powers, found[None]])
    *grid, ours = mm.MonteCarloSE(num_blocks=500)(net, powers, powers).log().mean((1, 2)).exp()
    assert ours > 0.99 * max(grid)


@pytest.mark.filterwarnings("ignore:The targets")
@pytest.mark.slow
def test_drops_that_miss_their_targets_enter_no_gain():
    net = mm.hex_network(2, 1, 16, 3, num_cells=3)
    targets = torch.tensor([0.5, 9, 0.5]).double()[:, None, None].expand(3, 3, 2)
    mixed, alone = (
        Comparison(mm.optimize_power(net[d], "min-energy", target_se=targets[d])) for d in (slice(3), [0, 2])
    )
    close(mixed.gains["channel inversion"]["energy"], alone.gains["channel inversion"]["energy"], 1e-3)
    close(mixed.means["optimised"]["energy"], alone.means["optimised"]["energy"], 1e-3)
    assert mixed.rows()[1][-1] == "2 of 3"


@pytest.mark.slow
def test_strict_makes_an_error_of_unmet_targets_and_keeps_the_files(tmp_path, capsys):
    job = ["power-opt", *SMALL, "--num_drops", 2, "--objective", "min-energy", "--target_se", 9]
    assert mmimo(*job, "--out", tmp_path / "a") == 0 and mmimo(*job, "--strict", "--out", tmp_path / "b") == 2
    out, err = capsys.readouterr()
    assert "error: The targets cannot be met" in err and "n/a" in out and "nan" not in out
    assert results(tmp_path / "b")["gains"]["channel inversion"]["energy"]["mean"] is None
    with pytest.raises(mm.ConvergenceError, match="did not converge"):
        mm.optimize_power(small()[0], max_iterations=1, strict=True)


@pytest.mark.slow
def test_the_gain_of_the_pilots_is_like_against_like():
    result = mm.optimize_power(mm.hex_network(3, 1, 16, num_cells=3), pilot_allocation="optimize")
    gain = result.objective / result.baselines["fixed pilots, optimised powers"].objective - 1
    assert f"The pilots gave {gain:+.1%} over the fixed ones, with optimised powers on both." in str(result)
