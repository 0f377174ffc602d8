"""The sum SE of a cell. It has several peaks once users are worth switching off."""

from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base.tensors import take
from mmimo_torch.power.limits import LOWEST
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.classical import by_weighted_mmse
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import maximize
from mmimo_torch.power.search.plan import Plan
from mmimo_torch.power.utility import sum_per_cell

_QUIET = -12.0  # Off in effect, but with enough slope left to come back.
_TRIAL_ITERATIONS = 40


class SumSE(Objective):
    name, title, axis, exponent = "sum", "", "", 1.0
    rival, classical = "weighted MMSE", staticmethod(by_weighted_mmse)
    has_column = takes_weights = takes_targets = has_several_peaks = True

    def value(self, se: Tensor, powers: Tensor) -> Tensor:
        return sum_per_cell(se, self.weights)

    @staticmethod
    def start(plan: Plan, drops: Drops, baseline: Tensor) -> Tensor:
        """Optimise briefly from the baseline's variables and from three other points, and keep the best end."""
        if not plan.tries_several_starts:
            return baseline
        net, limits, weights = drops.net, drops.limits, drops.objective.weights
        alone = weights * torch.log1p(net.num_antennas * limits.full * net.serving_gains / net.noise_power)
        rank = alone.flatten(1).argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
        pilots = net.pilots.flatten(1)
        first = rank.new_full((len(rank), net.num_pilots), rank.shape[-1]).scatter_reduce(-1, pilots, rank, "amin")
        stronger_half = 2 * rank < (weights > 0).flatten(1).sum(-1, keepdim=True)
        full = limits.variables(limits.at_limit)
        starts = [baseline, limits.variables(limits.inversion)]
        starts += [
            full + _QUIET * ~kept.repeat_interleave(2, -1) for kept in (rank == take(first, pilots), stronger_half)
        ]

        slope = partial(drops.slope, plan.guide, 0)
        ends = torch.stack([baseline, *(maximize(slope, x.clamp_min(LOWEST), _TRIAL_ITERATIONS)[0] for x in starts)])
        best = drops.signed_values(plan.training, limits.powers(ends)).argmax(0)
        return ends[best, torch.arange(len(baseline), device=baseline.device)]
