"""Max-min fairness: the SE of the worst user."""

from dataclasses import replace

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.algorithms import sinr_balancing, through_guide
from mmimo_torch.power.search.classical import with_best_share
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.link_split import split_among_links
from mmimo_torch.power.search.plan import Plan, Row
from mmimo_torch.power.utility import minimum, soft_minimum


class MaxMin(Objective):
    name, title, axis, rival = "max-min", "minimum", "Minimum SE (bit/s/Hz)", "SINR balancing"
    exponent, is_minimum, has_column = -4.0, True, True

    def value(self, se: Tensor, powers: Tensor) -> Tensor:
        return minimum(se, self.weights)

    def smooth(self, se: Tensor, powers: Tensor, sharpness: float) -> Tensor:
        return soft_minimum(se, self.weights, sharpness)

    @staticmethod
    def classical(plan: Plan, drops: Drops, start: Tensor) -> Row:
        start = split_among_links(plan, drops, start)
        if plan.frees_pilot_share:
            model = drops.corrected(plan.cheapest, plan.levelling, start)
            start = with_best_share(sinr_balancing, drops, model, start, 1e-2 if plan.cheapest.sampled else 2e-3)
        powers, done = _balanced(plan, drops, start)
        return Row(powers, converged=checks.holds(done))

    @staticmethod
    def finish(plan: Plan, drops: Drops, powers: Tensor) -> Tensor:
        """A search leaves open what the users above the minimum get. Equal SINRs are the one answer."""
        if drops.limits.control == "pilot":
            return powers
        level, done = _balanced(plan, drops, powers)
        if checks.holds(done):
            return level
        after, before = drops.signed_values(plan.levelling, torch.stack([level, powers]))
        return torch.where((done | (after >= before))[:, None, None, None], level, powers)


def _balanced(plan: Plan, drops: Drops, powers: Tensor) -> tuple[Tensor, Tensor]:
    """With equal SINRs at the same pilot powers, on enough blocks not to fit their noise, and which drops converged."""
    drops, se = replace(drops, limits=drops.limits.with_pilots_of(powers)), plan.levelling
    start, tolerance = drops.limits.variables(powers), 1e-6 if se.is_formula else 5e-3
    variables, done = through_guide(sinr_balancing, drops, plan.cheapest, se, start, tolerance, plan.max_iterations)
    return drops.limits.powers(variables), done
