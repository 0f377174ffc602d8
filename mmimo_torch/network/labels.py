"""The names of users and cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Labels:
    """The names that a file gave: `users` [..., L, K] and `cells` [L] as text, and the number of its first pilot."""

    users: np.ndarray
    cells: tuple[str, ...]
    first_pilot: int = 0
    stations: tuple[str, ...] = ()  # of a cell-free network, whose one cell has many

    def of_drops(self, users: Sequence[int], drops: np.ndarray) -> "Labels":
        """For some of the drops of users [..., L, K]."""
        return replace(self, users=np.broadcast_to(self.users, users).reshape(-1, *users[-2:])[drops])
