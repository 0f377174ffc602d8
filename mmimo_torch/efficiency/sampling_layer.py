"""What the SE layers that draw blocks share."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import PerUser, Seed
from mmimo_torch.network.network import Network

Rate: TypeAlias = Callable[[Network, Tensor, Tensor], Tensor]


class SampledEstimate(NamedTuple):
    """In bit/s/Hz. Cells are drawn independently, so their errors add in squares; users in one cell are not."""

    se: PerUser
    standard_error: PerUser
    cell_standard_error: Tensor  # of each cell's sum SE, [..., L]


class SampledSE(nn.Module):
    num_blocks: int
    seed: Seed

    def _draws(self, num_blocks: int, seed: Seed) -> None:
        self.num_blocks = checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS)
        self.seed = seed if isinstance(seed, torch.Generator) else as_integer(seed)


def check_two_blocks(num_blocks: int) -> None:
    if num_blocks < 2:
        raise ValueError("A standard error needs at least 2 blocks. Raise num_blocks.")


def reseeded(layer: Rate, purpose: object) -> Rate:
    """A twin whose sampling layers draw other blocks, the same on each call. It shares the weights."""

    def change(twin: SampledSE) -> None:
        twin.seed = derive_seed(as_integer(twin.seed), purpose)

    return _twin(layer, change)


def independent_pair(layer: Rate) -> tuple[Rate, Rate]:
    """Two twins that share no block: one to climb, and one to score. Each gets half of any channel samples."""

    def halve(part: int, twin: SampledSE) -> None:
        if isinstance(samples := getattr(twin, "channel", None), Tensor):
            check_two_blocks(len(samples) // 2)
            twin.channel = samples.tensor_split(2)[part]
            twin.num_blocks = min(twin.num_blocks, len(twin.channel))

    first, second = (_twin(reseeded(layer, name), partial(halve, n)) for n, name in enumerate(("climbing", "scoring")))
    return first, second


def _twin(layer: Any, change: Callable[[SampledSE], None]) -> Any:
    if not isinstance(layer, nn.Module) or not any(isinstance(part, SampledSE) for part in layer.modules()):
        return layer
    twin = copy.copy(layer)
    twin._modules = {name: _twin(part, change) for name, part in layer._modules.items()}
    if isinstance(twin, SampledSE):
        change(twin)
    return twin
