"""The row of each objective's classical algorithm, which is free to move whatever the search moves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.limits import LOWEST
from mmimo_torch.power.objectives import CLASSICAL
from mmimo_torch.power.search.algorithms import (
    Algorithm,
    converged,
    sinr_balancing,
    target_tracking,
    through_guide,
    weighted_mmse,
)
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Phase, Plan
from mmimo_torch.power.search.pilot_share import CommonShare
from mmimo_torch.power.search.targets import confirmed_margins, on_target, slack_of
from mmimo_torch.power.with_targets import WithTargets

Found: TypeAlias = tuple[Tensor, Tensor, Tensor | None]  # Powers, which drops converged, and for targets the margins


def classical_powers(plan: Plan, drops: Drops, start: Tensor) -> tuple[Tensor, Tensor | None]:
    """The algorithm's powers from those of a tuned rule, and with targets their margins.

    It goes the way of the search: on the cheapest SE first, and then on the one that the search ends on.
    """
    name = str(plan.problem.objective)
    powers, done, margins = _ROWS[CLASSICAL[name]](plan, drops, start)
    if not checks.holds(done):
        checks.warn(f"The baseline {CLASSICAL[name]!r} did not converge. Raise max_iterations.", RuntimeWarning)
    return powers, margins


def levelled(plan: Plan, drops: Drops, powers: Tensor) -> Tensor:
    """The one answer to max-min, from the end of a search, which leaves open what the users above the minimum get."""
    level, done = _balanced(plan, drops, powers)
    if checks.holds(done):
        return level
    after, before = drops.signed_values(plan.levelling, torch.stack([level, powers]))
    return torch.where((done | (after >= before))[:, None, None, None], level, powers)


def _balanced(plan: Plan, drops: Drops, powers: Tensor) -> tuple[Tensor, Tensor]:
    """With equal SINRs at the same pilot powers, on enough blocks not to fit their noise, and which drops converged."""
    drops, se = replace(drops, limits=drops.limits.with_pilots_of(powers)), plan.levelling
    tolerance = 1e-6 if se.cost == "formula" else 5e-3
    start, most = drops.limits.variables(powers), plan.problem.max_iterations
    variables, done = through_guide(sinr_balancing, drops, plan.cheapest, se, start, tolerance, most)
    return drops.limits.powers(variables), done


def _balancing(plan: Plan, drops: Drops, start: Tensor) -> Found:
    start = plan.split(drops, start)
    if _frees_share(plan):
        model = drops.corrected(plan.cheapest, plan.levelling, start)
        start = _with_best_share(sinr_balancing, drops, model, start, 1e-2 if plan.cheapest.sampled else 2e-3)
    return *_balanced(plan, drops, start), None


def _tracking(plan: Plan, drops: Drops, start: Tensor) -> Found:
    objective, guide, se = cast(WithTargets, drops.objective), plan.cheapest, plan.scoring
    targets, start = objective.targets * (objective.weights > 0), plan.split(drops, start)
    rough = partial(target_tracking, targets * (1 + 2e-3))
    model = drops.corrected(guide, se, start)
    if _frees_share(plan):
        start = _with_best_share(rough, drops, model, start, 1e-3)
    drops = replace(drops, limits=drops.limits.with_pilots_of(start))
    variables = converged(rough(drops, model, drops.limits.variables(start)), 1e-3, 300)[0]
    margins = confirmed_margins(drops, se, drops.limits.powers(variables))
    aimed = partial(target_tracking, (targets + margins * (targets > 0)) * (1 + slack_of(se)))
    variables, done = through_guide(aimed, drops, guide, se, variables, slack_of(se) / 2, plan.problem.max_iterations)
    return drops.limits.powers(variables), done, margins


def _weighted_mmse(plan: Plan, drops: Drops, start: Tensor) -> Found:
    """Also Dinkelbach's method, whose rounds each maximise a `surrogate`. Targets raise the weights of short users."""
    given, drops = drops, replace(drops, limits=CommonShare(drops.limits)) if _frees_share(plan) else drops
    variables, objective = drops.limits.variables(start), drops.objective
    phases = [phase for phase in plan.phases if phase.saves] or {phase.se: phase for phase in plan.phases}.values()
    for phase in phases:
        if isinstance(objective, WithTargets):
            powers, saving = drops.limits.powers(variables), torch.ones_like(objective.prices.saving)
            prices = objective.repriced(phase.se(drops, powers), powers, phase.sharpness, saving)
            objective = WithTargets(objective.inner, objective.targets, prices)
        variables, done = _rounds(replace(drops, objective=objective), phase, variables, plan.problem.max_iterations)
    if not isinstance(objective, WithTargets):
        return drops.limits.powers(variables), done, None
    given = replace(given, limits=given.limits.with_pilots_of(powers := drops.limits.powers(variables)))
    variables, margins = on_target(given, plan.cheapest, plan.scoring, given.limits.variables(powers), None)
    return given.limits.powers(variables), done, margins


def _rounds(drops: Drops, phase: Phase, variables: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """About as strict as the search is in this phase."""
    tolerance, ended = max(phase.tolerance, 2e-5), torch.zeros_like(variables[:, 0], dtype=torch.bool)
    for _ in range(20 if drops.objective.name == "energy-efficiency" else 1):
        rates = phase.se(drops, powers := drops.limits.powers(variables))
        utility = drops.objective.surrogate(rates, powers)
        found, done = converged(
            weighted_mmse(utility, max(2, phase.window), drops, phase.se, variables), tolerance, most
        )
        variables = torch.where(ended.unsqueeze(-1), variables, found)
        if drops.objective.name == "energy-efficiency":
            gain = utility(phase.se(drops, after := drops.limits.powers(variables)), after) - utility(rates, powers)
            if checks.holds(done := (ended := ended | (gain <= 5 * tolerance))):
                break
    return variables, done


_ROWS: dict[str, Callable[[Plan, Drops, Tensor], Found]] = {
    "SINR balancing": _balancing,
    "target tracking": _tracking,
    "weighted MMSE": _weighted_mmse,
    "Dinkelbach's method": _weighted_mmse,
}


def _frees_share(plan: Plan) -> bool:
    return plan.problem.direction == "uplink" and plan.problem.control == "joint"


def _with_best_share(algorithm: Algorithm, drops: Drops, se: SE, start: Tensor, tolerance: float) -> Tensor:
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
