"""Work on a batch in tiles: as many drops and base stations at a time as a chunk holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.chunks import Chunks
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.network.batches import drop_numbers, pick_drops
from mmimo_torch.network.network import Network, some_drops

Named: TypeAlias = dict[Any, Tensor]


@dataclass(frozen=True)
class Tile:
    """Some drops, on one leading axis or alone without one, as some base stations hear them."""

    net: Network
    powers: Sequence[Tensor]
    stations: Stations
    rows: np.ndarray  # the places of its drops in the whole batch
    batch: torch.Size

    def of_samples(self, samples: Tensor, rank: int, blocks: range) -> Tensor:
        """Its drops' part of samples [N, ...], whose last `rank` axes are one drop's."""
        some = samples if len(blocks) == len(samples) else samples.narrow(0, blocks.start, len(blocks))
        return pick_drops(some.movedim(0, -rank - 1), rank + 1, self.batch, self.rows).movedim(-rank - 1, 0)


def over_tiles(
    work: Callable[[Tile], Named],
    finish: Callable[[Named, Tile], Sequence[Tensor]],
    net: Network,
    powers: Sequence[Tensor],
    chunks: Chunks,
    call: Recomputation,
    forget: bool,
    stations: Stations = None,
    alone: bool = False,
) -> list[Tensor]:
    """The results [*batch, ...] of `finish`, for powers [*batch, L, K].

    `work` gives tensors [any, drops, J, ...] of a tile, and `finish` gets those of all base stations of its drops.
    With `forget` no graph of `work` is kept, and with `alone` a single drop has no axis.
    """
    batch, numbers = powers[0].shape[:-2], Links(net, stations).numbers if stations is not None else None
    listening = numbers or range(net.num_stations)
    groups = [listening[n : n + chunks.stations] for n in range(0, len(listening), chunks.stations)]
    drops, results = np.broadcast_to(drop_numbers(net.batch_shape), batch).ravel(), []
    for first in range(0, max(1, len(drops)), chunks.drops):
        rows: np.ndarray = np.arange(first, min(first + chunks.drops, len(drops)))
        rows = rows.reshape(()) if alone and len(rows) == 1 else rows
        own = [pick_drops(power, 2, batch, rows) for power in powers]
        tile = Tile(some_drops(net, np.asarray(drops[rows])), own, stations, rows, batch)
        tiles = [tile] if len(groups) == 1 else [replace(tile, stations=group) for group in groups]
        found = [call(work, one, when=forget) for one in tiles]
        joined = {name: _joined([part[name] for part in found], 1 + rows.ndim) for name in found[0]}
        results.append([part if rows.ndim else part.unsqueeze(0) for part in finish(joined, tile)])
    return [_joined(parts, 0).reshape((*batch, *parts[0].shape[1:])) for parts in zip(*results, strict=True)]


def _joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)
