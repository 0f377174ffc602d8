"""Who serves whom in a cell-free network, where a user's symbol is the sum of gᴴy over its base stations."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from mmimo_torch.base.checks import has_values
from mmimo_torch.base.products import columns, responses_of, without_scale
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import group_sum, take

_LONGEST = WeakIdKeyDictionary()


class Listing(NamedTuple):
    """The positions of the True entries in each row of a matrix. Other positions fill the short rows."""

    numbers: Tensor
    valid: Tensor

    @classmethod
    def of(cls, matrix: Tensor, whole: Tensor | None = None) -> "Listing":
        """As wide as the `whole` matrix needs, if this is some of its rows."""
        whole = matrix if whole is None else whole
        width = _longest_row(whole) if has_values(whole) and whole.numel() else whole.shape[-1]
        index = matrix.to(torch.uint8).argsort(dim=-1, descending=True, stable=True).narrow(-1, 0, max(1, width))
        return cls(index, take(matrix, index))


def _longest_row(matrix: Tensor) -> int:
    """Reading it waits on the device. A network's serving matrix never changes, so each view of one is read once."""
    known = _LONGEST.setdefault(matrix if matrix._base is None else matrix._base, {})
    if (view := (matrix.storage_offset(), matrix.shape, matrix.stride())) not in known:
        known[view] = int(matrix.sum(-1).max())
    return known[view]


class Clusters:
    """Base station a serves user u where `serving` [..., A, U] is True.

    It has the methods of `Cells`, with all users in one row. A base station serves few of the users, so values can
    also be held for its served users alone, as [..., J, S].
    """

    def __init__(self, select: Callable[[Tensor, int], Tensor], serving: Tensor) -> None:
        self.select, self.whole, self.matrix = select, serving, select(serving, -2)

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
        if 8 * self.users.numbers.shape[-1] >= self.matrix.shape[-1]:  # One large product is then the faster.
            return responses_of(vectors.flatten(-3, -2), signals.flatten(-3, -2)).unsqueeze(-3)
        return self.summed_by_user(responses_of(self.of_served_users(vectors), signals)).unsqueeze(-3)

    def summed_by_user(self, by_served_user: Tensor) -> Tensor:
        """[..., U, x] out of [..., J, S, x], which must be 0 where a base station serves fewer."""
        flat = by_served_user.flatten(-3, -2)
        total = flat.new_zeros((*flat.shape[:-2], self.matrix.shape[-1], flat.shape[-1]))
        return total.scatter_add(-2, self.users.numbers.flatten(-2).unsqueeze(-1).expand_as(flat), flat)

    @cached_property
    def users(self) -> Listing:
        """The users [..., J, S] of each base station."""
        return Listing.of(self.matrix, self.whole)

    @cached_property
    def stations(self) -> Listing:
        """The base stations [..., U, n] of each user: its cluster."""
        return Listing.of(self.matrix.mT)

    @cached_property
    def positions(self) -> Tensor:
        """[..., U, n]: each user's positions among all J·S served users."""
        place = take((self.matrix.cumsum(-1) - 1).clamp_min(0).mT, self.stations.numbers)
        return self.stations.numbers * self.users.numbers.shape[-1] + place

    @cached_property
    def neighbours(self) -> Tensor:
        """S_u [..., U, U]: True for the users who share a base station with u, and for u."""
        serves = self.whole.float()
        return serves.mT @ serves + torch.eye(serves.shape[-1], device=serves.device) > 0

    def of_served_users(self, per_link: Tensor) -> Tensor:
        """[..., J, n, S] out of [..., J, n, U], with 0 where a base station serves fewer."""
        return columns(per_link, self.users.numbers) * self.users.valid.unsqueeze(-2)

    def neighbours_of_served_users(self) -> Tensor:
        """[..., J, S, U]: S_u of each served user."""
        return columns(self.neighbours.unsqueeze(-3), self.users.numbers).mT

    def of_all_users(self, by_served_user: Tensor) -> Tensor:
        """Back to [..., J, n, U]."""
        users = self.users
        return group_sum(by_served_user * users.valid.unsqueeze(-2), users.numbers.unsqueeze(-2), self.matrix.shape[-1])

    def by_user(self, by_served_user: Tensor) -> Tensor:
        """[..., U, n, x] out of [..., J, S, x]: the values of each user's cluster, and 0 beyond it."""
        flat, positions = by_served_user.flatten(-3, -2), self.positions.flatten(-2).unsqueeze(-1)
        batch = common_shape(flat.shape[:-2], positions.shape[:-2])
        found = flat.expand(*batch, -1, -1).gather(-2, positions.expand(*batch, -1, flat.shape[-1]))
        return found.mul_(self.stations.valid.flatten(-2).unsqueeze(-1)).unflatten(-2, self.positions.shape[-2:])
