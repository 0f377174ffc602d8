"""Checkpoints of a search in formats 1 and 2, as today's `state_dict`.

They kept a hash of the network's bits, which differs on another CPU, and nothing of the problem. So what they hold is
computed again and compared instead.
"""

import hashlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.shortcuts import no_shortcuts
from mmimo_torch.network.network import fading_of
from mmimo_torch.power.budget import LIMITS
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.state import DONE, RUNNING, SearchState, completed
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.power.search.task import Task

_RENAMED = {"column": "scheme", "stage": "phase"}
_SHARPNESS_THEN: dict[float, float] = {8: 10, 30: 50, 150: 250}


def as_released(problem: Problem) -> AbstractContextManager[None]:
    """The releases of these formats sampled ZF in the downlink, which is a closed form now."""
    return no_shortcuts() if (problem.direction, problem.combiner) == ("downlink", "zf") else nullcontext()


def migrate(checkpoint: dict[str, Any], search: PowerSearch, policy: nn.Module | None) -> None:
    """In place."""
    old, stored, blank = checkpoint.pop("search"), checkpoint["state_dict"], search.task.blank_state()
    tables, memory = dict(old["record"]), checkpoint["optimizer_states"][0]
    if "pool" in old:  # Format 1 kept the points, the phases and the optimiser's memory together.
        memory, stored["controls"] = old["pool"], torch.zeros_like(blank.variables, device="cpu")
        tables["stage"] = torch.zeros_like(tables["status"])
        del stored["powers"]
        same_size = len(tables["status"]) == len(blank.status)
        if memory and same_size and memory["point"].shape[1:] == blank.variables.shape[1:]:
            rows = memory["rows"] = memory["drop"]
            stored["controls"][rows], tables["stage"][rows] = memory["point"], memory["stage"]
    tables = {_RENAMED.get(name, name): table for name, table in tables.items()}
    known = blank.tensors()
    if search.task.classical is not None:
        tables = {name: completed(name, table, known.get(name, table)) for name, table in tables.items()}
    if any(name not in known or table.shape != known[name].shape for name, table in tables.items()) or (
        ("saving" in tables) != ("saving" in blank.tables) or stored["controls"].shape != blank.variables.shape
    ):
        raise ValueError("The checkpoint is of a search with other sizes or options. Start a new run.")
    tensors = blank.tensors() | tables | {f"lbfgs.{name}": memory[name] for name in blank.memory if "rows" in memory}
    blank.load(tensors)
    blank.variables.data.copy_(stored["controls"])
    with torch.no_grad(), as_released(search.problem):
        _check(search.task, blank, old["fingerprint"] == _fingerprint(search.task, policy))
    for name, weight in (policy.state_dict() if policy else {}).items():
        if not torch.equal(stored.get(f"policy.{name}", weight.new_zeros(0)).cpu(), weight.cpu()):
            raise _changed("the policy")
    stored |= tensors
    checkpoint["optimizer_states"] = [{}]


def _check(task: Task, state: SearchState, same_bits: bool) -> None:
    plan, started, device = task.plan, state.where(RUNNING, DONE), state.variables.device
    if not state.pilots[:, 0].equal(task.net.pilots.cpu().expand(task.active.shape).short()):
        raise _changed("the network's pilots")
    for number, rows in enumerate(filter(len, started.split(task.problem.chunk_size))):
        drops = task.drops(state, rows, 0)
        full = {2: drops.limits.at_limit} if task.problem.direction == "uplink" else {}
        for n, powers in ({0: drops.limits.first_rule} | full).items():
            if not torch.allclose(state.powers[rows, n], powers.cpu(), rtol=1e-4 + task.drift, atol=0):
                raise _changed("the network, the budget or the control")
        if number and (same_bits or plan.scoring.sampled):
            continue
        check_scores(task, drops, state.powers[rows, 0].to(device), state.se[rows, 0])
    for row in state.memory["rows"][:4].unsqueeze(-1):
        value, number = state.recall(row)["values"][0, -1], int(state.phase[row])
        if value.isfinite() and 0 <= number < len(plan.phases) and not (phase := plan.phases[number]).se.sampled:
            drops = task.drops(state, row, int(state.candidate[row]))
            now = drops.slope(phase.se, _SHARPNESS_THEN.get(phase.sharpness, phase.sharpness), state.variables[row])
            if not torch.isclose(now[0], value, rtol=1e-4, atol=1e-4 + task.drift):
                raise _changed("the objective, its weights or the network")
    if plan.scoring.sampled and not same_bits and not task.drift:
        checks.warn(
            "The network differs from the checkpoint's, perhaps only in its last bits. A checkpoint of this format "
            "confirms the serving gains, but the other links only up to the sampling error."
        )


def check_scores(task: Task, drops: Drops, powers: Tensor, stored: Tensor) -> None:
    scoring, digits = task.plan.scoring, 1e-9 if task.net.dtype == torch.float64 else 1e-5
    if scoring.sampled:  # Those blocks cannot be drawn again.
        se, error, _ = (part.cpu() for part in scoring.estimate(drops, powers))
        allowed = 10 * error + 1e-3
    else:
        se, allowed = scoring(drops, powers).cpu(), digits * stored + 1e-15
    if not ((se - stored).abs() <= allowed).all():
        raise _changed("the network, the combiner or the SE that scores")


def _changed(what: str) -> ValueError:
    return ValueError(f"Since the checkpoint, {what} changed. Start a new run.")


def _fingerprint(task: Task, policy: nn.Module | None) -> str:
    net = task.net
    digest = hashlib.sha256(repr((net.num_pilots, net.num_antennas, net.coherence_symbols, net.noise_power)).encode())
    tensors: list[Tensor] = [net.gains, net.pilots, task.weights, *(policy.parameters() if policy else ())]
    if not (fading := fading_of(net)).white:
        tensors.append(fading.of_links(net.gains.shape[-3:]).first_rows())
    given = (task.problem.target_se, *(getattr(task.budget, name) for name in LIMITS))
    for tensor in tensors + [each for each in given if isinstance(each, Tensor)]:
        digest.update(tensor.contiguous().numpy(force=True).data)
    return digest.hexdigest()
