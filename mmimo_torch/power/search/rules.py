"""Tuning a rule of power control with two parameters, a level and an exponent, for each drop."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.min_energy import MinEnergy
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.targets import confirmed_margins, slack_of

Family: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # From levels and exponents [..., n] to powers


class Rule(NamedTuple):
    """Members of a family, [..., n]."""

    level: Tensor  # a natural logarithm
    exponent: Tensor
    signed_value: Tensor


def scorer(drops: Drops, se: SE, powers: Family) -> Callable[[Tensor, Tensor], Rule]:
    def score(level: Tensor, exponent: Tensor) -> Rule:
        level, exponent = torch.broadcast_tensors(level, exponent)
        return Rule(level, exponent, drops.signed_values(se, powers(level, exponent)))

    return score


def unstacked(rules: Rule) -> list[Rule]:
    return [Rule(*parts) for parts in zip(*rules, strict=True)]


def stacked(*rules: Rule) -> Rule:
    return Rule(*map(torch.stack, zip(*rules, strict=True)))


def best_rule(first: Rule, *others: Rule) -> Rule:
    for other in others:
        better = (
            other.signed_value > first.signed_value + 1e-9 * first.signed_value.abs()
        )  # A tie keeps the plainer rule.
        first = Rule(*(torch.where(better, new, old) for new, old in zip(other, first, strict=True)))
    return first


def refined(score: Callable[[Tensor, Tensor], Rule], rule: Rule, reach: Tensor | float, rounds: int) -> Rule:
    for _ in range(rounds):
        reach = reach / 2
        rule = best_rule(rule, score(rule.level - reach, rule.exponent), score(rule.level + reach, rule.exponent))
    return rule


def on_targets(drops: Drops, se: SE, powers: Family, rule: Rule, margins: Tensor | float = 0.0) -> Rule:
    """For min-energy: at the lowest level that meets every target, by the secant method."""
    objective, slack = cast(MinEnergy, drops.objective), slack_of(se)
    level, best = rule.level, rule._replace(signed_value=torch.full_like(rule.level, -1e300))
    low, high, slope = level - math.inf, level + math.inf, torch.full_like(level, 0.5)
    before = None
    for _ in range(8 if se.sampled else 14):
        rates = drops.rates(se, trial := powers(level, rule.exponent)) - margins
        best = best_rule(best, Rule(level, rule.exponent, objective.signed_value(rates, trial)))
        excess = objective.share(rates).clamp_min(1e-9).log() - slack
        if checks.holds(settled := excess.abs() <= 0.9 * slack):
            break
        met = excess >= -slack
        high, low = torch.where(met, level.minimum(high), high), torch.where(~met & high.isfinite(), level, low)
        if before is not None:
            slope = ((excess - before[1]) / (level - before[0])).nan_to_num(0.5)
        # Limits can make the share fall again at a high level.
        step = torch.where((slope < -0.01) & high.isinf(), -0.7, (-excess / slope.clamp(0.02, 2)).clamp(-2, 2))
        inside = (level + step > low) & (level + step < high) | low.isinf()
        before, level = (
            (level, excess),
            torch.where(settled, level, torch.where(inside, level + step, (low + high) / 2)),
        )
    return best


def confirmed(drops: Drops, se: SE, powers: Family, rule: Rule) -> tuple[Rule, Tensor]:
    """One rule of `on_targets`, raised by the same margins as an optimised result. Returns those too."""
    margins = confirmed_margins(drops, se, powers(rule.level, rule.exponent))
    return on_targets(drops, se, powers, rule, margins) if se.sampled else rule, margins
