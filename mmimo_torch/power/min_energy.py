"""The least energy that gives every user its target SE."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import as_matrix, safe_divide
from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import block_energy, by_user
from mmimo_torch.power.objectives import Objective, objective_value, smooth_value

MARGIN = 1e-4  # Targets are aimed above by this share, which is more than the last step leaves open.
_INFEASIBLE = -1000.0  # Below the logarithm of any energy.


class Prices(NamedTuple):
    """Of the augmented Lagrangian, with a row for each drop."""

    multipliers: PerUser
    penalties: PerUser
    saving: Tensor  # 1 once the targets are met, and energy is being saved


class MinEnergy(Objective):
    """First the largest common share of the targets. Once that is 1, the energy, by an augmented Lagrangian."""

    def __init__(self, weights: PerUser, targets: PerUser, net: Network, prices: Prices) -> None:
        super().__init__("min-energy", weights * (targets > 0))
        self.targets, self.net, self.users, self.exponent = targets, net, weights.sum((-2, -1)), -1.0
        self.prices, self._aims = prices, torch.where(self.weights > 0, targets, 1)

    def share(self, se: PerUser) -> Tensor:
        """The share of its target that the worst user gets."""
        return objective_value("max-min", se.clamp_min(0) / self._aims, self.weights)

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        return block_energy(self.net, *by_user(powers)).sum((-2, -1)) / self.users

    def signed_value(self, se: PerUser, powers: Tensor) -> Tensor:
        share = self.share(se)
        return torch.where(share >= 1, -self.value(se, powers).log(), _INFEASIBLE * (2 - share))

    def reached(self, signed_value: Tensor) -> Tensor:
        """Whether it is that of powers which meet the targets."""
        return signed_value > _INFEASIBLE

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        multipliers, penalties, saving = self.prices
        pushed = self._pushed(se).square() - multipliers.square()
        energy = -self.value(se, powers).log() - safe_divide(pushed, 2 * penalties).sum((-2, -1))
        return torch.where(saving > 0, energy, smooth_value("max-min", se / self._aims, self.weights, sharpness))

    def repriced(self, se: PerUser, powers: Tensor, stiffness: float, saving: Tensor) -> Prices:
        """The next multipliers. A user's is near its share of the energy, and its penalty is scaled alike."""
        energy = block_energy(self.net, *by_user(powers))
        shares = energy / energy.sum((-2, -1), keepdim=True) * (self.weights > 0)
        multipliers = torch.where(as_matrix(self.prices.saving) > 0, self._pushed(se), 2 * shares)
        return Prices(
            multipliers, stiffness * torch.maximum(multipliers, shares + 0.02 / as_matrix(self.users)), saving
        )

    def _pushed(self, se: PerUser) -> PerUser:
        shortfall = MARGIN - torch.where(self.weights > 0, se / self._aims, 1).log()
        return (self.prices.multipliers + self.prices.penalties * shortfall).clamp_min(0) * (self.weights > 0)
