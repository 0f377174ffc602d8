"""The usual rules of power control, each tuned for each drop under the same budget and objective."""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import fading_of
from mmimo_torch.power.limits import payload_rows
from mmimo_torch.power.search import rules as tuner
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.pilot_share import CommonShare
from mmimo_torch.power.search.plan import Plan, Row
from mmimo_torch.power.search.precoders import FixedPrecoders
from mmimo_torch.power.search.rules import Rule, Score, best_of, parameters_of, raised, refined, scorer, stacked
from mmimo_torch.power.station_limits import StationLimits
from mmimo_torch.power.with_targets import WithTargets

BASELINES = ("channel inversion", "inversion, best target", "full power", "fractional, best exponent")
_EXPONENTS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # The values of α in 3GPP uplink power control.
_RATIO = 2  # The place of ln(p/τ) among the parameters


class Fractional:
    """A user's mean power is exp(level)·(σ²/d)^α, clipped at its limit. The parameters are the level, α and ln(p/τ)."""

    def __init__(self, drops: Drops, free_share: bool) -> None:
        net, self.limits, self.shared = drops.net, drops.limits, CommonShare(drops.limits) if free_share else None
        self.loss = -torch.where(net.active, net.serving_gains / net.noise_power, 1).log()
        self.mean_loss = (self.loss * net.active).sum((-2, -1)) / net.active.sum((-2, -1))
        self.exponents = torch.tensor(_EXPONENTS, dtype=net.dtype, device="cpu").to(net.device).unsqueeze(-1)

    def __call__(self, parameters: Tensor) -> Tensor:
        level, exponent, ratio = map(as_matrix, parameters.unbind(-1))
        power = (level + exponent * self.loss).exp()
        return self.limits.at_level(power) if self.shared is None else self.shared.spending(power, ratio.exp())

    def with_exponents(self, parameters: Tensor, exponents: Tensor) -> Tensor:
        """At the same power for the typical user."""
        level, exponent, ratio = parameters.unbind(-1)
        return parameters_of(level + (exponent - exponents) * self.mean_loss, exponents, ratio)

    def on_grid(self, score: Score, exponents: Tensor, rounds: int) -> Rule:
        """Each exponent with its best level, and p = τ."""
        active = self.limits.net.active
        clipping = self.limits.at_limit.amax(-3).log() - as_matrix(exponents) * self.loss  # A user's level at its limit
        top = clipping.masked_fill(~active, -math.inf).amax((-2, -1))
        spacing = (top - clipping.masked_fill(~active, math.inf).amin((-2, -1)) + 7) / 7
        levels = torch.stack([top - n * spacing for n in range(8)])
        return refined(score, best_of(score(parameters_of(levels, exponents, 0 * exponents))), spacing, rounds)


def fixed_rules(plan: Plan, drops: Drops) -> list[Row]:
    """Those that have nothing to tune."""
    if not isinstance(limits := drops.limits, StationLimits):
        return [Row(limits.inversion), Row(limits.at_limit)][-len(plan.rules) :]
    table = cast(FixedPrecoders, plan.training).moments(drops)._earliest
    return [Row(limits.first_rule), Row(limits.joined(limits.known_rule(table)))]


def uplink_rules(plan: Plan, drops: Drops) -> list[Row]:
    """Those of BASELINES that the plan names.

    A grid on the gains alone finds each exponent's level. They then go the way of the search: they are refined on the
    guide, and polished on the SE that the search ends on. Where the search is free to set p and τ apart, a tuned
    rule also gets the best ratio of the two that is common to all users.
    """
    limits, family = drops.limits, Fractional(drops, plan.frees_pilot_share and plan.tunes_all_parameters)
    if plan.tunes_on_few_blocks:  # Blocks are costly, so the grid is coarser.
        rules = family.on_grid(scorer(drops, plan.guide, family), family.exponents[[0, 2, 5, -1]], 1)
    else:
        rules = family.on_grid(scorer(drops, replace(plan.guide, net=plan.gains), family), family.exponents, 4)
    reach = 0.5 if fading_of(plan.guide.net).white and plan.guide_fits else 4.0  # Else the grid is a first guess.
    tuned = _for_least_energy if drops.objective.ends_on_targets else _for_most
    inversion, fractional = tuned(plan, drops, family, rules, reach)
    return [Row(limits.inversion), inversion, Row(limits.at_limit), fractional][-len(plan.rules) :]


def _for_most(plan: Plan, drops: Drops, family: Fractional, rules: Rule, reach: float) -> list[Row]:
    se = plan.guide if plan.training.costly and (plan.guide_fits or plan.tunes_on_few_blocks) else plan.training
    fine, polishes = scorer(drops, se, family), se is not plan.training
    cheap = fine if polishes or se is plan.cheapest else scorer(drops, plan.cheapest, family)
    tuned = best_of(candidates := fine(rules.parameters)).at(None)
    if BASELINES[1] in plan.rules:
        nominal = raised(last := rules.parameters[-1], drops.limits.snr_db * math.log(10) / 10 - last[..., 0])
        tuned = stacked(best_of(stacked(fine(nominal), candidates.at(-1))), tuned.at(0))
    tuned = refined(fine, tuned, reach, 3)
    if family.shared is not None:
        shared = refined(cheap, _with_share(cheap, family, tuned if cheap is fine else cheap(tuned.parameters)), 1.0, 3)
        tuned = best_of(stacked(tuned, shared if cheap is fine else fine(shared.parameters)))
    if polishes:
        tuned = _polished(scorer(drops, plan.training, family), family, tuned.parameters)
    return [Row(family(rule.parameters)) for rule in (tuned.at(0), best_of(tuned))]


def _for_least_energy(plan: Plan, drops: Drops, family: Fractional, rules: Rule, reach: float) -> list[Row]:
    """The targets are those of the score, so the guide is corrected to it, and each rule ends on them there."""
    guide, objective = plan.cheapest, cast(WithTargets, drops.objective)
    model = drops.corrected(guide, plan.scoring, family(best_of(rules).parameters))
    met = partial(tuner.on_targets, drops, model, family, slack=4e-3 if plan.scoring.sampled else None)
    found, fine = met(rules.parameters), scorer(drops, model, family)
    if not checks.holds(reached := objective.reached(found.signed_value).any(0)):  # The level may be far off.
        again = met(refined(fine, fine(rules.parameters), reach, 3).parameters)
        found = best_of(stacked(found, Rule(again.parameters, again.signed_value.masked_fill(reached, -math.inf))))
    both = stacked(found.at(-1), best_of(found.at(slice(-1, None)), found))
    first, second = (both if family.shared is None else _with_share(met, family, both)).parameters
    inversion, margins = fractional, own = tuner.confirmed(drops, guide, plan.scoring, family, first)
    if not second.equal(first):
        fractional, own = tuner.confirmed(drops, guide, plan.scoring, family, second)
    fractional = best_of(stacked(inversion, fractional))
    own = torch.where(as_matrix(fractional.signed_value == inversion.signed_value), margins, own)
    return [Row(family(inversion.parameters), margins), Row(family(fractional.parameters), own)]


def _with_share(score: Score, family: Fractional, rules: Rule) -> Rule:
    """At their best p/τ. The last, which is the fractional rule, chooses its exponent again, in tenths."""
    rules = refined(score, rules, 4.0, 4, _RATIO)
    tenths = torch.arange(11, device=family.loss.device).to(family.loss.dtype).unsqueeze(-1) / 10
    return _with_last(rules, best_of(rules, score(family.with_exponents(rules.parameters[-1], tenths))))


def _polished(score: Score, family: Fractional, rules: Tensor) -> Rule:
    """The best of each rule and its neighbours: other levels, and for the last other exponents at the same power."""
    best, exponents = best_of(score(torch.stack([raised(rules, x) for x in (0, -0.5, 0.5)]))), family.exponents[:, 0]
    place = torch.searchsorted(exponents, rules[-1, :, 1].contiguous())
    others = exponents[torch.stack([place - 1, place + 1]).clamp(0, len(exponents) - 1)]
    return _with_last(best, best_of(best.at(slice(-1, None)), score(family.with_exponents(rules[-1], others))))


def _with_last(rules: Rule, last: Rule) -> Rule:
    return stacked(*map(rules.at, range(len(rules.parameters) - 1)), last)


def downlink_rules(plan: Plan, drops: Drops) -> list[Row]:
    """The fractional rule has the best of its three exponents, and the best common back-off."""
    limits, se, margins = cast(StationLimits, drops.limits), plan.training, None

    def powers(parameters: Tensor) -> Tensor:
        level, *exponents = (as_matrix(part.unsqueeze(-1)) for part in parameters.unbind(-1))
        return limits.joined(limits.fractional(*exponents) * level.clamp_max(0).exp())

    def table(rows: list[tuple[float, ...]]) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device="cpu").to(drops.net.device).unsqueeze(1)

    grid, score = table([(0, *x) for x in limits.exponents]).expand(-1, len(drops.rows), -1), scorer(drops, se, powers)
    rules = best_of(score(torch.stack([raised(grid, -backoff * math.log(10) / 10) for backoff in range(0, 42, 2)])))
    if least_energy := drops.objective.ends_on_targets:
        rules = (score := partial(tuner.on_targets, drops, se, powers))(rules.parameters)
    steps = product(*({0.0, -far, far} for far in (0.0 if least_energy else 1.0, *limits.reach)))
    neighbours, sizes = table(sorted(filter(any, steps))), (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.06)
    fractional = tuner.climbed(score, best_of(rules), (x * neighbours for x in sizes if plan.tunes_all_parameters))
    if least_energy:
        fractional, margins = tuner.confirmed(drops, se, plan.scoring, powers, fractional.parameters)
    fixed = fixed_rules(plan, drops)
    backed_off = [Row(_backed_off(drops, se, row.powers)) for row in fixed if len(plan.rules) > 3]
    return [*fixed, *backed_off, Row(powers(fractional.parameters), margins)]


def _backed_off(drops: Drops, se: SE, rule: Tensor) -> Tensor:
    """A rule with all its ρ times the best common factor."""

    def powers(level: Tensor) -> Tensor:
        return cast(StationLimits, drops.limits).joined(payload_rows(rule) * as_matrix(level.clamp_max(0).exp()))

    score, top = scorer(drops, se, powers), rule.new_zeros(len(rule), 1)
    return powers(refined(score, best_of(score(torch.stack([top - step for step in range(10)]))), 1.0, 6).parameters)
