"""Optimise pilot and payload powers, and compare them with channel inversion and other baselines."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from mmimo_torch.base import checks
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.storage import load_versioned, write_text
from mmimo_torch.commands.cluster import is_first_process, say, warn
from mmimo_torch.commands.fitting import Bar, fit, shown_settings
from mmimo_torch.commands.folders import CHECKPOINT, RESULTS
from mmimo_torch.commands.groups import Values, build, names_of
from mmimo_torch.commands.kept_drops import keep_drops
from mmimo_torch.commands.legacy.redrawn import REDRAWN_DRIFT
from mmimo_torch.commands.networks import describe
from mmimo_torch.commands.options import PowerSweep, Rules
from mmimo_torch.commands.own_code import combiner_of, own_rules
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.power_job import PowerJob, at_first_point, power_job, refuse_absurd
from mmimo_torch.commands.runs import Run, gathered, tell
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.link.combiners.combiner import check_combiners, title_of
from mmimo_torch.power.comparison import Comparison
from mmimo_torch.power.objectives.listed import objective_names
from mmimo_torch.power.optimize import failures
from mmimo_torch.power.stored import read_result
from mmimo_torch.reports.board import Board
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.power import PowerReport
from mmimo_torch.reports.power_board import PowerBoard
from mmimo_torch.reports.power_sweep import SweepReport
from mmimo_torch.reports.tables import write_json, write_records
from mmimo_torch.training.power import PowerOptimization, RuleComparison, search_of

_MAX_POINTS = 1_000


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("chunk_size", "memory_gb", "strict", "mat"))
    lists = {name: list(dict.fromkeys(run.values[name])) for name in names_of(PowerSweep) if run.values.get(name)}
    lists |= options.swept(run.values)
    if swept := [name for name, values in lists.items() if len(values) > 1]:
        _sweep(run, lists, swept)
        return
    run.values = at_first_point(run.values)
    if (report := _optimise(run)) is not None:
        problem = report.problem
        say(f"\n{report.text()}")
        for text in failures(problem, report.result):
            warn(text)
        could_choose = report.name == "optimised" and run.values.get("slot") is None
        if problem.pilot_allocation == "fixed" and could_choose:
            say("\nThe pilots were left as they are. To choose them too, add --pilot_allocation optimize.")
        run.farewell()


def _prepared(run: Run, values: Values) -> tuple[PowerJob, PowerOptimization]:
    job = power_job(values, run.version, run.own_folder)
    with gathered(job.loaded.remarks):
        if run.options.command == "compare":
            own = build(Rules, values)
            if not own.rules or job.policy is not None:
                raise ValueError("compare needs --rules, such as my_file.py:my_rule. For a policy file, use power-opt.")
            rules = own_rules("rules", own.rules, job.arguments["direction"] == "downlink")
            job = replace(job, groups=(own, *job.groups))
            module: PowerOptimization = RuleComparison(job.loaded.net, rules, own.search, **job.arguments)
        else:
            module = PowerOptimization(job.loaded.net, policy=job.policy, **job.arguments)
    search_of(module).task.drift = REDRAWN_DRIFT * job.redrawn
    refuse_absurd(search_of(module).task.budget, job.loaded.net)
    return job, module


def _optimise(run: Run, bar: Bar | None = None, swept: Sequence[str] = ()) -> PowerReport | None:
    """Only the first process gets the report."""
    job, module = _prepared(run, run.values)
    search, name = search_of(module), "optimised" if job.policy is None else "policy"
    problem, name = search.problem, search.task.subject.name if search.task.subject else name
    run.start(*job.groups)
    keep_drops(job.loaded, run.folder)
    if not swept:
        tell(job.loaded.remarks)
        say(f"{describe(job.loaded.net)}, on {run.device}")
        limit = (
            f"{watts:g} W"
            if isinstance(watts := problem.budget._station, float)
            else "its own limit"
            if watts is not None
            else "an equal share of the uplink's power"
        )
        within = f"{limit} for each base station in the downlink" if problem.direction == "downlink" else problem.budget
        say(f"{title_of(problem.combiner)}, objective {problem.objective}, within {within}")
    # The points of a sweep share one folder of TensorBoard's, with a run for each.
    with PowerBoard(run.whole.folder / "tensorboard", search, run.folder.name if swept else name) as board:
        with gathered(late := Remarks()):
            fit(module, run.folder, name, **run.fit_arguments(), watcher=board, bar=bar)
        if not is_first_process():
            return None
        tell(late)
        report = PowerReport(problem, search.result())
        report.write(run.folder, bool(run.values.get("mat")))
        board.conclude(report, report.draw(run.folder), shown_settings(run, swept), with_baselines=not swept)
    return report


def _sweep(run: Run, lists: dict[str, list[Any]], swept: list[str]) -> None:
    checks.check_count("The number of points", math.prod(map(len, lists.values())), _MAX_POINTS)
    points, remarks = {}, Remarks()
    for chosen in product(*lists.values()):
        values = run.values | dict(zip(lists, chosen, strict=True))
        if (takers := _with_targets(lists.get("objective", ()))) and values.get("objective") not in takers:
            values.pop("target_se", None)
        if _exists(run, values, remarks):
            if (label := ",".join(f"{name}={_in_a_path(values[name])}" for name in swept)) in points:
                raise ValueError(f"Two points of the sweep would share the folder {label}. Set their values apart.")
            points[label] = values
    if not points:
        raise ValueError(f"No point of the sweep exists. {remarks.warnings[0]}")
    run.start(run.problem_values() | lists)
    tell(Remarks(list(dict.fromkeys(remarks.notes)), list(dict.fromkeys(remarks.warnings))))

    bar, waiting = Bar(run.output.quiet), [name for name in points if not _is_finished(run.point(name, points[name]))]
    bar.jobs = len(points)
    for bar.finished, name in enumerate(waiting, start=len(points) - len(waiting)):
        _optimise(run.point(name, points[name]), bar, swept)
    if not is_first_process():
        return
    results = {name: read_result(run.folder / name / "result.npz") for name in points}
    report = SweepReport([({key: points[name][key] for key in swept}, Comparison(results[name])) for name in points])
    say(f"\n{report.text()}")
    write_records(run.folder / "sweep.csv", report.records())
    write_text(run.folder / "table.tex", as_latex(report.rows(), "", report.note()))
    write_json(run.folder / RESULTS, {"points": report.records()})
    with Board(run.folder / "tensorboard") as board:
        board.show("sweep", 0, drawn({"sweep": report.figure}, run.folder), report.rows())
    missed = [
        name for name, one in results.items() if not one.converged.all() or one.unmet is not None and one.unmet.any()
    ]
    text = f"The search did not converge, or targets are not met, at: {'; '.join(missed)}."
    if missed and run.values.get("strict"):
        raise checks.ConvergenceError(text)
    if missed:
        warn(text)
    run.farewell()


def _with_targets(objectives: Sequence[str]) -> set[str]:
    """Those of a sweep's objectives that get its targets. Beside min-energy, the sum is the one without any."""
    return set(objectives) & (
        set(objective_names(lambda kind: kind.takes_targets)) - ({"sum"} if "min-energy" in objectives else set())
    )


def _is_finished(point: Run) -> bool:
    """Whether a point has all its files. It is refused, as a single run is, if its inputs have changed since.

    A point that lacks a file is written again from its checkpoint.
    """
    if not (point.folder / CHECKPOINT).exists():
        return False
    module, checkpoint = _prepared(point, point.values)[1], load_versioned(point.folder / CHECKPOINT, "checkpoint")
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    try:
        read_result(point.folder / "result.npz")
    except ValueError:
        return False
    return (point.folder / RESULTS).exists() and (
        not point.values.get("mat") or (point.folder / "results.mat").exists()
    )


def _exists(run: Run, values: Values, remarks: Remarks) -> bool:
    """A point that cannot run should fail now, and not after an hour. One without its combiner is left out."""
    if values.get("layout") in ("uma", "umi"):  # Even one of those drops takes long.
        return True
    trial = values | {"baseline": None, "combiner": None if values.get("policy") is None else values.get("combiner")}
    net = power_job(trial, run.version).loaded.net
    combiner = combiner_of(values.get("combiner") or "m-mmse")
    try:
        check_combiners([combiner], net)
    except ValueError as error:
        remarks.warnings.append(f"Left out: {error}")
        return False
    found = _prepared(run, values)[0].loaded.remarks
    remarks.notes += found.notes
    remarks.warnings += found.warnings
    return True


def _in_a_path(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else re.sub(r"[^\w.+-]", "_", str(value))
