"""A function of the SE and the powers to maximise: all that an algorithm needs to know of an objective."""

import math

import torch
from torch import Tensor

from mmimo_torch.base.shapes import PerUser


class Utility:
    """Of n drops, on the SE [n, L, K] and the powers [n, 2, L, K].

    Attributes:
        weights: [n, L, K], 0 for a user that does not count.
        exponent: near the optimum, a user's part of it goes as its SE to this power.
        broadcasts: whether it takes several allocations at once, which a user's function need not.
        ends_on_targets: whether it needs targets, and its optimum gives no user more than its own.
    """

    weights: PerUser
    exponent, broadcasts, ends_on_targets = 0.0, True, False

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        """What is reported, [n]."""
        raise NotImplementedError

    def signed_value(self, se: PerUser, powers: Tensor) -> Tensor:
        """What ranks two allocations: more is better."""
        return self.value(se, powers)

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        """What is optimised. A minimum is softened, the less the larger `sharpness` is."""
        return self.value(se, powers).log()

    def stakes(self, se: PerUser, powers: Tensor) -> tuple[PerUser, PerUser]:
        """For targets: each user's first multiplier, and the size that one may be expected to have."""
        with torch.enable_grad():
            parts = se.detach().requires_grad_(), powers.detach().requires_grad_()
            slopes = torch.autograd.grad(self.smooth(*parts, 0).sum(), parts, materialize_grads=True)
        size = (slopes[0] * se).abs().mean((-2, -1)) + (slopes[1] * powers).abs().sum(-3).mean((-2, -1))
        return torch.zeros_like(se), size.clamp_min(1e-30)[..., None, None].expand_as(se)


def sum_per_cell(se: PerUser, weights: PerUser) -> Tensor:
    return (weights * se).sum(-1).mean(-1)


def geometric_mean(se: PerUser, weights: PerUser) -> Tensor:
    return ((weights * _log(se, weights)).sum((-2, -1)) / weights.sum((-2, -1))).exp()


def minimum(se: PerUser, weights: PerUser) -> Tensor:
    return se.masked_fill(weights == 0, math.inf).amin((-2, -1))


def soft_minimum(se: PerUser, weights: PerUser, sharpness: float) -> Tensor:
    """Of ln SE."""
    return -(-sharpness * _log(se, weights)).masked_fill(weights == 0, -math.inf).logsumexp((-2, -1)) / sharpness


def _log(se: PerUser, weights: PerUser) -> PerUser:
    return torch.where(weights > 0, se, 1).log()
