"""The usual rules of power control, each tuned for each drop under the same budget and objective."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import Limits
from mmimo_torch.power.objectives import objective_value
from mmimo_torch.power.problem import Problem, Rate, gains_only, rate_of

BASELINES = ("channel inversion", "inversion, best target", "full power", "fractional, best exponent")
PLAINEST_FIRST = (0, 2, 1, 3)  # A tuned rule that ends at full power is reported as full power.
_EXPONENTS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # The values of α in 3GPP uplink power control.


class _Rule(NamedTuple):
    """The power exp(level)·(σ²/d)^exponent, clipped at the limit, and its objective. One entry for each drop."""

    level: Tensor
    exponent: Tensor
    value: Tensor


def baseline_powers(problem: Problem, net: Network, weights: Tensor) -> Tensor:
    """[n, baselines, 2, L, K]: p and τ of BASELINES for n drops.

    A grid on the surrogate finds each exponent's level. The guide then picks the exponent and refines the level.
    """
    limits = Limits(gains_only(net), problem.budget, problem.control)
    active = net.active
    loss = -torch.where(active, limits.net.serving_gains / net.noise_power, 1).log()
    full = limits.at_level(torch.full_like(loss, math.inf))
    ceiling = torch.maximum(*full).log()

    def powers(level: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
        return limits.at_level((level[:, None, None] + exponent[:, None, None] * loss).exp())

    def scored(rate: Rate) -> Callable[[Tensor, Tensor], _Rule]:
        def score(level: Tensor, exponent: Tensor) -> _Rule:
            se = rate_of(rate, net, *powers(level, exponent))
            return _Rule(level, exponent, objective_value(problem.objective, se, weights))

        return score

    rough, fine = scored(problem.surrogate), scored(problem.guide(net))
    candidates = []
    for alpha in _EXPONENTS:
        exponent = torch.full_like(loss[:, 0, 0], alpha)
        clipping = ceiling - alpha * loss  # Above this level a user is at its limit.
        top = clipping.masked_fill(~active, -math.inf).amax((-2, -1))
        spacing = (top - clipping.masked_fill(~active, math.inf).amin((-2, -1)) + 7) / 7
        best = _best(*(rough(top - n * spacing, exponent) for n in range(8)))
        best = _refine(rough, best, spacing, 4)
        candidates.append(fine(best.level, exponent))

    # Under correlation the surrogate is only a first guess, so look further from it.
    reach, rounds = (4.0, 3) if net.correlation is not None else (0.5, 3)
    nominal = fine(torch.full_like(exponent, problem.budget.snr_db * math.log(10) / 10), exponent)
    inversion = _refine(fine, _best(nominal, candidates[-1]), reach, rounds)
    fractional = _best(inversion, _refine(fine, _best(*candidates), reach, rounds))
    allocations = [(limits.reference, limits.reference), powers(*inversion[:2]), full, powers(*fractional[:2])]
    return torch.stack([torch.stack(pair, dim=1) for pair in allocations], dim=1)


def _best(first: _Rule, *others: _Rule) -> _Rule:
    for other in others:
        better = other.value > first.value + 1e-9 * first.value.abs()  # A tie keeps the plainer rule.
        first = _Rule(*(torch.where(better, new, old) for new, old in zip(other, first, strict=True)))
    return first


def _refine(score: Callable[[Tensor, Tensor], _Rule], rule: _Rule, reach: Tensor | float, rounds: int) -> _Rule:
    for _ in range(rounds):
        reach = reach / 2
        rule = _best(rule, score(rule.level - reach, rule.exponent), score(rule.level + reach, rule.exponent))
    return rule
