"""Pilots [L, K] for one drop of gains [L, L, K] or [A, 1, U], by rules that look only at the gains."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from mmimo_torch.base.shapes import own_links, serving_station


def random_drop(gains: np.ndarray, num_pilots: int, distinct: bool, rng: np.random.Generator) -> np.ndarray:
    """With `distinct`, a cell repeats a pilot only once it has used all."""
    active = (gains.sum(0) if _is_cell_free(gains) else own_links(gains)) > 0
    if not distinct:
        return rng.integers(num_pilots, size=active.shape)
    order = rng.random((len(active), num_pilots)).argsort(-1)
    return np.take_along_axis(order, (active.cumsum(-1) - 1) % num_pilots, -1)


def greedy_drop(
    gains: np.ndarray, num_pilots: int, distinct: bool = False, given: np.ndarray | None = None
) -> np.ndarray:
    """Pilots [L, K] for one drop of gains [L, L, K], keeping the entries of `given` that are not negative.

    Two users on one pilot cost the sum of the squared gains that each has at the other's base station, relative to
    its own: their coherent interference under channel inversion. The user with most at stake chooses first, and takes
    the cheapest pilot. Then each user may move, until none gains by it.
    """
    num_cells, users_per_cell = gains.shape[1:]
    cell, serving, leak = _leaks(gains)
    together = np.arange(cell.size) // users_per_cell
    active = serving > 0
    pilots = np.full(cell.size, -1) if given is None else given.reshape(-1).copy()

    exposure = active.reshape(len(leak), -1).sum(1) @ leak + leak.sum(1)[cell]
    free = [user for user in np.lexsort((serving, -exposure)) if active[user] and pilots[user] < 0]
    for _ in range(20):
        before = pilots.copy()
        for user in free:
            pilots[user] = -1
            placed = active & (pilots >= 0)
            # The constant breaks ties towards the emptier pilot.
            pair_cost = leak[cell[user], placed] + leak[cell[placed], user] + 1e-30
            pair_cost[distinct & (together[placed] == together[user])] = np.inf
            pilots[user] = np.bincount(pilots[placed], pair_cost, minlength=num_pilots).argmin()
        if (pilots == before).all():
            break
    return np.maximum(pilots, 0).reshape(num_cells, users_per_cell)


def coloured_drop(gains: np.ndarray, num_pilots: int) -> np.ndarray:
    """Weighted graph colouring, after Zhu, Dai, Wang and Wang (IEEE Trans. Veh. Technol., 2017).

    The edge between two users of different cells has `greedy_drop`'s cost. The heaviest edge starts. Then the user
    with the most weight towards the coloured ones takes the lightest pilot that its own cell has used least.
    """
    cell, serving, leak = _leaks(gains)
    waiting = serving > 0
    edges = (leak[cell] + leak[cell].T) * (cell[:, None] != cell) * waiting * waiting[:, None]
    pilots, cost = np.zeros(cell.size, int), np.zeros((num_pilots, cell.size))
    used, pull = np.zeros((len(leak), num_pilots)), np.zeros(cell.size)
    user = np.where(waiting, edges.max(1), -1).argmax()
    while waiting.any():
        pilots[user] = pilot = np.lexsort((cost[:, user], used[cell[user]]))[0]
        waiting[user] = False
        used[cell[user], pilot] += 1
        cost[pilot] += edges[user]
        pull += edges[user]
        user = np.where(waiting, pull, -1).argmax()
    return pilots.reshape(gains.shape[1:])


def _leaks(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each user's cell and serving gain, and its squared gains [L, U] over that.

    Without cells each user stands for one, and its entry for another is the share of its gain that the other spoils.
    """
    if _is_cell_free(gains):
        own = gains[:, 0].astype(np.float64) / gains.max()
        shares = own / np.maximum(own.sum(0), 1e-300)
        spoilt = [(shares * one[:, None] / np.maximum(own + one[:, None], 1e-300)).sum(0) for one in own.T]
        return np.arange(own.shape[1]), own.sum(0), np.transpose(spoilt) * (1 - np.eye(own.shape[1]))
    cell = serving_station(np.arange(gains[0].size), gains.shape[-1])
    flat = gains.reshape(len(gains), -1).astype(np.float64)
    serving = flat[cell, np.arange(cell.size)]
    return cell, serving, np.minimum(flat / np.where(serving > 0, serving, np.inf), 1e100) ** 2


def _is_cell_free(gains: np.ndarray) -> bool:
    return gains.shape[0] != gains.shape[1]


def on_each_drop(rule: Callable[[np.ndarray, int], np.ndarray], gains: Tensor, num_pilots: int) -> np.ndarray:
    """A rule's pilots [..., L, K], for gains [..., L, L, K]."""
    drops = gains.numpy(force=True).reshape(-1, *gains.shape[-3:])
    pilots = np.array([rule(drop, num_pilots) for drop in drops], dtype=np.int64)
    return pilots.reshape(gains.shape[:-3] + gains.shape[-2:])
