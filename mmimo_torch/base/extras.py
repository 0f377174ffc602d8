"""Named tensors that lead with the axes of a batch, and follow its items."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor


class Extras(NamedTuple):
    """Each tensor comes with the number of axes that one item has, so its leading axes can broadcast."""

    tensors: dict[str, tuple[Tensor, int]]

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "Extras":
        return Extras({name: (function(x, rank), rank) for name, (x, rank) in self.tensors.items()})

    def of_batch(self, batch: Sequence[int]) -> dict[str, Tensor]:
        return {name: x.expand((*batch, *x.shape[x.ndim - rank :])) for name, (x, rank) in self.tensors.items()}
