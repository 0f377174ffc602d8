"""The one loop over coherence blocks: a source draws them, a statistic measures them, and the measures are summed.

The work goes in tiles: as many drops and base stations at a time as a chunk of memory holds.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.batches import drop_numbers, pick_drops
from mmimo_torch.base.chunks import (
    Chunks,
    Size,
    chunks_for,
    graph_fits,
    how_many,
    memory_bound,
    room_for_graph,
    warn_of_least_need,
)
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.base.random import CommonSeed, derive_seed
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.sums import Named, Product, Sums, add_sums, chunk_sums
from mmimo_torch.network.links import Links, Stations, check_powers, matrix_entries
from mmimo_torch.network.network import Network, fading_of, some_drops, tensors_of

# By name: "p", "tau" and "rho", and whatever an earlier pass over the blocks found. One drop's values have two axes.
Powers: TypeAlias = Mapping[str, Tensor]


@dataclass(frozen=True)
class Tile:
    """Some drops, on one leading axis or alone without one, as some base stations hear them."""

    net: Network
    powers: Powers
    stations: Stations
    rows: np.ndarray  # the positions of its drops in the whole batch
    batch: torch.Size

    def of_samples(self, samples: Tensor, rank: int, blocks: range) -> Tensor:
        """Its drops' part of samples [N, ...], whose last `rank` axes are one drop's."""
        some = samples if len(blocks) == len(samples) else samples.narrow(0, blocks.start, len(blocks))
        return pick_drops(some.movedim(0, -rank - 1), rank + 1, self.batch, self.rows).movedim(-rank - 1, 0)


Draw: TypeAlias = Callable[[range, int], Any]  # From the numbers of some blocks and their seed


class Source(NamedTuple):
    """Where blocks come from."""

    prepare: Callable[[Tile], Draw]  # does, once for a tile, all that its blocks share
    size: Size
    own_parts: bool = False  # It calls parts of the user's, which may have been written for one drop.
    graphless: bool = False


class Statistic(NamedTuple):
    """What is wanted of the blocks."""

    measure: Callable[[Any], Mapping[str, Tensor | Product]]  # values [blocks, drops, J, ...] of what a source draws
    result: Callable[[Sums, Tile], Sequence[Tensor]]  # tensors [drops, ...] from their sums
    varying: Sequence[str] = ()  # the values whose variance is needed too
    width: int = 0  # the entries of one drop's sums, where they are many


class Blocks(NamedTuple):
    """Which blocks are drawn."""

    total: int
    seed: int = 0
    groups: int = 1  # of neighbours, whose sums are kept apart
    common: bool = True  # All drops see the same draws, so that none depends on its batch.


@memory_bound(None)
def over_blocks(
    source: Source,
    statistics: Sequence[Statistic],
    blocks: Blocks,
    net: Network,
    powers: Powers,
    stations: Stations = None,
) -> list[list[Tensor]]:
    """Each statistic's results [*batch, ...], for checked powers [*batch, L, K]."""
    like, size, listening = (
        next(iter(powers.values())),
        source.size,
        Links(net, stations).num_stations if stations is not None else net.num_stations,
    )
    chunks = chunks_for(size, listening, blocks.total, like, blocks.common)
    chunks = chunks._replace(drops=min(chunks.drops, how_many(blocks.groups * sum(s.width for s in statistics), like)))
    num_drops, call = like.shape[:-2].numel(), Recomputation(*powers.values(), *tensors_of(net))
    if call.needed and blocks.common:
        chunks = chunks._replace(drops=room_for_graph(chunks.drops))
    least = chunks.stations * (size.fixed + chunks.blocks * size.block) + blocks.groups * sum(
        s.width for s in statistics
    )
    warn_of_least_need(least, call.needed)
    of_tile = min(chunks.drops, num_drops) * chunks.stations * blocks.total * size.block
    forget_blocks = not source.graphless and chunks.blocks < blocks.total and not graph_fits(8 * of_tile, like)
    held = num_drops * listening * (size.fixed + (0 if forget_blocks else blocks.total * size.block))
    several = chunks.drops < num_drops or chunks.stations < listening
    forget_tiles = not source.graphless and several and not graph_fits(held, like)

    def chunk(tile: Tile, draw: Draw, some: range, earlier: Named) -> Named:
        seed = derive_seed(
            blocks.seed, tile.stations, some.start, *([] if blocks.common else tile.rows.flat[:1].tolist())
        )
        block = draw(some, CommonSeed(seed) if blocks.common else seed)
        found: Named = {}
        for n, statistic in enumerate(statistics):
            values = statistic.measure(block)
            found |= chunk_sums(n, values, statistic.varying, earlier, some, blocks.total, blocks.groups)
        return found

    def summed(tile: Tile) -> Named:
        draw = source.prepare(tile)
        sums: Named = {}
        for start in range(0, blocks.total, chunks.blocks):
            some = range(start, min(start + chunks.blocks, blocks.total))
            centres = {key: value for key, value in sums.items() if key[-1] == "centre"}
            add_sums(
                sums, call(chunk, tile, draw, some, centres, when=forget_blocks), some, blocks.total, blocks.groups
            )
        return sums

    def finish(sums: Named, tile: Tile) -> list[Tensor]:
        return [part for n, one in enumerate(statistics) for part in one.result(Sums(n, sums, blocks.total), tile)]

    run = partial(over_tiles, summed, finish, net, powers, call=call, forget=forget_tiles, stations=stations)
    try:
        flat = run(chunks=chunks, alone=source.own_parts)
    except Exception as error:
        if not source.own_parts or num_drops < 2:
            raise
        try:
            if chunks.drops < 2:
                raise
            flat = run(chunks=chunks._replace(drops=1), alone=True)
        except Exception as again:
            again.add_note(
                f"Your parts see only some of the {num_drops} drops at a time. A tensor that holds a value for each "
                'drop belongs in the network: net.replace(extras={"name": tensor}), and in the part net.extras["name"].'
            )
            raise
        checks.warn(
            f"One of your parts failed on a batch of drops ({type(error).__name__}: {error}), so they went one at a "
            "time. It is far faster to let it take leading axes."
        )
    each = len(flat) // len(statistics)
    return [flat[n : n + each] for n in range(0, len(flat), each)]


def over_tiles(
    work: Callable[[Tile], Named],
    finish: Callable[[Named, Tile], Sequence[Tensor]],
    net: Network,
    powers: Powers,
    chunks: Chunks,
    call: Recomputation,
    forget: bool,
    stations: Stations = None,
    alone: bool = False,
    summed: bool = False,
) -> list[Tensor]:
    """The results [*batch, ...] of `finish`, for powers [*batch, L, K].

    `work` gives tensors [any, drops, J, ...] of a tile, and `finish` gets those of all base stations of its drops.
    With `forget` no graph of `work` is kept, and with `alone` a single drop has no axis. With `summed` the base
    stations' tensors are added up, and not joined.
    """
    batch = next(iter(powers.values())).shape[:-2]
    numbers = Links(net, stations).numbers if stations is not None else None
    listening = numbers or range(net.num_stations)
    groups = [listening[n : n + chunks.stations] for n in range(0, len(listening), chunks.stations)]
    drops, results = np.broadcast_to(drop_numbers(net.batch_shape), batch).ravel(), []
    for first in range(0, max(1, len(drops)), chunks.drops):
        rows: np.ndarray = np.arange(first, min(first + chunks.drops, len(drops)))
        rows = rows.reshape(()) if alone and len(rows) == 1 else rows
        own = {name: pick_drops(power, 2, batch, rows) for name, power in powers.items()}
        tile = Tile(some_drops(net, np.asarray(drops[rows])), own, stations, rows, batch)
        tiles = [tile] if len(groups) == 1 else [replace(tile, stations=group) for group in groups]
        each = (call(work, one, when=forget) for one in tiles)
        found = [reduce(lambda a, b: {name: a[name] + b[name] for name in a}, each)] if summed else list(each)
        joined = {name: _joined([part[name] for part in found], 1 + rows.ndim) for name in found[0]}
        results.append([part if rows.ndim else part.unsqueeze(0) for part in finish(joined, tile)])
    return [_joined(parts, 0).reshape((*batch, *parts[0].shape[1:])) for parts in zip(*results, strict=True)]


def _joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def size_at_antennas(net: Network, symbols: int = 0) -> Size:
    """The work of a base station that draws every channel, and this many payload symbols."""
    # Each chunk factors the correlation anew, which costs about as much as M blocks.
    least = 32 if fading_of(net).white else 4 * max(8, net.num_antennas)
    return Size(matrix_entries(net), (net.gains.shape[-2:].numel() + symbols) * net.num_antennas, least)


def with_clusters(size: Size, net: Network, rows: int) -> Size:
    """Centralised combiners need all base stations at once. Each serves about B users, who have some 3·B neighbours."""
    if net.serving is None:
        return size
    users, served = net.users_per_cell, min(net.num_pilots, net.users_per_cell)
    return size._replace(block=max(size.block, rows * (users + served * min(users, 3 * served))), together=True)


def uplink_powers(net: Network, pilot_power: Power, payload_power: Power) -> dict[str, Tensor]:
    """p and τ, checked."""
    return dict(zip(("p", "tau"), check_powers(net, pilot_power, payload_power), strict=True))
