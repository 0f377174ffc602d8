"""Sums over blocks of what the bounds on true channels need, kept apart in groups for the jackknife."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.products import column_powers, unit_columns
from mmimo_torch.base.shapes import Channel, Vectors
from mmimo_torch.base.tensors import squared, take
from mmimo_torch.efficiency.deterministic import to_bits
from mmimo_torch.efficiency.sampling_layer import SampledEstimate
from mmimo_torch.link.links import Links
from mmimo_torch.network.network import Network

NUM_GROUPS = 100


class Moments(NamedTuple):
    """Sums [groups, ...] in float64, for vectors g of the served users."""

    blocks: Tensor  # [groups, 1, 1]
    shift: Tensor  # a typical gᴴh_own, [1, J, K]. The variance about it does not cancel when the channel hardens.
    offset: Tensor  # Σ (gᴴh_own − shift), [groups, J, K]
    spread: Tensor  # Σ |gᴴh_own − shift|², [groups, J, K]
    leaks: Tensor  # Σ |gᴴh_v|² for each other user v, [groups, J, K, U]
    norm: Tensor  # Σ ‖g‖², [groups, J, K]
    rate: Tensor  # Σ ln(1 + SINR) of a decoder that knows every gᴴh, [groups, J, K]

    def plus(self, other: "Moments") -> "Moments":
        """The sums over both sets of blocks, about this one's shift."""
        move = other.shift - self.shift
        spread = other.spread + 2 * (other.offset * move.conj()).real + other.blocks * squared(move)
        moved = other._replace(offset=other.offset + other.blocks * move, spread=spread)
        return Moments(*(a + b for a, b in zip(self, moved, strict=True)))._replace(shift=self.shift)

    def pooled(self) -> "Moments":
        return Moments(*(part.sum(0, keepdim=True) for part in self))

    def all_but_each(self) -> "Moments":
        return Moments(*(part.sum(0) - part for part in self))._replace(shift=self.shift)

    def gain(self) -> Tensor:
        """|E gᴴh_own|²."""
        return squared(self.shift + self.offset / self.blocks)

    def variance(self) -> Tensor:
        """Of gᴴh_own."""
        return (self.spread / self.blocks - squared(self.offset / self.blocks)).clamp_min(0)


def block_groups(start: int, count: int, total: int, num_groups: int, like: Tensor) -> Tensor:
    """[groups, count]: 1 where a block is in a group. Neighbours share one, since samples can depend on each other."""
    group = (start + torch.arange(count, device=like.device)) * num_groups // total
    return (group == torch.arange(num_groups, device=like.device).unsqueeze(-1)).double()


def moments_of(own: Tensor, leaks: Tensor, norm: Tensor, groups: Tensor, rate: Tensor | None = None) -> Moments:
    """From each block's gᴴh_own [N, ..., J, K], |gᴴh_v|² [N, ..., J, K, U] and ‖g‖²."""

    def total(values: Tensor) -> Tensor:
        return torch.tensordot(groups.to(values.dtype), values, dims=1)

    own = own.to(torch.complex128)
    shift = own.detach().mean(0, keepdim=True)
    count = groups.sum(-1).reshape(-1, *[1] * (own.ndim - 1))
    norms = total(norm.double())
    rates = torch.zeros_like(norms) if rate is None else total(rate.double())
    return Moments(count, shift, total(own - shift), total(squared(own - shift)), total(leaks).double(), norms, rates)


def responses(vectors: Vectors, channel: Channel, links: Links) -> tuple[Tensor, Tensor, Tensor]:
    """gᴴh_own/σ, |gᴴh_v|²/σ² with 0 for the user itself, and ‖g‖²."""
    response = torch.einsum("...mk,...um->...ku", vectors.conj(), channel.flatten(-3, -2)) / math.sqrt(
        links.net.noise_power
    )
    own = unit_columns(links.served, response.shape[-1]).mT
    return (
        take(response, links.served.unsqueeze(-1)).squeeze(-1),
        squared(response) * own.logical_not(),
        column_powers(vectors),
    )


def jackknife(nats: Callable[[Moments], Tensor], moments: Moments, net: Network) -> SampledEstimate:
    """The SE of the pooled moments, and its errors from leaving out each group in turn."""
    with torch.no_grad():
        partial_se, groups = nats(moments.all_but_each()), len(moments.blocks)
        errors = [(values.var(0) * (groups - 1) ** 2 / groups).sqrt() for values in (partial_se, partial_se.sum(-1))]
    return SampledEstimate(*(to_bits(part, net) for part in (nats(moments.pooled()).squeeze(0), *errors)))
