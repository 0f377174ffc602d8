"""Pilot allocation for a network of the user's own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import Seed
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.pilot_rules import greedy_drop, on_each_drop, random_drop
from mmimo_torch.network.views import require_cells


def greedy_pilots(net: Network, num_pilots: int | None = None, *, distinct: bool = False) -> Network:
    """The network with pilots that keep the coherent interference under channel inversion low.

    Args:
        net: each drop gets its own allocation.
        num_pilots: B; the network's own by default.
        distinct: never share a pilot inside a cell.
    """
    return allocated(net, partial(greedy_drop, distinct=distinct), num_pilots, distinct)


def random_pilots(net: Network, num_pilots: int | None = None, *, distinct: bool = True, seed: Seed = 0) -> Network:
    """The network with random pilots. The arguments are those of `greedy_pilots`, but `distinct` is the default."""
    rng = np.random.default_rng(derive_seed(as_integer(seed), "pilots"))
    return allocated(net, partial(random_drop, distinct=distinct, rng=rng), num_pilots, distinct)


def allocated(
    net: Network, rule: Callable[[np.ndarray, int], np.ndarray], count: int | None, distinct: bool
) -> Network:
    check_network(net)
    require_cells(net, "This rule for the pilots", "cell_free_network, or net.replace(pilots=...)")
    count = net.num_pilots if count is None else checks.check_count("num_pilots", count, checks.MAX_PILOTS)
    if distinct:
        check_room(net, count)
    pilots = on_each_drop(rule, net.gains.expand(*net.batch_shape, -1, -1, -1), count)
    return net.replace(pilots=pilots, num_pilots=count)


def check_room(net: Network, num_pilots: int) -> None:
    if not checks.holds(net.active.sum(-1) <= num_pilots):
        raise ValueError(
            f"Distinct pilots need as many as a cell has users, got {num_pilots} pilots and "
            f"{int(net.active.sum(-1).max())} users. Add pilots, or let a cell's users share them."
        )
