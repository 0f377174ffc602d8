import itertools
import shutil

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.helpers import DATA, close, small

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("reuse", "best"), [(4, 4.113), (1, 2.538)])
@pytest.mark.slow
def test_reaches_the_best_known_values(reuse, best):
    net = mm.load_network(DATA / f"hex_reuse{reuse}.npz")
    result = mm.optimize_power(net, pilot_allocation="optimize")
    p, tau = result.pilot_power, result.payload_power
    assert mm.ExactSE()(result.network, p, tau).log().mean().exp() >= 0.995 * best
    assert (net.num_pilots * p + (300 - net.num_pilots) * tau <= 300 * mm.channel_inversion(net)).all()


@pytest.mark.parametrize(
    ("objective", "combiner", "distinct"),
    [("proportional-fair", "m-mmse", False), ("sum", "m-zf", True), ("max-min", "mf", False)],
)
@pytest.mark.slow
def test_a_small_network_gets_the_best_of_all_allocations(objective, combiner, distinct):
    net = small(7, pilots=3)[0]
    every = torch.tensor([(0, *rest) for rest in itertools.product((0, 1), *[range(3)] * 4)]).reshape(-1, 3, 2)
    every = every[(every[..., 0] != every[..., 1]).all(-1)] if distinct else every
    best = mm.optimize_power(net.replace(pilots=every), objective, combiner=combiner, chunk_size=200).objective.max()
    result = mm.optimize_power(net, objective, combiner=combiner, pilot_allocation="optimize", distinct_pilots=distinct)
    assert result.objective >= 0.999 * best
    assert not distinct or (result.network.pilots[:, 0] != result.network.pilots[:, 1]).all()


@pytest.mark.slow
def test_the_search_ends_below_neither_rule_and_a_drop_does_not_depend_on_its_batch():
    net = mm.hex_network(4, 1, 16, 2, num_cells=7)
    fixed, greedy, both = (mm.optimize_power(net, pilot_allocation=name) for name in ("fixed", "greedy", "optimize"))
    assert fixed.network.pilots[0].equal(net.pilots) and greedy.network.pilots.equal(mm.greedy_pilots(net).pilots)
    close(greedy.objective, mm.optimize_power(mm.greedy_pilots(net)).objective, rtol=1e-6)
    assert (both.objective > torch.maximum(fixed.objective, greedy.objective)).all()
    for allocation in both.baselines.values():
        close(allocation.se, mm.ExactSE()(allocation.network, allocation.pilot_power, allocation.payload_power))
    # Rounding may settle a tie between two moves either way, so the pilots themselves need not be the same.
    close(mm.optimize_power(net[1], pilot_allocation="optimize").objective, both.objective[1], rtol=5e-3)


@pytest.mark.slow
def test_the_best_pilot_length_is_kept():
    net = mm.hex_network(2, 1, 16, num_cells=7, coherence_symbols=30)
    result = mm.optimize_power(net, pilot_allocation="greedy", pilot_lengths=[2, 6, 20])
    assert result.network.num_pilots == 6 and result.objective == max(result.by_pilot_length.values())
    close(result.by_pilot_length[20], mm.optimize_power(mm.greedy_pilots(net, 20)).objective, rtol=1e-6)


@pytest.mark.parametrize("allocate", [mm.greedy_pilots, mm.random_pilots])
def test_rules_keep_a_cell_distinct_on_request(allocate):
    net = small(cells=4, users=3, drops=(5,))[0]
    assert (allocate(net, 3, distinct=True).pilots.sort(-1).values == torch.arange(3)).all()
    assert allocate(net, 2, distinct=False).pilots.max() == 1
    with pytest.raises(ValueError, match="2 pilots and 3 users"):
        allocate(net, 2, distinct=True)


@pytest.mark.drawn
@pytest.mark.slow
@pytest.mark.stored
def test_a_stored_search_resumes_and_writes_its_pilots(tmp_path, capsys):
    shutil.copytree(DATA / "format2" / "interrupted", tmp_path / "a")
    assert mmimo("power-opt", "--resume", tmp_path / "a", "--mat", "--quiet") == 0
    assert "The pilots gave +" in capsys.readouterr().out and (tmp_path / "a" / "pilot_length.png").exists()
    saved, summary = np.load(tmp_path / "a" / "powers.npz"), results(tmp_path / "a")
    net = mm.hex_network(2, 1, 8, 2, num_cells=3).replace(pilots=saved["pilots"], num_pilots=int(saved["num_pilots"]))
    close(mm.ExactSE()(net, *(torch.tensor(saved[key]) for key in ("pilot_power", "payload_power"))), saved["se"])
    assert summary["pilots"] == saved["pilots"].tolist() and "graph-coloured pilots" in summary["means"]

    unbroken = mm.optimize_power(
        mm.hex_network(2, 1, 8, 2, num_cells=3), pilot_allocation="optimize", pilot_lengths=[2, 3]
    )
    close(summary["per_drop"]["optimised"]["objective"], unbroken.objective, rtol=5e-3)
