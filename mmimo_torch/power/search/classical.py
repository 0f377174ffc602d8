"""The field's classical algorithm for each objective. Each moves the payload powers τ alone, and keeps the pilots'.

They need only the SE of any combiner: the SINR here is the one that gives a user's SE, 2^(SE/pre-log) − 1.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.power.budget import LOWEST
from mmimo_torch.power.min_energy import MinEnergy
from mmimo_torch.power.objectives import CLASSICAL
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Plan
from mmimo_torch.power.search.targets import confirmed_margins, slack_of

Sinr = Callable[[Tensor], Tensor]  # From ln(τ / its limit) [n, L, K] to the SINR
Steps = Iterator[tuple[Tensor, Tensor]]  # The levels ln(τ / its limit) after each step, and how far each drop has to go


def sinr_balancing(sinr: Sinr, level: Tensor, counted: Tensor) -> Steps:
    """τ ← τ/SINR^0.8, scaled so that the most limited user is at its limit. It ends with equal SINRs."""
    while True:
        logs = torch.where(counted, sinr(level), 1).clamp_min(1e-30).log()
        yield level, _highest(logs, counted) + _highest(-logs, counted) - _highest(level, counted)
        level = level - 0.8 * logs
        level = (level - as_matrix(_highest(level, counted))).clamp(LOWEST, 0)


def target_tracking(sinr: Sinr, level: Tensor, targets: Tensor) -> Steps:
    """τ ← min(τ·target/SINR, limit), after Foschini and Miljanic (1993) and Yates (1995)."""
    while True:
        following = (level + (targets / sinr(level).clamp_min(1e-30)).log()).clamp(LOWEST, 0)
        yield level, (following - level).abs().amax((-2, -1))
        level = following


def weighted_mmse_step(sinr: Sinr, level: Tensor, weights: Tensor, stretched: bool = False) -> tuple[Tensor, Tensor]:
    """The sum Σ α·ln(1 + SINR) at these levels, and the levels after one round of Shi, Razaviyayn, Luo and He (2011).

    Their update of the receivers, the weights and √τ comes to √τ ← √τ·α·SINR / (α·SINR − ∂sum/∂ln τ), up to the limit.
    """
    with torch.enable_grad():
        ratios = sinr(level := level.detach().requires_grad_())
        total = (weights * ratios.log1p()).sum((-2, -1))
        (slope,) = torch.autograd.grad(total.sum(), level)
    useful = (weights * ratios.detach()).clamp_min(1e-300)
    step = -2 * (1 - slope / useful).clamp_min(0.1).log()
    if stretched:  # The step shrinks as 1/SINR, so a strong user would need thousands of rounds.
        step = (step * (ratios.detach() / 4).clamp_min(1)).clamp(-2, 2)
    return total.detach(), (level.detach() + step).clamp(LOWEST, 0)


def weighted_mmse(sinr: Sinr, level: Tensor, weights: Tensor, window: int = 10) -> Steps:
    """Those rounds, stretched and with momentum, which keeps their fixed points.

    One that would lower the sum is taken back.
    """
    best, following = weighted_mmse_step(sinr, level, weights, True)
    trial, run, earlier = following, torch.zeros_like(best), [best - math.inf] * window
    while True:
        yield level, 1 - earlier.pop(0) / best
        earlier.append(best)
        total, stepped = weighted_mmse_step(sinr, trial, weights, True)
        rose = as_matrix(total >= best)
        best, run = total.maximum(best), (run + 1) * (total >= best)
        level = torch.where(rose, trial, level)
        # A round that fails loses its momentum first, and then half its length.
        stepped = torch.where(rose, stepped, torch.where(trial == following, (level + following) / 2, following))
        trial, following = (stepped + as_matrix(run / (run + 3)) * (stepped - following)).clamp(LOWEST, 0), stepped


def classical_powers(plan: Plan, drops: Drops, start: Tensor) -> tuple[Tensor, Tensor | None]:
    """The algorithm's powers from those of a tuned rule, and for min-energy their margins.

    It goes the way of the search: on the equivalent first, and then on the SE that the search ends on.
    """
    variables, name = drops.limits.variables(start), str(plan.problem.objective)
    pilot_levels, level = variables.unflatten(-1, (*start.shape[-2:], 2)).unbind(-1)
    objective, margins = drops.objective, None

    def powers(level: Tensor) -> Tensor:
        return drops.limits.powers(torch.stack([pilot_levels, level], -1).flatten(-3))

    def as_sinr(se: Tensor) -> Tensor:
        return torch.expm1(se * (math.log(2) / drops.net.prelog))

    layers = list(dict.fromkeys(phase.se for phase in plan.phases))
    for se in [layers[0], plan.scoring] if name == "min-energy" else layers:

        def sinr(level: Tensor, se: SE = se) -> Tensor:
            ratios = as_sinr(se(drops, powers(level)))
            # Where the pilot's power moves too, the SINR goes with up to the square of the power.
            return ratios.sqrt() if plan.problem.control == "equal" and name != "sum" else ratios

        if isinstance(objective, MinEnergy):
            margins = confirmed_margins(drops, se, powers(level)) if se is plan.scoring else None
            wanted = as_sinr((objective.targets + (0 if margins is None else margins)) * (1 + slack_of(se)))
            wanted = (wanted.sqrt() if plan.problem.control == "equal" else wanted) * (objective.weights > 0)
            steps, tolerance = target_tracking(sinr, level, wanted), slack_of(se) / 2
        elif name == "max-min":
            steps, tolerance = sinr_balancing(sinr, level, objective.weights > 0), 1e-2 if se.sampled else 2e-3
        else:
            window, tolerance = (10, 2e-5) if plan.training.cost == "formula" else (4, 2e-4)  # As strict as the search
            steps = weighted_mmse(sinr, level, objective.weights, window)
        level, converged = _converged(steps, tolerance, plan.problem.max_iterations)
    if not converged:
        checks.warn(f"The baseline {CLASSICAL[name]!r} did not converge. Raise max_iterations.", RuntimeWarning)
    return powers(level), margins


def _converged(steps: Steps, tolerance: float, most: int) -> tuple[Tensor, bool]:
    """Each drop keeps the first levels that meet the tolerance, so that it does not depend on its batch."""
    level, distance = next(steps)
    done = distance <= tolerance
    for _ in range(most):
        if checks.holds(done):
            break
        newest, distance = next(steps)
        level, done = torch.where(as_matrix(done), level, newest), done | (distance <= tolerance)
    return level, checks.holds(done)


def _highest(values: Tensor, counted: Tensor) -> Tensor:
    return values.masked_fill(~counted, -math.inf).amax((-2, -1))
