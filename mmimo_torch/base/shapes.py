"""Tensor shapes, by name. J counts the base stations that listen: L, unless `stations` picks some."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

import torch
from jaxtyping import Complex, Float
from torch import Generator, Tensor

PerUser: TypeAlias = Float[Tensor, "*batch L K"]
PerServedUser: TypeAlias = Float[Tensor, "*batch J K"]
PerLink: TypeAlias = Float[Tensor, "*batch J L K"]
Power: TypeAlias = PerUser | float
Channel: TypeAlias = Complex[Tensor, "*batch J L K M"]
Samples: TypeAlias = Complex[Tensor, "*batch J M samples"]
Vectors: TypeAlias = Complex[Tensor, "*batch J M K"]
Symbols: TypeAlias = Complex[Tensor, "*batch J K symbols"]
Seed: TypeAlias = int | Generator


def common_shape(*shapes: Sequence[int]) -> torch.Size:
    """torch.broadcast_shapes, which is written for symbolic sizes and costs as much as five small operations."""
    sizes = [set(axis) - {1} or {1} for axis in zip_longest(*map(reversed, shapes), fillvalue=1)]
    if any(len(size) > 1 for size in sizes):
        raise RuntimeError(f"The shapes {[list(shape) for shape in shapes]} do not broadcast.")
    return torch.Size([size.pop() for size in reversed(sizes)])


def own_links(per_link: Any) -> Any:
    """In cells, each user's value [..., L, K] at its base station, from a tensor or an array [..., J, L, K]."""
    return per_link.diagonal(0, -3, -2).mT


def serving_station(users: Any, users_per_cell: int) -> Any:
    """In cells, the base station of each of these user numbers."""
    return users // users_per_cell
