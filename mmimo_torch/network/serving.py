"""Who serves whom: base station j serves the K users of cell j. No other file relies on that."""

from typing import Any

import torch
from torch import Tensor


def own_links(per_link: Any) -> Any:
    """Each user's value [..., L, K] at the base station that serves it, from a tensor or an array [..., J, L, K]."""
    return per_link.diagonal(0, -3, -2).mT


def served_users(gains: Tensor) -> Tensor:
    """The users [J, K] of each base station, by their numbers among all L·K."""
    return torch.arange(gains.shape[-2:].numel(), device=gains.device).unflatten(0, gains.shape[-2:])


def serving_station(users: Any, users_per_cell: int) -> Any:
    """The base station of each of these user numbers."""
    return users // users_per_cell


def by_station(per_user: Tensor, dim: int) -> Tensor:
    """With the axes [L, K] that start at `dim` as [J, K], in the order of `served_users`."""
    return per_user
