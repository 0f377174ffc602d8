"""Pilot allocation."""

import numpy as np


def greedy_pilots(gains: np.ndarray, num_pilots: int, given: np.ndarray | None = None) -> np.ndarray:
    """Pilots [L, K] for one drop of gains [L, L, K], keeping the entries of `given` that are not negative.

    Two users on one pilot cost the sum of the squared gains that each has at the other's base station, relative to
    its own: their coherent interference under channel inversion. The most exposed user chooses first, and takes the
    cheapest pilot. Then each user may move, until none gains by it.
    """
    num_cells, _, users_per_cell = gains.shape
    cell = np.repeat(np.arange(num_cells), users_per_cell)
    flat = gains.reshape(num_cells, -1).astype(np.float64)
    serving = flat[cell, np.arange(cell.size)]
    active = serving > 0
    leak = np.minimum(flat / np.where(active, serving, np.inf), 1e100) ** 2
    pilots = np.full(cell.size, -1) if given is None else given.reshape(-1).copy()

    exposure = active.reshape(num_cells, -1).sum(1) @ leak + leak.sum(1)[cell]
    free = [user for user in np.lexsort((serving, -exposure)) if active[user] and pilots[user] < 0]
    for _ in range(20):
        before = pilots.copy()
        for user in free:
            pilots[user] = -1
            placed = active & (pilots >= 0)
            # The constant breaks ties towards the emptier pilot.
            pair_cost = leak[cell[user], placed] + leak[cell[placed], user] + 1e-30
            pilots[user] = np.bincount(pilots[placed], pair_cost, minlength=num_pilots).argmin()
        if (pilots == before).all():
            break
    return np.maximum(pilots, 0).reshape(num_cells, users_per_cell)
