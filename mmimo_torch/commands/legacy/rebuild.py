"""The result of a run that stored neither its network nor its baselines."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.storage import load_versioned
from mmimo_torch.commands.configs import refuse_functions
from mmimo_torch.commands.folders import CHECKPOINT, CONFIG, RESULTS
from mmimo_torch.commands.legacy.redrawn import REDRAWN_DRIFT
from mmimo_torch.commands.options import options_of
from mmimo_torch.commands.power_job import at_first_point, power_job
from mmimo_torch.network.views import with_pilots
from mmimo_torch.power.allocation import metrics
from mmimo_torch.power.legacy.checkpoints import as_released, check_scores, migrate
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.state import EDITION
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.power.with_targets import WithTargets


def rebuilt(folder: Path) -> PowerResult:
    options = options_of("power-opt")
    values = at_first_point(options.read(folder / CONFIG))
    refuse_functions(values, {})
    job = power_job(values, options.versions.get(folder / CONFIG, 1), folder)
    if job.redrawn:
        checks.warn(job.loaded.remarks.warnings[-1])
    with as_released(problem := Problem(**job.arguments)):
        search = PowerSearch(problem, job.loaded.net, job.policy)
        search.task.drift = REDRAWN_DRIFT * job.redrawn
        return _rebuilt(folder, search)


def _rebuilt(folder: Path, search: PowerSearch) -> PowerResult:
    with np.load(folder / "powers.npz", allow_pickle=False) as file:
        stored = {name: torch.from_numpy(file[name]) for name in ("pilot_power", "payload_power", "se", "pilots")}
        length = int(file["num_pilots"]) if "num_pilots" in file else search.task.whole.num_pilots
    if stored["se"].shape != search.task.whole.active.shape:
        raise ValueError("The network of its config has another size than its powers.")
    summary = json.loads((folder / RESULTS).read_text("utf-8"))
    if (folder / CHECKPOINT).is_file() and "search" in (
        checkpoint := load_versioned(folder / CHECKPOINT, "checkpoint")
    ):
        migrate(checkpoint, search, cast(Any, search.policy))
        search.state.load(checkpoint["state_dict"])
        search.state.edition[:] = EDITION  # Its baselines stay those that it had.
        if search.finished() and torch.allclose((result := search.result()).se, stored["se"], rtol=1e-5, atol=1e-9):
            then = summary["per_drop"]  # The classical row is newer than these runs.
            return replace(result, baselines={name: one for name, one in result.baselines.items() if name in then})
    search.state = search.task.blank_state()
    search.plan = search.task.plan = replace(search.plan, tunes_all_parameters=False)
    return _without_checkpoint(search, stored, length, summary)


def _without_checkpoint(
    search: PowerSearch, stored: dict[str, Tensor], length: int, summary: dict[str, Any]
) -> PowerResult:
    """The baselines are tuned again, and kept if they score what they did."""
    task, fresh, rows = search.task, search.result(), torch.arange(len(stored["se"]))
    candidate = max(n for n in task.optimised if task.candidates[n].num_pilots == length)
    drops, se = search.drops(rows, candidate, stored["pilots"].long()), stored["se"].double()
    powers = torch.stack([stored["pilot_power"], stored["payload_power"]], 1).double()
    check_scores(task, drops, powers, se)
    per_drop, baselines = summary["per_drop"], {}
    for name, one in fresh.baselines.items():
        then = torch.tensor(per_drop.get(name, {}).get("objective", math.nan), dtype=one.objective.dtype)
        if "optimised" not in name and torch.allclose(
            one.objective, then, rtol=0.05 if task.plan.scoring.sampled else 1e-4
        ):
            baselines[name] = one
    if not baselines:
        raise ValueError("No baseline scores what it did, so the network is another.")
    if lost := [name for name in list(per_drop)[1:] if name not in baselines]:
        checks.warn(
            f"Without the run's checkpoint these baselines cannot be rebuilt, and are left out: {listed(lost)}."
        )
    if task.plan.scoring.sampled:
        checks.warn("Without the run's checkpoint its baselines are scored on other blocks than its result.")
    net, dtype = with_pilots(task.net, stored["pilots"].long(), length), task.net.dtype
    figures = metrics(net, task.active, powers[:, 0], powers[:, 1], se)
    if isinstance(drops.objective, WithTargets):
        figures["target_share"] = drops.objective.share(se).clamp_max(1)
    objective = drops.objective.value(se, powers).to(dtype)
    known: dict[str, Any] = {name: torch.tensor(values) for name, values in summary["search"].items()}
    known |= {name: stored[name] for name in ("pilot_power", "payload_power", "se")}
    return replace(
        fresh,
        **known,
        objective=objective,
        metrics={name: figure.to(dtype) for name, figure in figures.items()},
        network=net,
        baselines=baselines,
        by_pilot_length={length: objective},
        target_share=figures["target_share"].to(dtype) if "target_share" in figures else None,
        unmet=None if task.targets is None else (se < task.targets) & task.active,
    )
