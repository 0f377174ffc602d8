"""How fixed distributed precoders couple the users, if the base stations fade and precode independently.

With m_avu = E h_auᴴw_av and its variance s_avu, over σ², the hardening bound is a formula in the links' powers:

    SINR_u = |Σ_a √ρ_au·m_auu|² / (Σ_{v ≠ u} |Σ_a √ρ_av·m_avu|² + Σ_v Σ_a ρ_av·s_avu + 1)
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import column_powers
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import as_real, safe_divide, safe_sqrt, take
from mmimo_torch.efficiency.distributed import local_parts
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Statistic, Tile
from mmimo_torch.network.links import Links, clusters_of
from mmimo_torch.network.network import Network


class LinkCoupling(NamedTuple):
    """In float64, for the S users v that each base station serves."""

    means: Tensor  # m as real and imaginary parts, [..., A, S, 2·U]
    variances: Tensor  # s, [..., A, S, U]
    users: Tensor  # the number of each v, [..., A, S]

    def nats(self, rho: Tensor) -> PerUser:
        """ln(1 + SINR) [..., 1, U], for ρ [..., A, 1, U]."""
        power, count = take(rho.double().squeeze(-2), self.users).flatten(-2).unsqueeze(-1), rho.shape[-1]
        parts = safe_sqrt(power) * self.means.flatten(-3, -2)
        users = self.users.flatten(-2).unsqueeze(-1).expand_as(parts)
        total = parts.new_zeros((*parts.shape[:-2], count, 2 * count)).scatter_add(-2, users, parts)
        coherent = total.square().unflatten(-1, (count, 2)).sum(-1)  # [..., v, u]
        others = coherent * (1 - torch.eye(count, device=rho.device))
        rest = others.sum(-2, keepdim=True) + power.mT @ self.variances.flatten(-3, -2) + 1
        return (diagonal(coherent).unsqueeze(-2) / rest).log1p()

    def widened(self, width: int) -> "LinkCoupling":
        """With room for this many served users, so that drops can be stacked."""
        more, pad = width - self.users.shape[-1], torch.nn.functional.pad
        return LinkCoupling(
            pad(self.means, (0, 0, 0, more)), pad(self.variances, (0, 0, 0, more)), pad(self.users, (0, more))
        )


def link_statistic(
    number: int, unit_norm: bool, net: Network, use: Callable[[LinkCoupling, Tile], Sequence[Tensor]]
) -> Statistic:
    """What is wanted of the coupling of the precoder of this number."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        unit, scale = local_parts(clusters_of(block.links).of_served_users(block.vectors[number]), unit_norm)
        response = unit.mH @ block.channel.flatten(-3, -2).mT / math.sqrt(net.noise_power)
        return {"response": response * scale.unsqueeze(-1), "norm": column_powers(unit) * scale.square()}

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        norm, users = sums.mean("norm").unsqueeze(-1), clusters_of(Links(tile.net)).users.numbers
        means = safe_divide(as_real(sums.mean("response")), safe_sqrt(norm))
        return use(
            LinkCoupling(means, safe_divide(sums.variance("response"), norm), users.expand(norm.shape[:-1])), tile
        )

    return Statistic(measure, result, ["response"], 2 * net.gains.shape[-3:].numel() * most_served(net))


def most_served(net: Network) -> int:
    """The largest number of users that a base station of a cell-free network serves."""
    return clusters_of(Links(net)).users.numbers.shape[-1]
