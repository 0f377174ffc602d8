"""An objective among the powers that give every user its target SE. An absent user has the target 0."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import as_matrix, safe_divide
from mmimo_torch.power.utility import Utility, minimum, soft_minimum

MARGIN = 1e-4  # Targets are aimed above by this share, which is more than the last step leaves open.
_INFEASIBLE = -1000.0  # Below the inverse hyperbolic sine of any number


class Prices(NamedTuple):
    """Of the augmented Lagrangian, with a row for each drop."""

    multipliers: PerUser
    penalties: PerUser
    saving: Tensor  # 1 once the targets are met, and the objective itself is being optimised


class WithTargets(Utility):
    """First the largest common share of the targets. Once that is 1, the objective, by an augmented Lagrangian."""

    def __init__(self, inner: Utility, targets: PerUser, prices: Prices) -> None:
        self.aimed, self.ends_on_targets = (targets > 0).double(), inner.ends_on_targets
        self.weights = self.aimed if self.ends_on_targets else inner.weights
        self.inner, self.targets, self.exponent, self.broadcasts = inner, targets, inner.exponent, inner.broadcasts
        self.prices, self._aims = prices, torch.where(self.aimed > 0, targets, 1)

    def share(self, se: PerUser) -> Tensor:
        """The share of its target that the worst user gets."""
        return minimum(se.clamp_min(0) / self._aims, self.aimed)

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        return self.inner.value(se, powers)

    def signed_value(self, se: PerUser, powers: Tensor) -> Tensor:
        share = self.share(se)
        return torch.where(share >= 1, self.inner.signed_value(se, powers).asinh(), _INFEASIBLE * (2 - share))

    def reached(self, signed_value: Tensor) -> Tensor:
        """Whether it is that of powers which meet the targets."""
        return signed_value > _INFEASIBLE

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        lagrangian = self.inner.smooth(se, powers, sharpness) - self.penalty(se)
        share = soft_minimum(se / self._aims, self.aimed, sharpness)
        return torch.where(self.prices.saving > 0, lagrangian, share)

    def repriced(self, se: PerUser, powers: Tensor, stiffness: float, saving: Tensor) -> Prices:
        """The next multipliers. A user's penalty is scaled like its multiplier."""
        first, least = self.inner.stakes(se, powers)
        multipliers = torch.where(as_matrix(self.prices.saving) > 0, self._pushed(se), first * self.aimed)
        return Prices(multipliers, stiffness * torch.maximum(multipliers, least), saving)

    def penalty(self, se: PerUser) -> Tensor:
        pushed = self._pushed(se).square() - self.prices.multipliers.square()
        return safe_divide(pushed, 2 * self.prices.penalties).sum((-2, -1))

    def _pushed(self, se: PerUser) -> PerUser:
        shortfall = MARGIN - torch.where(self.aimed > 0, se / self._aims, 1).log()
        return (self.prices.multipliers + self.prices.penalties * shortfall).clamp_min(0) * self.aimed
