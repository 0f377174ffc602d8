"""Pilot allocation for a network of the user's own."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import Seed
from mmimo_torch.network.clustering import select_stations
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.pilot_rules import greedy_drop, on_each_drop, random_drop
from mmimo_torch.network.views import is_cell_free


def greedy_pilots(net: Network, num_pilots: int | None = None, *, distinct: bool = False) -> Network:
    """The network with pilots that keep the coherent interference under channel inversion low.

    In a cell-free network they keep low the share of each user's gain that the others on its pilot spoil. Clusters
    that came from the book's rule follow the new pilots, and those that you gave stay.

    Args:
        net: each drop gets its own allocation.
        num_pilots: B; the network's own by default.
        distinct: never share a pilot inside a cell.
    """
    return allocated(net, partial(greedy_drop, distinct=distinct), num_pilots, distinct)


def random_pilots(net: Network, num_pilots: int | None = None, *, distinct: bool = True, seed: Seed = 0) -> Network:
    """The network with random pilots. The arguments are those of `greedy_pilots`, but `distinct` is the default.

    In a cell-free network that means that all pilots are used equally often.
    """
    check_network(net)
    rng = np.random.default_rng(derive_seed(as_integer(seed), "pilots"))
    return allocated(
        net, partial(random_drop, distinct=distinct, rng=rng), num_pilots, distinct and not is_cell_free(net)
    )


def allocated(
    net: Network, rule: Callable[[np.ndarray, int], np.ndarray], count: int | None, distinct: bool
) -> Network:
    check_network(net)
    count = net.num_pilots if count is None else checks.check_count("num_pilots", count, checks.MAX_PILOTS)
    if distinct:
        check_room(net, count)
    pilots = on_each_drop(rule, net.gains.expand(*net.batch_shape, -1, -1, -1), count)
    other = net.replace(pilots=pilots, num_pilots=count)
    return select_stations(other) if net.clusters_by_rule else other


def check_room(net: Network, num_pilots: int) -> None:
    if not checks.holds(net.active.sum(-1) <= num_pilots):
        raise ValueError(
            f"Distinct pilots need as many as a cell has users, got {num_pilots} pilots and "
            f"{int(net.active.sum(-1).max())} users. Add pilots, or let a cell's users share them."
        )


def members_by_pilot(pilots: Tensor, active: Tensor, num_pilots: int) -> Tensor:
    """The users [..., B, G] on each pilot, in their order, for pilots [..., U]. The number U stands for nobody."""
    nobody = pilots.shape[-1]
    keys, order = torch.where(active, pilots, num_pilots).sort(dim=-1, stable=True)
    place = torch.arange(nobody, device=keys.device) - torch.searchsorted(keys, keys)
    size = int(place.masked_fill(keys == num_pilots, 0).max()) + 1
    table = keys.new_full((*keys.shape[:-1], (num_pilots + 1) * size), nobody)
    return table.scatter(-1, keys * size + place.clamp_max(size - 1), order).unflatten(-1, (-1, size))[..., :-1, :]
