"""The limits of a rival that has one number more than its published form: the share of the energy in the pilots."""

import torch
from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import as_matrix, safe_divide
from mmimo_torch.power.limits import LOWEST, Limits, pair

_LARGEST = 8.0  # Of ln(p/τ)


class CommonShare(Limits):
    """All users of a drop have the same p/τ, as far as the peak allows.

    The variables are each user's ln(τ / its limit at that ratio), and then ln(p/τ) less its largest value. So under a
    limit on the energy, the last variable moves energy between the pilots and the payload, and keeps its sum.
    """

    def __init__(self, limits: Limits) -> None:
        vars(self).update(vars(limits), control="equal")

    def spending(self, power: PerUser, ratio: Tensor) -> Tensor:
        """The powers that have this mean over a block, clipped at the limit."""
        tau = power * (self.pilots + self.payload) / (self.pilots * ratio + self.payload)
        return self._with_pilots(tau.minimum(self._most(ratio)), ratio)

    def powers(self, variables: Tensor) -> Tensor:
        levels, ratio = variables.exp().tensor_split([-1], -1)
        ratio = ratio.unsqueeze(-1) * torch.e**_LARGEST
        return self._with_pilots(self._most(ratio) * levels.unflatten(-1, self.full.shape[-2:]), ratio)

    def variables(self, powers: Tensor) -> Tensor:
        p, tau = powers.unbind(-3)
        ratio = safe_divide(p, tau).amax((-2, -1))
        levels = torch.where(self.net.active, tau / self._most(as_matrix(ratio)), 1).log()
        return torch.cat([levels.flatten(-2), ratio.log().unsqueeze(-1) - _LARGEST], -1).clamp(LOWEST, 0)

    def on_variables(self, values: PerUser) -> Tensor:
        return torch.nn.functional.pad(values.flatten(-2), (0, 1))

    def dependence(self, variables: Tensor, values: PerUser) -> Tensor:
        """An SINR changes far less with the share than with the user's own power."""
        return torch.cat([values.flatten(-2), values.flatten(-2).sum(-1, keepdim=True) / 8], -1)

    def _most(self, ratio: Tensor) -> PerUser:
        """The largest τ. Once p is at the peak, the rest of the energy is free for the payload."""
        spare = (self.energy - self.pilots * self.peak) / self.payload
        return (self.energy / (self.pilots * ratio + self.payload)).maximum(spare).minimum(self.peak)

    def _with_pilots(self, tau: PerUser, ratio: Tensor) -> Tensor:
        return pair((ratio * tau).minimum(self.peak), tau)
