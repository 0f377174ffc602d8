"""The search for pilots and powers together: candidates from moves or from enumeration, and then a contest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.random import cpu_generator, derive_seed
from mmimo_torch.network.network import fading_of
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.pilots.alone import pilots_on_stand_in
from mmimo_torch.power.pilots.moves import BeamGroups, Groups, Guided, sweep
from mmimo_torch.power.search.candidates import ruled_pilots
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import maximize
from mmimo_torch.power.search.task import Task

Candidates: TypeAlias = Callable[[Tensor, Tensor], Drops]  # From drop numbers [n] and pilots [n, L, K]

_MOST_ENUMERATED = 12_000
_SHARPNESS = 20.0


def searched_pilots(
    task: Task, make: Candidates, rows: Tensor, starts: list[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor | None]:
    """The best pilots [n, L, K] and variables [n, d] that were found from some such starts.

    Where each choice of pilots would need blocks of its own, the pilots are searched alone, and there are no variables.
    """
    drops = make(rows, starts[0][0])
    if is_cell_free(drops.net) or task.problem.direction == "downlink":
        return pilots_on_stand_in(task, drops, [pilots for pilots, _ in starts]), None
    problem, net = task.problem, drops.net
    fresh = drops.limits.variables(drops.limits.at_limit) if problem.target_se is None else starts[-1][1]
    every = [_enumerated(active, net.num_pilots, problem.distinct_pilots) for active in net.active]
    pilots, variables = (torch.stack(parts) for parts in zip(*starts, strict=True))
    if any(found is None for found in every):
        # Small networks have few moves, and each is large, so they need more starts. They can also afford them.
        for number in range(min(12, 300 // pilots[0, 0].numel()) - 1):
            streams = replace(problem, seed=derive_seed(problem.seed, "start", number))
            drawn = ruled_pilots("random", net, net.num_pilots, streams, 0 * rows).to(net.device)
            pilots, variables = torch.cat([pilots, drawn[None]]), torch.cat([variables, fresh[None]])
        if len(pilots) == 2:  # A large network can afford only the better one.
            values = torch.stack([make(rows, one).slope(task.plan.guide, _SHARPNESS, x)[0] for one, x in starts])
            better = values.argmax(0), torch.arange(len(rows), device=values.device)
            pilots, variables = pilots[better][None], variables[better][None]
        flat = rows.repeat(len(pilots)), pilots.flatten(0, 1), variables.flatten(0, 1)
        size = how_many(32 * net.gains[0].numel(), variables)
        ends = [_descend(task, make, *part) for part in zip(*(tensor.split(size) for tensor in flat), strict=True)]
        moved = tuple(torch.cat(parts).unflatten(0, (-1, len(rows))) for parts in zip(*ends, strict=True))

    best = []
    for n, (row, found) in enumerate(zip(rows, every, strict=True)):
        if found is None:
            candidates = moved[0][:, n], moved[1][:, n]
        else:
            known = [torch.stack([start[part][n] for start in starts]) for part in (0, 1)]
            candidates = torch.cat([known[0], found]), torch.cat([known[1], fresh[n].expand(len(found), -1)])
        best.append(_contest(task, make, row, *candidates))
    return torch.stack([pilots for pilots, _ in best]), torch.stack([variables for _, variables in best])


def _descend(task: Task, make: Candidates, rows: Tensor, pilots: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
    """Alternate a sweep of moves with a few steps on the powers. The moves' model is rough, so keep the best seen."""
    drops = make(rows, pilots)
    aim, generator = (task.plan.guide, _SHARPNESS), cpu_generator(task.problem.seed, "moves")
    best_pilots, best_variables, best = pilots.clone(), variables.clone(), drops.slope(*aim, variables)[0]
    going = torch.arange(len(rows), device=pilots.device)
    kind = Groups if fading_of(task.plan.guide.net).white else BeamGroups
    for _ in range(kind.most_sweeps):
        groups = kind(Guided(task.plan.guide, task.problem.combiner), drops, drops.limits.powers(variables), _SHARPNESS)
        moved = sweep(groups, pilots, drops.net, task.problem.distinct_pilots, generator)
        variables, memory = maximize(partial(make(rows[going.cpu()], moved).slope, *aim), variables, 12)
        value = memory["values"][:, -1]
        better, changed = value > best[going], (moved != pilots).flatten(1).any(-1)
        for kept, new in ((best_pilots, moved), (best_variables, variables), (best, value)):
            kept[going[better]] = new[better]
        going, pilots, variables = going[changed], moved[changed], variables[changed]
        if not len(going):
            break
        drops = make(rows[going.cpu()], pilots)
    return best_pilots, best_variables


def _contest(task: Task, make: Candidates, row: Tensor, pilots: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
    """Fewer and fewer candidates of one drop are optimised longer and longer, on a truer SE."""
    judge = task.plan.training if task.plan.training.is_formula else task.plan.guide
    rounds = [(task.plan.guide, _SHARPNESS, 20, 128), (judge, 100, 30, 16), (judge, 2000, 80, 1)]
    for se, sharpness, iterations, kept in rounds:
        if len(pilots) <= kept:
            continue
        slope = partial(make(row.expand(len(pilots)), pilots).slope, se, sharpness)
        variables, memory = maximize(slope, variables, iterations)
        order = memory["values"][:, -1].argsort(descending=True, stable=True)[:kept]
        pilots, variables = pilots[order], variables[order]
    return pilots[0], variables[0]


def _enumerated(active: Tensor, num_pilots: int, distinct: bool) -> Tensor | None:
    """Every allocation of one drop that differs by more than the pilots' names, or None if there are too many."""
    found = torch.zeros(1, *active.shape, dtype=torch.long, device=active.device) - 1
    for cell, place in active.nonzero().tolist():
        numbers = torch.arange(num_pilots, device=active.device)
        allowed = numbers <= found.flatten(1).amax(-1, keepdim=True) + 1
        if distinct:
            allowed &= (found[:, cell].unsqueeze(-1) != numbers).all(1)
        before, pilot = allowed.nonzero().T
        if len(pilot) > _MOST_ENUMERATED:
            return None
        found = found[before]
        found[:, cell, place] = pilot
    return found.clamp_min(0)
