"""The usual rules of power control, each tuned for each drop under the same budget and objective."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import fading_of
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Plan

BASELINES = ("channel inversion", "inversion, best target", "full power", "fractional, best exponent")
_EXPONENTS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # The values of α in 3GPP uplink power control.


class _Rule(NamedTuple):
    """The power exp(level)·(σ²/d)^exponent, clipped at the limit, and its objective. One entry for each drop."""

    level: Tensor
    exponent: Tensor
    value: Tensor


def tuned_baselines(plan: Plan, drops: Drops) -> Tensor:
    """[baselines, n, 2, L, K]: the powers of BASELINES.

    A grid on the gains alone finds each exponent's level. The SE to train on, or beamspace where that is costly,
    then picks the exponent and refines the level.
    """
    limits, active = drops.limits, drops.net.active
    loss = -torch.where(active, drops.net.serving_gains / drops.net.noise_power, 1).log()

    def powers(level: Tensor, exponent: Tensor) -> Tensor:
        return limits.at_level((as_matrix(level) + as_matrix(exponent) * loss).exp())

    def scored(se: SE) -> Callable[[Tensor, Tensor], _Rule]:
        def score(level: Tensor, exponent: Tensor) -> _Rule:
            level, exponent = torch.broadcast_tensors(level, exponent)
            return _Rule(level, exponent, drops.merits(se, powers(level, exponent)))

        return score

    rough = scored(replace(plan.equivalent, net=plan.gains))
    fine = scored(plan.equivalent if plan.cost == "heavy" and plan.close else plan.training)
    exponents = torch.tensor(_EXPONENTS, dtype=loss.dtype, device="cpu").to(loss.device).unsqueeze(-1)
    clipping = limits.at_limit.amax(-3).log() - as_matrix(exponents) * loss  # Above this level a user is at its limit.
    top = clipping.masked_fill(~active, -math.inf).amax((-2, -1))
    spacing = (top - clipping.masked_fill(~active, math.inf).amin((-2, -1)) + 7) / 7
    grid = (rough(top - n * spacing, exponents) for n in range(8))
    candidates = _unstacked(fine(*_refine(rough, _best(*grid), spacing, 4)[:2]))

    reach = (
        0.5 if fading_of(plan.equivalent.net).isotropic and plan.close else 4.0
    )  # Otherwise the grid is only a first guess.
    nominal = fine(torch.full_like(top[0], plan.problem.budget.snr_db * math.log(10) / 10), exponents[-1])
    starts = _Rule(*map(torch.stack, zip(_best(nominal, candidates[-1]), _best(*candidates), strict=True)))
    # The objective is flat at its best level, but the energy is not.
    reach, rounds = (
        (max(reach, 2.0), 9) if plan.problem.target_se is not None and plan.cost == "formula" else (reach, 3)
    )
    inversion, fractional = _unstacked(_refine(fine, starts, reach, rounds))
    fractional = _best(inversion, fractional)
    return torch.stack([limits.inversion, powers(*inversion[:2]), limits.at_limit, powers(*fractional[:2])])


def _unstacked(rules: _Rule) -> list[_Rule]:
    return [_Rule(*parts) for parts in zip(*rules, strict=True)]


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
