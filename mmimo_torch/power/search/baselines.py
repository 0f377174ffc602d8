"""The usual rules of power control, each tuned for each drop under the same budget and objective."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import fading_of
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.phases import Baselines, Plan
from mmimo_torch.power.search.rules import Rule, best_rule, confirmed, on_targets, refined, scorer, stacked, unstacked

BASELINES = ("channel inversion", "inversion, best target", "full power", "fractional, best exponent")
_EXPONENTS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # The values of α in 3GPP uplink power control.


def uplink_baselines(plan: Plan, drops: Drops) -> Baselines:
    """Those of BASELINES. A rule's power is exp(level)·(σ²/d)^exponent, clipped at the limit.

    A grid on the gains alone finds each exponent's level. They then go the way of the search: they are refined on the
    equivalent, and polished on the SE that the search ends on.
    """
    limits, active, problem = drops.limits, drops.net.active, plan.problem
    loss = -torch.where(active, drops.net.serving_gains / drops.net.noise_power, 1).log()

    def powers(level: Tensor, exponent: Tensor) -> Tensor:
        return limits.at_level((as_matrix(level) + as_matrix(exponent) * loss).exp())

    two_steps = plan.training.cost == "matrices" and plan.guide_fits
    guide = plan.guide if two_steps else plan.training
    rough, fine = scorer(drops, replace(plan.guide, net=plan.gains), powers), scorer(drops, guide, powers)
    exponents = torch.tensor(_EXPONENTS, dtype=loss.dtype, device="cpu").to(loss.device).unsqueeze(-1)
    clipping = limits.at_limit.amax(-3).log() - as_matrix(exponents) * loss  # Above this level a user is at its limit.
    top = clipping.masked_fill(~active, -math.inf).amax((-2, -1))
    spacing = (top - clipping.masked_fill(~active, math.inf).amin((-2, -1)) + 7) / 7
    rules = refined(rough, best_rule(*(rough(top - n * spacing, exponents) for n in range(8))), spacing, 4)
    reach = 0.5 if fading_of(plan.guide.net).white and plan.guide_fits else 4.0  # Else the grid is a first guess.
    margins: dict[int, Tensor] = {}

    if problem.target_se is not None:  # The targets are those of the score, so each rule is moved onto them there.
        rules = on_targets(drops, guide, powers, refined(fine, fine(*rules[:2]), reach, 3))
        candidates = unstacked(on_targets(drops, plan.scoring, powers, rules))
        inversion, margins[1] = confirmed(drops, plan.scoring, powers, candidates[-1])
        fractional, own = confirmed(drops, plan.scoring, powers, best_rule(candidates[-1], *candidates))
        fractional = best_rule(inversion, fractional)
        margins[3] = torch.where(as_matrix(fractional.signed_value == inversion.signed_value), margins[1], own)
    else:
        candidates = unstacked(fine(*rules[:2]))
        nominal = fine(torch.full_like(top[0], problem.budget.snr_db * math.log(10) / 10), exponents[-1])
        both = refined(fine, stacked(best_rule(nominal, candidates[-1]), best_rule(*candidates)), reach, 3)
        if two_steps:
            mean_loss = (loss * active).sum((-2, -1)) / active.sum((-2, -1))
            both = _polished(scorer(drops, plan.training, powers), both, exponents[:, 0], mean_loss)
        inversion, fractional = unstacked(both)
        fractional = best_rule(inversion, fractional)
    found = [limits.inversion, powers(*inversion[:2]), limits.at_limit, powers(*fractional[:2])]
    return Baselines(torch.stack(found), margins)


def _polished(score: Callable[[Tensor, Tensor], Rule], both: Rule, exponents: Tensor, mean_loss: Tensor) -> Rule:
    """The inversion and the fractional rule beside their neighbours: other levels, and exponents at the same power."""
    level, exponent, _ = both
    place = torch.searchsorted(exponents, exponent[1].contiguous())
    others = exponents[torch.stack([place - 1, place + 1]).clamp(0, len(exponents) - 1)]
    levels = torch.cat([level, level - 0.5, level + 0.5, level[1] + (exponent[1] - others) * mean_loss])
    tried = unstacked(score(levels, torch.cat([exponent.repeat(3, 1), others])))
    return stacked(best_rule(*tried[0:6:2]), best_rule(*tried[1:6:2], *tried[6:]))
