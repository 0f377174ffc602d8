"""What the base stations know before any fading is drawn. Every SE method and every combiner starts here.

All quantities are ratios to the noise, so no unit of power enters.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mmimo_torch.base.tensors import group_sum, safe_sqrt, sum_of_others, take
from mmimo_torch.link.links import Links
from mmimo_torch.network.network import Network


@dataclass(frozen=True)
class Variances:
    """How much of each channel the pilots reveal. An estimate is √(d·known) times the direction that it lies along."""

    gains: Tensor  # d, or any scale for an estimate that is not MMSE, [..., J, U]
    known: Tensor  # φ/d, [..., J, U]
    unknown: Tensor  # c/d, [..., J, U]
    direction: Tensor  # the number of each user's direction, [..., 1, U]
    num_directions: int
    distinct: bool = False  # Each user's direction has its own number.
    complete: bool = False  # φ + c = d for the network's own gains, as for an MMSE estimate

    @classmethod
    def apart(cls, gains: Tensor, known: Tensor, unknown: Tensor) -> "Variances":
        """For estimates that each have a direction of their own."""
        num_users = known.shape[-1]
        return cls(
            gains, known, unknown, torch.arange(num_users, device=known.device).unsqueeze(0), num_users, distinct=True
        )

    def amplitudes(self) -> Tensor:
        return safe_sqrt(self.gains) * safe_sqrt(self.known)


def pilot_variances(links: Links, pilot_power: Tensor) -> Variances:
    """The variances φ = p·d²·B·α and c = d − φ of the paper's MMSE estimate and of its error, over d."""
    snr = links.snr(pilot_power * links.net.num_pilots)
    rest = 1 + sum_of_others(snr, links.pilots, links.net.num_pilots)
    total = rest + snr
    return Variances(links.gains, snr / total, rest / total, links.pilots, links.net.num_pilots, complete=True)


@dataclass(frozen=True)
class Loads:
    """The payload power along each estimated direction, relative to the white floor n = σ² + Σ τ·c."""

    weights: Tensor  # a, [..., J, D]
    signal: Tensor  # s, [..., J, K]
    contamination: Tensor  # i = a − s, [..., J, K]
    index: Tensor  # the direction of each served user, [..., J, K]
    active: Tensor  # [..., J, K]
    floor: Tensor  # n/σ², [..., J, 1]
    cell_floor: Tensor  # (σ² + Z)/n for a white Z, the paper's (21), [..., J, 1]

    def own_directions(self) -> Tensor:
        """[..., J, D]: True where a served user lies."""
        return group_sum(self.active.long(), self.index, self.weights.shape[-1]) > 0

    def own_last(self) -> "Loads":
        """The same loads, with the served users' directions moved to the last min(K, D) places."""
        order = self.own_directions().to(torch.uint8).argsort(dim=-1, stable=True)
        first = max(0, order.shape[-1] - self.index.shape[-1])
        index = take(order.argsort(dim=-1), self.index).clamp_min(first)
        return replace(self, weights=take(self.weights, order), index=index)


def payload_loads(links: Links, variances: Variances, payload_power: Tensor, white: bool = True) -> Loads:
    """The loads for these payload powers. Unless `white`, the errors are held apart in a covariance, and n = σ²."""
    snr = links.snr(payload_power, variances.gains)
    along = snr * variances.known
    errors = snr * variances.unknown
    floor = 1 + errors.sum(-1, keepdim=True) if white else torch.ones_like(along.narrow(-1, 0, 1))
    index = links.own(variances.direction)
    own = links.own(along)
    outside = group_sum(links.foreign(along), variances.direction, variances.num_directions)
    if variances.complete:
        cell_floor = 1 + outside.sum(-1, keepdim=True) / floor
    else:
        foreign = links.foreign(links.snr(payload_power)).sum(-1, keepdim=True)
        cell_floor = (1 + links.own(errors).sum(-1, keepdim=True) + foreign) / floor
    return Loads(
        weights=(outside + group_sum(own, index, variances.num_directions)) / floor,
        signal=own / floor,
        contamination=(take(outside, index) + sum_of_others(own, index, variances.num_directions)) / floor,
        index=index.expand(own.shape),
        active=links.active.expand(own.shape),
        floor=floor,
        cell_floor=cell_floor,
    )


def network_loads(net: Network, pilot_power: Tensor, payload_power: Tensor) -> Loads:
    """The loads at every base station under i.i.d. fading, for checked powers."""
    links = Links(net)
    return payload_loads(links, pilot_variances(links, pilot_power), payload_power)
