"""What the classical rivals share. Each is free to move whatever the search moves, and goes through its SEs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.limits import LOWEST
from mmimo_torch.power.search.algorithms import Algorithm, Total, converged, weighted_mmse
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.pilot_share import CommonShare
from mmimo_torch.power.search.plan import Phase, Plan, Row
from mmimo_torch.power.search.targets import on_target
from mmimo_torch.power.with_targets import WithTargets


def rounds(drops: Drops, phase: Phase, start: Tensor, most: int, total: Total | None = None) -> tuple[Tensor, Tensor]:
    """Weighted MMSE on the objective or on another `total`, about as strictly as the search is in this phase."""
    total = total or partial(drops.objective.smooth, sharpness=phase.sharpness)
    steps = weighted_mmse(total, max(2, phase.window), drops, phase.se, start)
    return converged(steps, max(phase.tolerance, 2e-5), most)


def by_weighted_mmse(plan: Plan, drops: Drops, start: Tensor, in_phase: Callable[..., Any] = rounds) -> Row:
    """For any smooth objective, on each SE of the search in turn. Targets raise the weights of short users."""
    given, drops = drops, replace(drops, limits=CommonShare(drops.limits)) if plan.frees_pilot_share else drops
    variables, objective = drops.limits.variables(start), drops.objective
    phases = [one for one in plan.phases if one.holds_targets] or {one.se: one for one in plan.phases}.values()
    for phase in phases:
        if isinstance(objective, WithTargets):
            powers, saving = drops.limits.powers(variables), torch.ones_like(objective.prices.saving)
            prices = objective.repriced(phase.se(drops, powers), powers, phase.sharpness, saving)
            objective = WithTargets(objective.inner, objective.targets, prices)
        variables, done = in_phase(replace(drops, objective=objective), phase, variables, plan.max_iterations)
    if not isinstance(objective, WithTargets):
        return Row(drops.limits.powers(variables), None, checks.holds(done))
    given = replace(given, limits=given.limits.with_pilots_of(powers := drops.limits.powers(variables)))
    variables, margins = on_target(given, plan.cheapest, plan.scoring, given.limits.variables(powers), None)
    return Row(given.limits.powers(variables), margins, checks.holds(done))


def with_best_share(algorithm: Algorithm, drops: Drops, se: SE, start: Tensor, tolerance: float) -> Tensor:
    """The better end of the algorithm: on each user's energy at the best common p/τ, or as published on τ alone."""

    def run(drops: Drops, variables: Tensor) -> tuple[Tensor, Tensor]:
        variables = converged(algorithm(drops, se, variables), tolerance, 150)[0]
        return variables, drops.signed_values(se, drops.limits.powers(variables))

    shared, held = (replace(drops, limits=x) for x in (CommonShare(drops.limits), drops.limits.with_pilots_of(start)))
    best, value = run(shared, shared.limits.variables(start))
    step = torch.zeros_like(best)
    step[:, -1] = 1.0  # After a loss it turns back, and is shorter.
    for _ in range(7):
        variables, found = run(shared, (best + step).clamp(LOWEST, 0))
        better = (found > value).unsqueeze(-1)
        best, value = torch.where(better, variables, best), found.maximum(value)
        step = torch.where(better, step, -0.6 * step)
    alone, published = run(held, held.limits.variables(start))
    return torch.where((published >= value)[:, None, None, None], held.limits.powers(alone), shared.limits.powers(best))
