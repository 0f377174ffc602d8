"""The one place that sizes chunks of work: for the cache on a CPU, and from the free memory on CUDA.

Work is counted in entries of its largest tensor. The count ignores the precision and the gradient, because a chunk
has draws of its own, and those must not change with either.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_positive, has_values

_BYTES_PER_ENTRY = 128  # In complex128, with the temporaries around it.
_CACHE = 2**21
_GRAPH_ON_CPU = 2**25
_bound: ContextVar[float | None] = ContextVar("memory_gb", default=None)


def check_memory(memory_gb: float | None) -> float | None:
    return None if memory_gb is None else check_positive("memory_gb", memory_gb)


@contextmanager
def memory_bound(memory_gb: float | None) -> Iterator[None]:
    """The user's bound, for all chunks inside. None keeps the bound that holds already."""
    token = _bound.set(check_memory(memory_gb) or _bound.get())
    try:
        yield
    finally:
        _bound.reset(token)


def capacity(like: Tensor) -> int:
    """The entries of one chunk on this tensor's device."""
    if bound := _bound.get():
        return max(1, int(bound * 1e9 / _BYTES_PER_ENTRY))
    if like.device.type == "cuda" and has_values(like):
        return _cuda_capacity(like.device)
    return _CACHE if like.device.type == "cpu" else 8 * _CACHE


@cache
def _cuda_capacity(device: torch.device) -> int:
    """At most half of what is free. It is read once and rounded, so that one seed keeps giving the same draws."""
    return 2 ** int(math.log2(max(1, torch.cuda.mem_get_info(device)[0] / 2 / _BYTES_PER_ENTRY)))


def how_many(entries: float, like: Tensor) -> int:
    """The items of this size in one chunk."""
    return max(1, int(capacity(like) / max(entries, 1)))


def graph_fits(entries: float, like: Tensor) -> bool:
    """Whether to keep the graph of this much work. If not, it is run again in the backward pass."""
    return entries <= (_GRAPH_ON_CPU if like.device.type == "cpu" and not _bound.get() else capacity(like))


class Size(NamedTuple):
    """The work at one base station of one drop."""

    fixed: int  # whatever the blocks
    block: int = 0
    least_blocks: int = 1  # Fewer would not pay for what each chunk repeats.
    together: bool = False  # The base stations cannot be split.


class Chunks(NamedTuple):
    """How many of each go into a chunk."""

    drops: int
    stations: int
    blocks: int


def chunks_for(size: Size, num_stations: int, num_blocks: int, like: Tensor, common: bool = False) -> Chunks:
    """Drops come last, so that a drop's draws do not depend on its batch.

    On a CPU, blocks take a quarter of the room. Under i.i.d. fading the draws are most of the work, so more drops
    fill the rest and share the `common` ones. Under correlation it stays free, and each chunk reuses warm memory.
    """
    room, block = capacity(like), max(size.block, 1)
    quarter = 4 if common and room <= _CACHE else 1
    fewest = num_stations if size.together else 1
    least = min(num_blocks, size.least_blocks, max(1, max(room // fewest, 4 * size.fixed) // block))
    stations = num_stations if size.together else _even(num_stations, room // (size.fixed + least * block))
    blocks = _even(num_blocks, max(least, room // (quarter * stations * block)))
    spread = quarter if size.fixed and blocks < num_blocks else 1
    return Chunks(how_many(stations * (size.fixed + spread * blocks * size.block), like), stations, blocks)


def _even(total: int, most: int) -> int:
    """The length of equal parts of at most `most`."""
    return math.ceil(total / math.ceil(total / max(1, most)))
