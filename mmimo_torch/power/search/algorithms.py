"""The field's classical algorithms of power control.

They work on the variables of any `Limits`, and need only an SE. So they know neither the direction nor the kind of
network. The SINR here is the one that gives a user's SE, 2^(SE/pre-log) − 1.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.fixed_point import anderson_mix
from mmimo_torch.power.limits import LOWEST, Limits
from mmimo_torch.power.search.drops import SE, Drops, as_sinr

Steps: TypeAlias = Iterator[tuple[Tensor, Tensor]]  # The variables [n, d] after each step, and how far each has to go
Algorithm: TypeAlias = Callable[[Drops, SE, Tensor], Steps]
Total: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # From the SE and the powers to what is maximised, [n]

_MEMORY, _ACCELERATED = 5, 100


def sinr_balancing(drops: Drops, se: SE, variables: Tensor) -> Steps:
    """Divide each power by SINR^0.8, and scale all so that the most limited is at its limit. It ends on equal SINRs."""
    limits, counted = drops.limits, drops.objective.weights > 0

    def step(variables: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variables = limits.filled(variables, 0.0 * counted)
        logs = torch.where(counted, _log_sinr(drops, se, variables), 0)
        spread = sum((sign * logs).masked_fill(~counted, -math.inf).amax((-2, -1)) for sign in (1, -1))
        return variables, limits.filled(variables, -0.8 * logs / _order(limits)), torch.as_tensor(spread)

    return _accelerated(step, variables)


def target_tracking(targets: Tensor, drops: Drops, se: SE, variables: Tensor, lowers: bool = True) -> Steps:
    """Multiply each power by its target over its SINR, up to the limit (Foschini and Miljanic, 1993; Yates, 1995).

    Unless it `lowers` powers too, a user who is above its target is left alone.
    """
    limits, wanted = drops.limits, as_sinr(targets, drops.net).clamp_min(1e-300).log()

    def step(variables: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shortfall = (wanted - _log_sinr(drops, se, variables)).clamp_min(-math.inf if lowers else 0)
        following = limits.scaled(variables, shortfall / _order(limits))
        return variables, following, _order(limits) * (following - variables).abs().amax(-1)

    return _accelerated(step, variables)


def weighted_mmse_step(
    utility: Total, drops: Drops, se: SE, variables: Tensor, stretched: bool = False
) -> tuple[Tensor, Tensor]:
    """The utility at these variables, and the variables after one round of Shi, Razaviyayn, Luo and He (2011).

    A user's weight α is the utility's slope in ln(1 + SINR): 1 for the sum, and 1/rate for proportional fairness. Their
    update of the receivers, the weights and an amplitude x comes to x ← x·α·SINR / (α·SINR − ∂utility/∂ln x²). Where
    users share a limit, the slope in the variables holds its multiplier.
    """
    with torch.enable_grad():
        powers = drops.limits.powers(variables := variables.detach().requires_grad_())
        total = utility(rates := se(drops, powers), powers)
        slope, weights = torch.autograd.grad(total.sum(), (variables, rates))
    sinr, variables = as_sinr(rates.detach(), drops.net), variables.detach()
    # The step shrinks as 1/SINR, so unless it is stretched a strong user needs thousands of rounds.
    useful = weights * (drops.net.prelog / math.log(2)) * (sinr.clamp_max(4) if stretched else sinr)
    step = -2 * (1 - slope / drops.limits.dependence(variables, useful).clamp_min(1e-300)).clamp_min(0.1).log()
    return total.detach(), (variables + (step.clamp(-2, 2) if stretched else step)).clamp(LOWEST, 0)


def weighted_mmse(utility: Total, window: int, drops: Drops, se: SE, variables: Tensor) -> Steps:
    """Those rounds, stretched and with momentum, which keeps their fixed points. One that would lose is taken back."""
    best, following = weighted_mmse_step(utility, drops, se, variables, True)
    trial, run, earlier = following, torch.zeros_like(best), [best - math.inf] * window
    while True:
        yield variables, best - earlier.pop(0)
        earlier.append(best)
        total, stepped = weighted_mmse_step(utility, drops, se, trial, True)
        rose = (total >= best).unsqueeze(-1)
        best, run = torch.where(total >= best, total, best), (run + 1) * (total >= best)
        variables = torch.where(rose, trial, variables)
        # A round that fails loses its momentum first, and then half its length.
        shorter = torch.where((trial == following).all(-1, keepdim=True), (variables + following) / 2, following)
        stepped = torch.where(rose, stepped, shorter)
        momentum = (run / (run + 3)).unsqueeze(-1)
        trial, following = (stepped + momentum * (stepped - following)).clamp(LOWEST, 0), stepped


def converged(steps: Steps, tolerance: float, most: int) -> tuple[Tensor, Tensor]:
    """The variables, and which drops met the tolerance. Each keeps the first that do, so that its batch has no say."""
    variables, distance = next(steps)
    done = distance <= tolerance
    for _ in range(most):
        if checks.holds(done):
            break
        newest, distance = next(steps)
        variables, done = torch.where(done.unsqueeze(-1), variables, newest), done | (distance <= tolerance)
    return variables, done


def through_guide(
    algorithm: Algorithm, drops: Drops, guide: SE, se: SE, variables: Tensor, tolerance: float, most: int
) -> tuple[Tensor, Tensor]:
    """The same fixed point as on `se` alone, from a few evaluations of it. A corrected guide does the rest."""
    for _ in range(0 if guide is se else 8):
        model = drops.corrected(guide, se, drops.limits.powers(variables))
        there, distance = next(algorithm(drops, model, variables))
        if checks.holds(done := distance <= tolerance):
            return there, done
        solved = converged(algorithm(drops, model, variables), tolerance / 4, min(most, 300))[0]
        variables = torch.where(done.unsqueeze(-1), variables, solved)
    return converged(algorithm(drops, se, variables), tolerance, most)


def _accelerated(step: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], variables: Tensor) -> Steps:
    """A fixed point's steps with Anderson's acceleration. Where that is not enough, the plain steps surely end."""
    images: list[Tensor] = []
    moves: list[Tensor] = []
    for number in count():
        variables, image, distance = step(variables)
        yield variables, distance
        images, moves = [*images[-_MEMORY:], image], [*moves[-_MEMORY:], image - variables]
        if number < _ACCELERATED and number % 12 == 11:  # Old moves mislead once other users are at their limits.
            images, moves = [], []
        elif 1 < number < _ACCELERATED:
            jump = (anderson_mix(torch.stack(images, -2), torch.stack(moves, -2)) - image).nan_to_num(0, 0, 0)
            image = (image + jump / jump.abs().amax(-1, keepdim=True).clamp_min(1)).clamp(LOWEST, 0)
        variables = image


def _log_sinr(drops: Drops, se: SE, variables: Tensor) -> Tensor:
    return as_sinr(se(drops, drops.limits.powers(variables)), drops.net).clamp_min(1e-30).log()


def _order(limits: Limits) -> int:
    """Where the pilot's power moves too, the SINR goes with up to the square of the power."""
    return 2 if limits.control == "equal" else 1
