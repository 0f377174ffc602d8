"""The one place that sizes chunks of work: for the cache on a CPU, and from the free memory on CUDA.

Work is counted in entries of its largest tensor. The count ignores the precision and the gradient, because a chunk
has draws of its own, and those must not change with either.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_positive, has_values, warn

_BYTES_PER_ENTRY = 128  # In complex128, with the temporaries around it.
_CACHE = 2**21
_GRAPH_ON_CPU = 2**25
_bound: ContextVar[float | None] = ContextVar("memory_gb", default=None)
_readings: ContextVar[dict[torch.device, int] | None] = ContextVar("capacities", default=None)


def check_memory(memory_gb: float | None) -> float | None:
    return None if memory_gb is None else check_positive("memory_gb", memory_gb)


@contextmanager
def memory_bound(memory_gb: float | None) -> Iterator[None]:
    """The user's bound, for all chunks inside. None keeps the bound that holds already."""
    token = _bound.set(check_memory(memory_gb) or _bound.get())
    reading = _readings.set({} if _readings.get() is None else _readings.get())
    try:
        yield
    finally:
        _readings.reset(reading)
        _bound.reset(token)


def capacity(like: Tensor) -> int:
    """The entries of one chunk on this tensor's device."""
    if bound := _bound.get():
        return max(1, int(bound * 1e9 / _BYTES_PER_ENTRY))
    if like.device.type == "cuda" and has_values(like):
        readings = _readings.get()  # One call keeps one reading, also in its backward pass.
        if readings is None:
            return _cuda_capacity(like.device)
        return readings.get(like.device) or readings.setdefault(like.device, _cuda_capacity(like.device))
    return _CACHE if like.device.type == "cpu" else 8 * _CACHE


def _cuda_capacity(device: torch.device) -> int:
    """A quarter of the card, so that one seed keeps giving the same draws. Less if under half of the card is free."""
    free, total = torch.cuda.mem_get_info(device)
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)  # torch's cache is free too.
    return 2 ** int(math.log2(max(1, min(free / 2, total / 4) / _BYTES_PER_ENTRY)))


def how_many(entries: float, like: Tensor) -> int:
    """The items of this size in one chunk."""
    return max(1, int(capacity(like) / max(entries, 1)))


def room_for_graph(drops: int) -> int:
    """Under a user's bound, a chunk that keeps its graph takes fewer drops. That changes no draw that they share."""
    return max(1, drops // 2) if _bound.get() else drops


def graph_fits(entries: float, like: Tensor) -> bool:
    """Whether to keep the graph of this much work. If not, it is run again in the backward pass."""
    if _bound.get():  # A graph keeps the temporaries too.
        return 8 * entries <= capacity(like)
    return entries <= (_GRAPH_ON_CPU if like.device.type == "cpu" else capacity(like))


def warn_of_least_need(entries: float, with_graph: bool) -> None:
    """For work that cannot be split any further."""
    need = entries * _BYTES_PER_ENTRY * (2.5 if with_graph else 1) / 1e9
    if (bound := _bound.get()) and need > 1.5 * bound and need > 0.05:
        warn(f"memory_gb is {bound:g}, but one block of this network needs up to {need:.2g} GB, and cannot be split.")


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
