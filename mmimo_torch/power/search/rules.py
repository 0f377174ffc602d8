"""Tuning a family of rules of power control for each drop. A rule's first parameter is the logarithm of its level."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.targets import confirmed_margins, slack_of
from mmimo_torch.power.with_targets import WithTargets

Family: TypeAlias = Callable[[Tensor], Tensor]  # From parameters [..., n, k] to powers


class Rule(NamedTuple):
    """Members of a family."""

    parameters: Tensor  # [..., n, k]
    signed_value: Tensor  # [..., n]

    def at(self, index: int | slice | None) -> "Rule":
        return Rule(self.parameters[index], self.signed_value[index])


Score: TypeAlias = Callable[[Tensor], Rule]


def parameters_of(*parts: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), -1)


def raised(parameters: Tensor, step: Tensor | float, number: int = 0) -> Tensor:
    """With this step added to one parameter, by default the level."""
    return parameters_of(*(part + step if n == number else part for n, part in enumerate(parameters.unbind(-1))))


def scorer(drops: Drops, se: SE, powers: Family) -> Score:
    def score(parameters: Tensor) -> Rule:
        # The powers of many rules with a power for each link would be large.
        parts = parameters.reshape(-1, *parameters.shape[-2:]).split(drops.at_once)
        values = torch.cat([drops.signed_values(se, powers(part)) for part in parts])
        return Rule(parameters, values.reshape(parameters.shape[:-1]))

    return score


def stacked(*rules: Rule) -> Rule:
    return Rule(*map(torch.stack, zip(*rules, strict=True)))


def best_of(*groups: Rule) -> Rule:
    """Along the first axis of all these. A tie keeps the earlier rule, which is the plainer."""
    parameters, values = map(torch.cat, zip(*groups, strict=True))
    top = values.nan_to_num(-math.inf).amax(0, keepdim=True)
    first = (values >= top - 1e-9 * top.abs()).to(torch.uint8).argmax(0, keepdim=True)
    return Rule(parameters.take_along_dim(first.unsqueeze(-1), 0), values.gather(0, first)).at(0)


def climbed(score: Score, rule: Rule, rounds: Iterable[Tensor]) -> Rule:
    """The one tuner. In each round a rule moves to the best of its neighbours, which are these steps [m, ...] away."""
    for steps in rounds:
        rule = best_of(rule.at(None), score(rule.parameters + steps))
    return rule


def refined(score: Score, rule: Rule, reach: Tensor | float, rounds: int, number: int = 0) -> Rule:
    """One parameter, by steps to both sides that halve."""
    step = raised(torch.zeros_like(rule.parameters), reach, number)
    return climbed(score, rule, (torch.stack([-step, step]) / 2**n for n in range(1, rounds + 1)))


def on_targets(
    drops: Drops, se: SE, powers: Family, parameters: Tensor, margins: Tensor | float = 0.0, slack: float | None = None
) -> Rule:
    """For min-energy: at the lowest level that meets every target, by the secant method."""
    objective, slack = cast(WithTargets, drops.objective), slack or slack_of(se)
    level, *others = parameters.unbind(-1)
    best = Rule(parameters, torch.full_like(level, -1e300))
    low, high, slope = level - math.inf, level + math.inf, torch.full_like(level, 0.5)
    before = None
    for _ in range(8 if se.sampled else 14):
        rates = drops.rates(se, trial := powers(tried := parameters_of(level, *others))) - margins
        best = best_of(stacked(best, Rule(tried, objective.signed_value(rates, trial))))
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
        following = torch.where(inside, level + step, (low + high) / 2)
        before, level = (level, excess), torch.where(settled, level, following)
    return best


def confirmed(drops: Drops, guide: SE, se: SE, powers: Family, parameters: Tensor) -> tuple[Rule, Tensor]:
    """One rule on the targets of the score, raised by the same margins as an optimised result. Returns those too."""
    margins = confirmed_margins(drops, se, powers(parameters))
    if se.sampled:  # The guide finds the level nearly, so the costly SE is left with a step or two.
        model = drops.corrected(guide, se, powers(parameters))
        parameters = on_targets(drops, model, powers, parameters, margins, slack_of(se)).parameters
    return on_targets(drops, se, powers, parameters, margins), margins
