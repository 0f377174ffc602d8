"""The one loop over coherence blocks: a source draws them, a statistic measures them, and the measures are summed."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size, chunks_for, graph_fits, how_many
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.base.random import CommonSeed, derive_seed
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.sums import Product, Sums, add_sums, chunk_sums
from mmimo_torch.link.tiles import Named, Tile, over_tiles
from mmimo_torch.network.network import Network, fading_of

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


def over_blocks(
    source: Source,
    statistics: Sequence[Statistic],
    blocks: Blocks,
    net: Network,
    powers: Sequence[Tensor],
    stations: Stations = None,
) -> list[list[Tensor]]:
    """Each statistic's results [*batch, ...], for checked powers [*batch, L, K]."""
    like, size, listening = (
        powers[0],
        source.size,
        Links(net, stations).num_stations if stations is not None else net.num_stations,
    )
    chunks = chunks_for(size, listening, blocks.total, like, blocks.common)
    chunks = chunks._replace(drops=min(chunks.drops, how_many(blocks.groups * sum(s.width for s in statistics), like)))
    num_drops, call = like.shape[:-2].numel(), Recomputation(*powers, net.gains, fading_of(net).values)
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
        if not source.own_parts or min(chunks.drops, num_drops) < 2:
            raise
        flat = run(chunks=chunks._replace(drops=1), alone=True)
        checks.warn(
            f"One of your parts failed on a batch of drops ({type(error).__name__}: {error}), so they went one at a "
            "time. It is far faster to let it take leading axes."
        )
    each = len(flat) // len(statistics)
    return [flat[n : n + each] for n in range(0, len(flat), each)]
