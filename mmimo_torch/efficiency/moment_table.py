"""The two moments of wᴴh, from which every linear bound follows. Sampling or a closed form fills this table.

Let w_av be the vector of base station a for user v, with unit mean power, and let the channels be over σ. The table
holds the mean m_avu and the variance s_avu of w_avᴴh_au, for every user u. bounds.py has what is made of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.tensors import power_of, safe_divide, safe_sqrt, without_diagonal
from mmimo_torch.link.block_loop import Tile
from mmimo_torch.network.links import Links, clusters_of


class Form(NamedTuple):
    """How the vectors w come from a combiner's g."""

    by_link: bool = False  # Each base station of a cell-free network has a vector of its own for each of its users.
    unit_norm: bool = False  # w = g/‖g‖ in each block. Otherwise w = g/√E‖g‖².
    held: bool = False  # They stay as they were at the pilots while the channel ages, as precoders do.
    as_sent: bool = False  # w = g, which no table holds.


class StationMoments(NamedTuple):
    """The moments as J base stations find them, for the S users that each serves."""

    mean: Tensor  # [..., J, S, U]
    variance: Tensor  # [..., J, S, U]
    norm: Tensor  # E‖g‖², [..., J, S]

    @classmethod
    def normalised(cls, mean: Tensor, variance: Tensor, norm: Tensor) -> "StationMoments":
        """From the moments of gᴴh."""
        scale = safe_divide(torch.ones_like(norm), norm).unsqueeze(-1)
        return cls(mean * safe_sqrt(scale), variance * scale, norm)


@dataclass(frozen=True, eq=False)
class MomentTable:
    """In float64, for each user v, the n base stations a of its cluster, and each user u.

    In cells n is 1, and a centralised cluster counts as one base station. A place beyond a user's cluster holds 0.
    """

    mean: Tensor  # m, [..., V, n, U], which a closed form may leave real
    variance: Tensor  # s, [..., V, n, U]
    norm: Tensor  # E‖g‖² before the scaling, [..., V, n]
    stations: Tensor  # the number of each a, or 0 where each user has one vector, [..., V, n]
    shares: Tensor  # of a centralised vector's power at each base station, [..., V, A]. Otherwise A is 0.
    share_variance: Tensor  # of those shares, from the blocks that they were taken on

    @classmethod
    def of_users(cls, found: StationMoments, shares: Sequence[Tensor] = ()) -> "MomentTable":
        """With one vector for each user."""
        mean, variance = (x.flatten(-3, -2).unsqueeze(-2) for x in (found.mean, found.variance))
        norm = found.norm.flatten(-2).unsqueeze(-1)
        return cls(mean, variance, norm, torch.zeros_like(norm, dtype=torch.long), *(shares or _no_shares(norm)))

    @classmethod
    def of_links(cls, found: StationMoments, links: Links) -> "MomentTable":
        """With one for each link that is served, in a cell-free network."""
        clusters = clusters_of(links)
        mean, variance, norm = map(clusters.by_user, (found.mean, found.variance, found.norm.unsqueeze(-1)))
        norm = norm.squeeze(-1)
        return cls(mean, variance, norm, clusters.stations.numbers.expand(norm.shape), *_no_shares(norm))

    @classmethod
    def of_clusters(cls, summed: StationMoments) -> "MomentTable":
        """With one for each user's cluster, from the moments [..., U, U] of gᴴh and each link's E‖g‖² [..., A, U]."""
        norm = summed.norm.sum(-2, keepdim=True)
        found = StationMoments.normalised(summed.mean.unsqueeze(-3), summed.variance.unsqueeze(-3), norm)
        shares = safe_divide(summed.norm, norm).mT
        return cls.of_users(found, (shares, torch.zeros_like(shares)))

    @cached_property
    def coupling(self) -> tuple[Tensor, Tensor]:
        """With one vector for each user: its gain |m_uu|² [..., U], and all else that v's vector sends to u."""
        coherent = power_of(self.mean.squeeze(-2))
        return diagonal(coherent), without_diagonal(coherent) + self.variance.squeeze(-2)

    def widened(self, width: int) -> "MomentTable":
        """With room for clusters of this size, so that drops can be joined."""
        more, pad = width - self.norm.shape[-1], torch.nn.functional.pad
        if not more:
            return self
        mean, variance = (pad(x, (0, 0, 0, more)) for x in (self.mean, self.variance))
        norm, stations = (pad(x, (0, more)) for x in (self.norm, self.stations))
        return replace(self, mean=mean, variance=variance, norm=norm, stations=stations)

    def map(self, function: Callable[[Tensor], Tensor]) -> "MomentTable":
        """A function of the leading axes."""
        return MomentTable(*map(function, self))

    @classmethod
    def stacked(cls, tables: Sequence["MomentTable"], dim: int = 0) -> "MomentTable":
        """On a new leading axis."""
        width = max(table.norm.shape[-1] for table in tables)
        return cls(*(torch.stack(parts, dim) for parts in zip(*(one.widened(width) for one in tables), strict=True)))

    def __iter__(self) -> Iterator[Tensor]:
        return (getattr(self, field.name) for field in fields(self))


# What is wanted of the table of a tile. Its first axis is that of `Sums`: all blocks, and then each group left out.
Use: TypeAlias = Callable[[MomentTable, Tile], Sequence[Tensor]]


def weighted(weights: Tensor, moments: Tensor) -> Tensor:
    """Σ_a x_va·m_vau [..., V, U]: a sum over each user's base stations."""
    if moments.is_complex() and not weights.is_complex():  # Half the work of a complex product
        return torch.view_as_complex(weighted(weights, torch.view_as_real(moments).flatten(-2)).unflatten(-1, (-1, 2)))
    return torch.einsum("...va,...vau->...vu", weights, moments)


def _no_shares(norm: Tensor) -> tuple[Tensor, Tensor]:
    return norm.narrow(-1, 0, 0), norm.narrow(-1, 0, 0)
