"""Payload powers that give each user a chosen SE, by the fixed point of Yates (1995)."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.sampled import Rate
from mmimo_torch.power.budget import LOWEST
from mmimo_torch.power.drops import Drops

_ROUNDS = 40


def settled(drops: Drops, controls: Tensor) -> Tensor:
    """The end of a climb, made unique.

    Max-min leaves open what the users above the minimum get, and rounding would decide it. They come down to it.
    """
    if drops.problem.objective != "max-min" or drops.problem.control == "pilot" or drops.route.cost != "formula":
        return controls
    guide, powers = drops.route.guide, drops.limits.powers
    lowest = drops.values(guide, powers(controls))
    levelled = meeting(drops, guide, controls, as_matrix(lowest) * (1 + 2e-4), upwards=False)
    return torch.where((drops.values(guide, powers(levelled)) >= lowest * (1 - 1e-6)).unsqueeze(-1), levelled, controls)


def meeting(drops: Drops, rate: Rate, controls: Tensor, targets: Tensor, upwards: bool = True) -> Tensor:
    """Controls whose payload powers are scaled by the ratio of the wanted SINR to the present one, until they agree."""

    def sinr(se: Tensor) -> Tensor:
        return torch.expm1(se * (math.log(2) / drops.net.prelog))

    for _ in range(_ROUNDS):
        ratio = sinr(targets) / sinr(drops.se(rate, drops.limits.powers(controls)))
        step = torch.where(drops.weights > 0, ratio.log(), 0).clamp(-3, 3 * upwards)
        step = step * (step.abs().amax((-2, -1), keepdim=True) > 1e-5)  # A solved drop stays put.
        if checks.holds(step == 0):
            break
        controls = (controls + torch.stack([0 * step, step], -1).flatten(-3)).clamp(LOWEST, 0)
    return controls
