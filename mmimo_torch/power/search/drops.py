"""Some drops of a search, and the SE layers that they are seen through.

Powers are float64 [..., 2, L, K], with the pilot power first.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, cast

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.efficiency.sampling_layer import Rate, SampledEstimate
from mmimo_torch.fast.choice import draws_blocks
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import with_pilots
from mmimo_torch.power.budget import Limits
from mmimo_torch.power.objectives import Objective, OwnObjective


@dataclass(frozen=True, eq=False)
class SE:
    """An SE layer, with the network that it sees: all drops, in its precision and its kind of fading.

    Attributes:
        cost: of one evaluation: a "formula", "sampled" blocks, or "matrices" for each link or cluster.
        broadcasts: whether it takes several allocations at once, which a user's layer need not.
    """

    layer: Rate
    net: Network
    cost: Literal["formula", "sampled", "matrices"] = "formula"
    broadcasts: bool = True

    def __call__(self, drops: "Drops", powers: Tensor) -> Tensor:
        net = drops.seen_by(self)
        se = self.layer(net, *powers.to(net.dtype).unbind(-3))
        if not isinstance(se, Tensor) or se.shape != (*powers.shape[:-3], *powers.shape[-2:]):
            found = list(se.shape) if isinstance(se, Tensor) else type(se).__name__
            raise ValueError(f"An SE layer must return one value for each user, [..., L, K], got {found}.")
        if powers.requires_grad and not se.requires_grad:
            raise ValueError("The SE layer must be differentiable in the powers. Use torch operations throughout.")
        return se.double()

    @property
    def sampled(self) -> bool:
        return draws_blocks(self.layer, self.net)

    def estimate(self, drops: "Drops", powers: Tensor) -> SampledEstimate:
        net, layer = drops.seen_by(self), cast(Any, self.layer)
        return layer.estimate(net, *powers.to(net.dtype).unbind(-3))


@dataclass(frozen=True)
class Drops:
    """n drops on one axis.

    Attributes:
        rows: their numbers in the search, on the CPU.
        net: their gains alone, in float64, with the pilots that are being tried.
    """

    rows: Tensor
    net: Network
    limits: Limits
    objective: Objective
    cache: dict[Any, Any] = field(default_factory=dict)

    def seen_by(self, se: SE) -> Network:
        if (se, "net") not in self.cache:
            self.cache[se, "net"] = with_pilots(
                se.net[self.rows].to(self.net.device), self.net.pilots, self.net.num_pilots
            )
        return self.cache[se, "net"]

    @torch.no_grad()
    def rates(self, se: SE, powers: Tensor) -> Tensor:
        """The SE [..., n, L, K] of several allocations [..., n, 2, L, K], in bounded memory."""
        flat = powers.reshape(-1, *powers.shape[-4:])
        if se.broadcasts:
            rates = torch.cat([se(self, part) for part in flat.split(how_many(2 * self.net.gains.numel(), flat))])
        else:
            rates = torch.stack([se(self, one) for one in flat])
        return rates.reshape(powers.select(-3, 0).shape)

    @torch.no_grad()
    def signed_values(self, se: SE, powers: Tensor) -> Tensor:
        """What ranks them, [..., n]."""
        flat = powers.reshape(-1, *powers.shape[-4:])
        rates = self.rates(se, flat)
        if isinstance(self.objective, OwnObjective):  # A user's objective need not broadcast either.
            return torch.stack([*map(self.objective.signed_value, rates, flat)]).reshape(powers.shape[:-3])
        return self.objective.signed_value(rates, flat).reshape(powers.shape[:-3])

    def slope(self, se: SE, sharpness: float, point: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth objective and its gradient, at variables [n, d]."""
        with torch.enable_grad():
            variables = point.detach().requires_grad_()
            powers = self.limits.powers(variables)
            value = self.objective.smooth(se(self, powers), powers, sharpness)
            return value.detach(), torch.autograd.grad(value.sum(), variables)[0]
