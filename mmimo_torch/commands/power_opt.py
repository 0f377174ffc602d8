"""Optimise pilot and payload powers, and compare them with channel inversion and other baselines."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.commands.cluster import is_first_process
from mmimo_torch.commands.fitting import fit
from mmimo_torch.commands.groups import Values, build, names_of
from mmimo_torch.commands.networks import describe, open_network, resolve
from mmimo_torch.commands.options import Goal, Search, SearchFiles
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import RESULTS, Run, gathered, say, tell, warn
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.files.arrays import read_npy, read_npz
from mmimo_torch.files.load import Loaded
from mmimo_torch.link.channel import check_samples
from mmimo_torch.link.combiners.combiner import COMBINERS
from mmimo_torch.network.config_1 import networks_of_config
from mmimo_torch.network.network import Network
from mmimo_torch.network.powers import median_snr_db
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import LIMITS, Budget, Limits, budget_doubts
from mmimo_torch.power.optimize import failures
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.problem import Problem
from mmimo_torch.reports.board import PowerBoard
from mmimo_torch.reports.power import PowerReport
from mmimo_torch.reports.tables import write_json
from mmimo_torch.training.power import PowerOptimization, search_of


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("chunk_size", "memory_gb", "strict", "mat"))
    how, files = build(Search, run.values), build(SearchFiles, run.values)
    policy = None if files.policy is None else PowerPolicy.load(files.policy)
    goal = build(Goal, run.values) if policy is None else _goal_of(policy, run.values)
    source, layout, file = resolve(run.values)
    with networks_of_config(run.version):
        loaded = open_network(source, layout, file, hold_out=True)
    net, chosen = loaded.net, vars(goal) | vars(how)
    settings = {name: value for name, value in chosen.items() if name in names_of(Problem)}
    settings |= {"weights": _weights(how.weights, loaded), "seed": source.seed, "policy": policy}
    settings["target_se"] = _number_or_array(how.target_se)
    if loaded.unseen is not None:
        blocks, seed = settings.pop("scoring_blocks"), derive_seed(source.seed, "scoring")
        settings["score_on"] = (DownlinkSE if how.direction == "downlink" else EmpiricalSE)(
            goal.combiner, channel=loaded.unseen, num_blocks=blocks, seed=seed
        )
        check_samples(loaded.unseen, net, settings["score_on"].num_blocks)
    budget = _with_user_limits(build(Budget, chosen), files.user_limits)
    with gathered(loaded.remarks):
        job = PowerOptimization(net, budget=budget, **settings)
    search = search_of(job)
    problem = search.problem
    if any(getattr(budget, name) is not None for name in LIMITS):
        loaded.require_noise()
    refuse_absurd(search.task.budget, net)
    run.start(goal, source, layout, file, how, files)

    tell(loaded.remarks)
    say(f"{describe(net)}, on {run.device}")
    limit = f"{how.station_watts:g} W" if how.station_watts else "the uplink power of a mean cell"
    within = f"{limit} for each base station in the downlink" if how.direction == "downlink" else problem.budget
    say(f"{COMBINERS[goal.combiner].title}, objective {goal.objective}, within {within}")
    name = "optimised" if policy is None else "policy"
    with PowerBoard(run.folder / "tensorboard", search, name) as board:
        fit(job, run.folder, name, **run.fit_arguments(), watcher=board)
        if not is_first_process():
            return
        result = search.result()
        report = PowerReport(problem, result)
        board.conclude(report, run.settings)
    say(f"\n{report.text()}")
    report.write(run.folder, files.mat)
    write_json(run.folder / RESULTS, report.summary())  # Last, since it marks a finished run.
    for text in failures(problem, result):
        warn(text)
    if how.pilot_allocation == "fixed" and how.direction == "uplink" and policy is None:
        say("\nThe pilots were left as they are. --pilot_allocation optimize chooses them too, and often gains more.")
    run.farewell()


def _goal_of(policy: PowerPolicy, given: Values) -> Any:
    goal = Goal(
        objective=policy.objective,
        combiner=policy.combiner,
        control=policy.control,
        **{name: getattr(policy.budget, name) for name in ("snr_db", *LIMITS[:3])},
    )
    for name, value in vars(goal).items():
        if given.get(name) not in (None, value):
            raise ValueError(f"{name} is {given[name]}, but the policy was trained for {value}. Train another.")
    return goal


def _weights(name: str | None, loaded: Loaded) -> torch.Tensor | None:
    if name is None:
        if loaded.weights is not None:
            loaded.remarks.doubts.append("The weight column is not used. To use it, set weights to column.")
        return None
    if name == "column":
        if loaded.weights is None:
            raise ValueError('weights is "column", but the network is no table with a column named weight.')
        return torch.from_numpy(loaded.weights)
    return _array(name)


def _number_or_array(text: str | None) -> torch.Tensor | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return _array(str(text))


def _with_user_limits(budget: Budget, path: str | None) -> Budget:
    if path is None:
        return budget
    arrays = read_npz(Path(path), set(LIMITS))
    for name in arrays.shapes:
        if getattr(budget, checks.check_choice(f"An array of {path}", name, LIMITS)) is not None:
            raise ValueError(f"{name} is given for all users, and also in {path}. Leave one out.")
    limits: dict[str, Any] = {name: arrays.get(name) for name in arrays.shapes}
    return replace(budget, **limits)


def _array(name: str) -> torch.Tensor:
    try:
        arrays = read_npy(Path(name))
        return torch.from_numpy(arrays.get(*arrays.shapes).astype(float))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def refuse_absurd(budget: Budget, net: Network) -> None:
    plain = without_correlation(net).to(torch.float64)
    if not -150 < median_snr_db(plain, Limits(plain, budget, "joint").full) < 150:
        raise ValueError(budget_doubts(budget, net)[0])
