"""Who serves whom. A user's symbol is the sum of gᴴy over the base stations that serve it.

In `Cells` that sum has one term, and results have a row for each base station. In `Clusters`, the cell-free case, all
users lie in one row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.checks import has_values
from mmimo_torch.base.products import columns, unit_columns, without_scale
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import group_sum, take


def own_links(per_link: Any) -> Any:
    """In cells, each user's value [..., L, K] at its base station, from a tensor or an array [..., J, L, K]."""
    return per_link.diagonal(0, -3, -2).mT


def user_numbers(gains: Tensor) -> Tensor:
    """[L, K]: each user's number among all L·K."""
    return torch.arange(gains.shape[-2:].numel(), device=gains.device).unflatten(0, gains.shape[-2:])


def serving_station(users: Any, users_per_cell: int) -> Any:
    """In cells, the base station of each of these user numbers."""
    return users // users_per_cell


class Cells:
    """Base station j serves the K users of cell j. `select` keeps the listening ones of an axis of base stations."""

    def __init__(self, select: Callable[[Tensor, int], Tensor]) -> None:
        self.select = select

    def serving_gains(self, gains: Tensor) -> Tensor:
        """[..., L, K]: each user's gain, summed over the base stations that serve it."""
        return own_links(gains)

    def rows(self, per_user: Tensor, dim: int) -> Tensor:
        """The users that are listened to, of the axes [L, K] that start at `dim`."""
        return self.select(per_user, dim)

    def heard(self, active: Tensor) -> Tensor:
        """Which of those exist."""
        return self.rows(active, -2)

    def serves(self, gains: Tensor) -> Tensor:
        """[..., J, U]: True where a base station serves a user."""
        return unit_columns(self.select(user_numbers(gains), -2), gains.shape[-2:].numel()).any(-1)

    def masked(self, vectors: Tensor) -> Tensor:
        """Vectors [..., J, M, K], with 0 where a base station does not serve the user."""
        return vectors

    def without_scale(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's vector over its largest part, and that part."""
        return without_scale(vectors)

    def summed(self, per_station: Tensor) -> Tensor:
        """Values [..., J, K] that add up over each user's base stations."""
        return per_station

    def combined(self, vectors: Tensor, signals: Tensor) -> Tensor:
        """Σ gᴴy [..., rows, K, n], for masked vectors and signals [..., J, M, n]."""
        return torch.einsum("...mk,...mn->...kn", vectors.conj(), signals)


class Listing(NamedTuple):
    """The places of the True entries in each row of a matrix. Other places fill the short rows."""

    numbers: Tensor
    valid: Tensor

    @classmethod
    def of(cls, matrix: Tensor, whole: Tensor | None = None) -> "Listing":
        """As wide as the `whole` matrix needs, if this is some of its rows."""
        whole = matrix if whole is None else whole
        width = int(whole.sum(-1).max()) if has_values(whole) and whole.numel() else whole.shape[-1]
        index = matrix.to(torch.uint8).argsort(dim=-1, descending=True, stable=True).narrow(-1, 0, max(1, width))
        return cls(index, take(matrix, index))


class Clusters(Cells):
    """Base station a serves user u where `serving` [..., A, U] is True.

    A base station serves few of the users. So values are held by seat, [..., J, S], with a seat for each of those.
    """

    def __init__(self, select: Callable[[Tensor, int], Tensor], serving: Tensor) -> None:
        self.select, self.whole, self.matrix = select, serving, select(serving, -2)

    def serving_gains(self, gains: Tensor) -> Tensor:
        return (gains * self.whole.unsqueeze(-2)).sum(-3)

    def rows(self, per_user: Tensor, dim: int) -> Tensor:
        return per_user

    def heard(self, active: Tensor) -> Tensor:
        return active & self.matrix.any(-2, keepdim=True)

    def serves(self, gains: Tensor) -> Tensor:
        return self.matrix

    def masked(self, vectors: Tensor) -> Tensor:
        return vectors * self.matrix.unsqueeze(-2)

    def without_scale(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        unit, scale = without_scale(self.masked(vectors).flatten(-3, -2))
        return unit.unflatten(-2, vectors.shape[-3:-1]), scale.unsqueeze(-2)

    def summed(self, per_station: Tensor) -> Tensor:
        return per_station.sum(-2, keepdim=True)

    def combined(self, vectors: Tensor, signals: Tensor) -> Tensor:
        if 8 * self.seats.numbers.shape[-1] >= self.matrix.shape[-1]:  # One large product is then the faster.
            return super().combined(vectors.flatten(-3, -2), signals.flatten(-3, -2)).unsqueeze(-3)
        by_seat = super().combined(self.seated(vectors), signals).flatten(-3, -2)
        users = self.seats.numbers.flatten(-2).unsqueeze(-1).expand_as(by_seat)
        total = by_seat.new_zeros((*by_seat.shape[:-2], self.matrix.shape[-1], by_seat.shape[-1]))
        return total.scatter_add(-2, users, by_seat).unsqueeze(-3)

    @cached_property
    def seats(self) -> Listing:
        """The users [..., J, S] of each base station."""
        return Listing.of(self.matrix, self.whole)

    @cached_property
    def stations(self) -> Listing:
        """The base stations [..., U, n] of each user: its cluster."""
        return Listing.of(self.matrix.mT)

    @cached_property
    def places(self) -> Tensor:
        """[..., U, n]: each user's seats, among all J·S."""
        seat = take((self.matrix.cumsum(-1) - 1).clamp_min(0).mT, self.stations.numbers)
        return self.stations.numbers * self.seats.numbers.shape[-1] + seat

    @cached_property
    def partners(self) -> Tensor:
        """S_u [..., U, U]: True for the users who share a base station with u, and for u."""
        serves = self.whole.float()
        return serves.mT @ serves + torch.eye(serves.shape[-1], device=serves.device) > 0

    def seated(self, per_link: Tensor) -> Tensor:
        """[..., J, n, S] out of [..., J, n, U], with 0 on an empty seat."""
        return columns(per_link, self.seats.numbers) * self.seats.valid.unsqueeze(-2)

    def partners_by_seat(self) -> Tensor:
        """[..., J, S, U]: S_u of the user on each seat."""
        return columns(self.partners.unsqueeze(-3), self.seats.numbers).mT

    def unseated(self, by_seat: Tensor) -> Tensor:
        """Back to [..., J, n, U]."""
        seats = self.seats
        return group_sum(by_seat * seats.valid.unsqueeze(-2), seats.numbers.unsqueeze(-2), self.matrix.shape[-1])

    def by_user(self, by_seat: Tensor) -> Tensor:
        """[..., U, n, x] out of [..., J, S, x]: the values of each user's cluster, and 0 beyond it."""
        flat, places = by_seat.flatten(-3, -2), self.places.flatten(-2).unsqueeze(-1)
        batch = common_shape(flat.shape[:-2], places.shape[:-2])
        found = flat.expand(*batch, -1, -1).gather(-2, places.expand(*batch, -1, flat.shape[-1]))
        return found.unflatten(-2, self.places.shape[-2:]) * self.stations.valid.unsqueeze(-1)


def service_of(serving: Tensor | None, select: Callable[[Tensor, int], Tensor] = lambda x, dim: x) -> Cells:
    return Cells(select) if serving is None else Clusters(select, serving)
