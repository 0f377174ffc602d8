"""Some drops of a search, and the SE layers that they are seen through.

Powers are float64 [..., 2, L, K], with the pilot power first.
"""

import math
from collections import deque
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, SampledEstimate, confirming
from mmimo_torch.fast.choice import draws_blocks
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.network.network import Network, to_bits
from mmimo_torch.network.views import assigned_like, in_float32, is_iid
from mmimo_torch.power.limits import Limits, pilot_row
from mmimo_torch.power.utility import Utility


@dataclass(frozen=True, eq=False)
class SE:
    """An SE layer, with the network that it sees: all drops, in its precision and its kind of fading.

    Attributes:
        broadcasts: whether it takes several allocations at once, which a user's layer need not.
        simulates: whether each evaluation goes through blocks.
        costly: whether each evaluation factors matrices for each link or cluster.
        narrow: whether it works in float32, whose rounding is far below its sampling error.
    """

    layer: Rate
    net: Network
    _: KW_ONLY
    broadcasts: bool = True
    simulates: bool = False
    costly: bool = False
    narrow: bool = False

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
    def is_formula(self) -> bool:
        return not (self.simulates or self.costly)

    @property
    def sampled(self) -> bool:
        """Whether it has a sampling error."""
        return draws_blocks(self.layer, self.net)

    def estimate(self, drops: "Drops", powers: Tensor) -> SampledEstimate:
        net, layer = drops.seen_by(self), cast(Any, self.layer)
        return layer.estimate(net, *powers.to(net.dtype).unbind(-3))


@dataclass(frozen=True, eq=False)
class Corrected(SE):
    """A cheap guide, with each user's SINR times the factor that made it agree with a truer SE at some powers."""

    guide: Any = None
    factor: Any = None

    def __call__(self, drops: "Drops", powers: Tensor) -> Tensor:
        return to_bits((self.factor * as_sinr(self.guide(drops, powers), drops.net)).log1p(), drops.net)

    @property
    def sampled(self) -> bool:
        return False


def many_blocks(net: Network, most: int) -> int:
    """A small network can afford more."""
    return min(max(400, 28_000_000 // (net.gains.shape[-3:].numel() * net.num_antennas)), most)


def on_many_blocks(se: SE, most: int = 25_600) -> SE:
    """A twin on other blocks, so many that their noise hardly matters."""
    narrow = isinstance(se.layer, MonteCarloSE) and our_name(se.layer._layers[0]) is not None and not is_iid(se.net)
    return replace(se, layer=confirming(se.layer, many_blocks(se.net, most)), narrow=narrow)


def as_sinr(se: Tensor, net: Network) -> Tensor:
    """The one SINR that gives this SE. That of an absurd target stays finite, far above any that can be reached."""
    return torch.expm1((se * (math.log(2) / net.prelog)).clamp_max(80))


@dataclass(frozen=True)
class Drops:
    """n drops on one axis.

    Attributes:
        rows: their numbers in the search, on the CPU.
        net: their gains alone, in float64, with the pilots and the clusters that are being tried.
    """

    rows: Tensor
    net: Network
    limits: Limits
    objective: Utility
    cache: dict[Any, Any] = field(default_factory=dict)

    def seen_by(self, se: SE) -> Network:
        if (se, "net") not in self.cache:
            net = assigned_like(se.net[self.rows].to(self.net.device), self.net)
            self.cache[se, "net"] = in_float32(net) if se.narrow else net
        return self.cache[se, "net"]

    @property
    def at_once(self) -> int:
        """How many allocations fit the bound on memory."""
        return how_many(2 * self.net.gains.numel(), self.net.gains)

    @torch.no_grad()
    def at(self, se: SE, powers: Tensor) -> Tensor:
        """The SE of one allocation. The last few are remembered, since a step often starts where another ended."""
        known = self.cache.setdefault((se, "known"), deque(maxlen=8))
        for there, rates in known:
            if torch.allclose(there, powers, rtol=1e-13, atol=0):
                return rates
        known.append((powers, rates := se(self, powers)))
        return rates

    @torch.no_grad()
    def corrected(self, guide: SE, se: SE, powers: Tensor) -> SE:
        """The guide, made to agree with the SE at these powers. It then errs little near them."""
        if guide is se:
            return se
        true, rough = (as_sinr(self.at(one, powers), self.net) for one in (se, guide))
        factor = torch.where((true > 0) & (rough > 0), true / rough, 1)
        return Corrected(guide.layer, guide.net, guide, factor, broadcasts=guide.broadcasts)

    @torch.no_grad()
    def rates(self, se: SE, powers: Tensor) -> Tensor:
        """The SE [..., n, L, K] of several allocations [..., n, 2, L, K], in bounded memory."""
        if powers.ndim == 4 and se.sampled:
            return self.at(se, powers)
        flat = powers.reshape(-1, *powers.shape[-4:])
        if se.broadcasts:
            rates = torch.cat([se(self, part) for part in flat.split(self.at_once)])
        else:
            rates = torch.stack([se(self, one) for one in flat])
        return rates.reshape(pilot_row(powers).shape)

    @torch.no_grad()
    def signed_values(self, se: SE, powers: Tensor) -> Tensor:
        """What ranks them, [..., n]."""
        flat = powers.reshape(-1, *powers.shape[-4:])
        rates = self.rates(se, flat)
        if not self.objective.broadcasts:
            return torch.stack([*map(self.objective.signed_value, rates, flat)]).reshape(powers.shape[:-3])
        return self.objective.signed_value(rates, flat).reshape(powers.shape[:-3])

    def slope(self, se: SE, sharpness: float, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The smooth objective, its gradient and a guess at its curvature, at variables [n, d]."""
        with torch.enable_grad():
            variables = point.detach().requires_grad_()
            powers = self.limits.powers(variables)
            value = self.objective.smooth(rates := se(self, powers), powers, sharpness)
            gradient, weights = torch.autograd.grad(value.sum(), (variables, rates), materialize_grads=True)
        stakes = (weights * rates.detach()).abs().nan_to_num(0)
        stakes = stakes / stakes.mean((-2, -1), keepdim=True).clamp_min(1e-300)
        return value.detach(), gradient, self.limits.curvature(stakes + 0.3).expand_as(gradient)
