"""Training data: new drops for each step and each rank."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mmimo_torch.base.checks import MAX_DROPS, check_count
from mmimo_torch.base.random import derive_seed
from mmimo_torch.network.network import Network


class Steps:
    """An endless loader of nothing. A batch follows from the step number, so a resumed run needs no loader state."""

    def __iter__(self) -> Iterator[int]:
        while True:
            yield 0


@dataclass(frozen=True)
class FreshDrops:
    """Draws networks through `layout(num_drops, seed)`. Training, validation and test never share a seed."""

    layout: Callable[[int, int], Network]
    batch_size: int
    seed: int
    training_layout: Callable[[int, int], Network] | None = None

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, MAX_DROPS)

    def training(self, step: int, rank: int) -> tuple[Network, int]:
        """The drops, and a seed for whatever else the step draws."""
        seed = derive_seed(self.seed, "training", step, rank)
        return (self.training_layout or self.layout)(self.batch_size, seed), seed

    def held_out(self, purpose: str, num_drops: int) -> Network:
        return self.layout(num_drops, derive_seed(self.seed, purpose))
