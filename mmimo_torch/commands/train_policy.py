"""Train a network that gives the powers in one pass, and test it against the per-drop optimum."""

import copy
import random
import time
from dataclasses import replace
from functools import partial

import torch

from mmimo_torch.base import checks
from mmimo_torch.base.intervals import for_table, mean_interval
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.storage import write_text
from mmimo_torch.base.text import aligned
from mmimo_torch.commands.cluster import is_first_process, say
from mmimo_torch.commands.fitting import fit, shown_settings
from mmimo_torch.commands.folders import RESULTS
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.networks import Layout
from mmimo_torch.commands.options import Energy, Goal, PolicyLink, PolicyOptions
from mmimo_torch.commands.own_code import combiner_of
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.power_job import consumption_of, refuse_absurd
from mmimo_torch.commands.runs import Run, gathered, tell
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.link.combiners.combiner import check_combiners
from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import Budget, budget_warnings
from mmimo_torch.power.comparison import Comparison
from mmimo_torch.power.optimize import optimize_power
from mmimo_torch.power.policy import PowerPolicy, check_serves_network
from mmimo_torch.power.result import PowerResult
from mmimo_torch.reports.board import Board
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.power_figures import shares_of_optimum
from mmimo_torch.reports.tables import write_json
from mmimo_torch.training.policy import PolicyTraining


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("test_drops",))
    goal, layout, how = build(Goal, run.values), build(Layout, run.values).resolved(), build(PolicyOptions, run.values)
    if layout.sampled:
        raise ValueError(
            f"A policy trains on fresh drops, and {layout.layout} gives one. Use hex, square or cell-free."
        )
    checks.check_number("variety", how.variety, 0, 1)
    if layout.layout != "hex":
        if run.values.get("variety"):
            raise ValueError("variety applies only to the hex layout. Leave it out.")
        how = replace(how, variety=0.0)
    link, energy = build(PolicyLink, run.values), build(Energy, run.values)
    settings = {"combiner": combiner_of(goal.combiner), "budget": build(Budget, vars(goal) | vars(link))}
    settings |= {"control": goal.control, "direction": link.direction, "distributed": link.distributed}
    settings |= {"lsfd": link.lsfd, "cell_free": layout.layout == "cell-free"}
    settings["consumption"] = consumption_of(energy.consumption)
    policy = PowerPolicy(goal.objective, **settings, num_rounds=how.num_rounds, width=how.width, seed=how.seed)
    untrained = copy.deepcopy(policy)
    steps = how.num_steps if policy._on_users or run.values.get("num_steps") is not None else 400
    how = replace(how, num_steps=steps)
    schedule = {name: getattr(how, name) for name in ("num_steps", "batch_size", "learning_rate", "seed")}
    job = PolicyTraining(policy, partial(_varied, layout, how.variety), **schedule)
    test = layout.draw(
        checks.check_count("test_drops", how.test_drops, checks.MAX_DROPS), derive_seed(how.seed, "test")
    )
    check_serves_network(policy, test)
    check_combiners([policy.combiner], test)
    refuse_absurd(policy.budget, test)
    tell(Remarks(layout.seams(), budget_warnings(policy.budget, test)))
    run.start(goal, link, energy, layout, replace(how, num_rounds=len(policy.rounds)))

    fit(job, run.folder, "policy", **run.fit_arguments(), max_steps=steps)
    if not is_first_process():
        return
    policy.cpu().save(run.folder / "policy.pt")
    say(f"Saved {run.folder / 'policy.pt'}. Testing it on {how.test_drops} unseen drops.")
    with gathered(Remarks()):  # Its warnings have been told.
        best, seconds = tested(policy, test.to(torch.float64), untrained)
    shares = {name: one.objective / best.objective for name, one in best.baselines.items()}
    shares, speedup = (
        {name: shares.pop(name) for name in ("policy", "untrained policy")} | shares,
        seconds[1] / seconds[0],
    )
    means = {name: mean_interval(share) for name, share in shares.items()}
    rows = [["share of the per-drop optimum", "mean", "worst drop"]]
    rows += [[name, for_table(means[name], ".2%"), f"{share.min():.2%}"] for name, share in shares.items()]
    say(f"\n{aligned(rows)}\n\nThe search with all its baselines took {speedup:.0f} times as long as the policy.")
    write_text(
        run.folder / "table.tex",
        as_latex(rows, "", f"The objective is {goal.objective}. {Comparison(best).scored_on()}"),
    )
    write_json(run.folder / RESULTS, {"objective": goal.objective, "share_of_optimum": means, "speedup": speedup})
    with Board(run.folder / "tensorboard") as board:
        board.show("policy", steps, drawn({"share_of_optimum": partial(shares_of_optimum, shares)}, run.folder), rows)
        board.summarise(
            "policy",
            steps,
            shown_settings(run),
            {"share_of_optimum": means["policy"].mean},
        )
    run.farewell()


def tested(
    policy: PowerPolicy, net: Network, untrained: PowerPolicy | None = None
) -> tuple[PowerResult, tuple[float, float]]:
    """The search with the policy as a row, and the seconds of the policy and of the search."""
    start = time.perf_counter()
    with torch.no_grad():
        powers = policy(net)
    middle = time.perf_counter()
    rows = {"policy": powers} | ({} if untrained is None else {"untrained policy": untrained})
    best = optimize_power(net, **policy._options, baselines=rows)
    return best, (middle - start, time.perf_counter() - middle)


def _varied(layout: Layout, share: float, num_drops: int, seed: int) -> Network:
    draw = random.Random(seed)
    if draw.random() < share:
        assert layout.users_per_cell and layout.num_antennas and layout.coherence_symbols
        users = max(1, round(layout.users_per_cell * 2 ** draw.uniform(-1.5, 1)))
        reuse = draw.choice((1, 3, 4, 7))
        antennas = round(layout.num_antennas * 2 ** draw.uniform(-1, 1))
        # Every combiner must still exist, and most of the block must stay payload.
        if users * reuse < min(antennas, layout.coherence_symbols / 2):
            changes = {"users_per_cell": users, "pilot_reuse": reuse, "num_antennas": antennas}
            layout = replace(layout, **changes, num_cells=draw.choice((7, 12)), shadowing_db=draw.uniform(2, 8))  # type: ignore[arg-type]
    return layout.draw(num_drops, seed)
