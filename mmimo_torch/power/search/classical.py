"""What the classical rivals share. Each is free to move whatever the search moves, and goes through its SEs."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.limits import LOWEST
from mmimo_torch.power.search.algorithms import (
    Algorithm,
    Total,
    converged,
    weighted_mmse,
)
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.pilot_share import CommonShare
from mmimo_torch.power.search.plan import Phase, Plan, Row
from mmimo_torch.power.search.targets import on_target
from mmimo_torch.power.with_targets import WithTargets


def by_weighted_mmse(plan: Plan, drops: Drops, start: Tensor, most_surrogates: int = 1) -> Row:
    """For any smooth objective. It maximises one `surrogate` after another. Targets raise short users' weights."""
    given, drops = drops, replace(drops, limits=CommonShare(drops.limits)) if plan.frees_pilot_share else drops
    variables, objective = drops.limits.variables(start), drops.objective
    phases = [phase for phase in plan.phases if phase.holds_targets] or {
        phase.se: phase for phase in plan.phases
    }.values()
    for phase in phases:
        if isinstance(objective, WithTargets):
            powers, saving = drops.limits.powers(variables), torch.ones_like(objective.prices.saving)
            prices = objective.repriced(phase.se(drops, powers), powers, phase.sharpness, saving)
            objective = WithTargets(objective.inner, objective.targets, prices)
        variables, done = _rounds(
            replace(drops, objective=objective), phase, variables, plan.max_iterations, most_surrogates
        )
    if not isinstance(objective, WithTargets):
        return Row(drops.limits.powers(variables), None, checks.holds(done))
    given = replace(given, limits=given.limits.with_pilots_of(powers := drops.limits.powers(variables)))
    variables, margins = on_target(given, plan.cheapest, plan.scoring, given.limits.variables(powers), None)
    return Row(given.limits.powers(variables), margins, checks.holds(done))


def _rounds(drops: Drops, phase: Phase, variables: Tensor, most: int, surrogates: int) -> tuple[Tensor, Tensor]:
    """About as strict as the search is in this phase."""
    tolerance, ended = max(phase.tolerance, 2e-5), torch.zeros_like(variables[:, 0], dtype=torch.bool)
    for _ in range(surrogates):
        utility: Total = partial(drops.objective.smooth, sharpness=0)
        if surrogates > 1 or isinstance(drops.objective, WithTargets):
            rates = phase.se(drops, powers := drops.limits.powers(variables))
            utility = drops.objective.surrogate(rates, powers)
        found, done = converged(
            weighted_mmse(utility, max(2, phase.window), drops, phase.se, variables), tolerance, most
        )
        variables = torch.where(ended.unsqueeze(-1), variables, found)
        if surrogates > 1:
            gain = utility(phase.se(drops, after := drops.limits.powers(variables)), after) - utility(rates, powers)
            if checks.holds(done := (ended := ended | (gain <= 5 * tolerance))):
                break
    return variables, done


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
