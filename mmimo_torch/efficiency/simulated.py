"""Moments of any combiner on true channels: given as samples, or simulated at the antennas."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import recomputed
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import Channel, PerUser, Seed, Vectors
from mmimo_torch.efficiency.blocks import each_drop
from mmimo_torch.efficiency.moments import NUM_GROUPS, Moments, block_groups
from mmimo_torch.efficiency.sampling_layer import SampledEstimate, SampledSE, check_two_blocks
from mmimo_torch.link.acquisition import Acquisition
from mmimo_torch.link.channel import ChannelModel, check_channel, draw_channel, samples_by_drop
from mmimo_torch.link.combiners.combiner import AnyCombiner, as_combiners, check_vectors
from mmimo_torch.link.estimation.estimators import Estimator
from mmimo_torch.link.links import Links
from mmimo_torch.network.network import Network, fading_of

_CHUNK = 2**22  # Entries of the channel that are held at once.


def sample_moments(
    vectors: Vectors, channel: Channel, links: Links, power: Tensor, measure: Callable[..., Moments], grouped: bool
) -> Moments:
    """Check N blocks of vectors and channels, and measure them a few at a time."""
    net = links.net
    check_channel(channel, net, links.num_stations)
    check_vectors(vectors, (links.num_stations, net.num_antennas, net.users_per_cell), channel)
    if vectors.ndim < 4 or channel.ndim < 5 or len(vectors) != len(channel) or not len(channel):
        raise ValueError(
            f"g and channel must have the same blocks first, got {list(vectors.shape)} and {list(channel.shape)}."
        )
    rank = len(checks.broadcast_batch(g=vectors.shape[1:-3], channel=channel.shape[1:-4], power=power.shape[:-2]))
    total = len(channel)
    vectors = vectors.reshape(total, *[1] * (rank + 4 - vectors.ndim), *vectors.shape[1:])
    channel = channel.reshape(total, *[1] * (rank + 5 - channel.ndim), *channel.shape[1:])
    scale = _scale(vectors)
    at_once = max(1, _CHUNK // max(1, channel[0].numel()))

    def chunk(start: int) -> Moments:
        g, h = vectors[start : start + at_once] * scale, channel[start : start + at_once]
        return measure(g, h, links, block_groups(start, len(h), total, num_groups(total, grouped), power))

    return reduce(Moments.plus, map(chunk, range(0, total, at_once)))


def num_groups(num_blocks: int, grouped: bool) -> int:
    if grouped:
        check_two_blocks(num_blocks)
    return min(num_blocks, NUM_GROUPS) if grouped else 1


class SimulatedSE(Acquisition, SampledSE):
    """Simulates blocks at the antennas, one drop and a few base stations at a time."""

    def __init__(
        self,
        combiner: str | AnyCombiner | Sequence[str],
        estimator: Estimator | None,
        channel: ChannelModel | None,
        pilot_book: str | Tensor,
        num_blocks: int | None,
        seed: Seed,
    ) -> None:
        super().__init__(estimator, channel, pilot_book)
        self._draws((len(channel) if isinstance(channel, Tensor) else 400) if num_blocks is None else num_blocks, seed)
        self.combiner, self._layers = combiner, as_combiners(combiner)

    def _simulate(
        self, net: Network, p: Tensor, tau: Tensor, measure: Callable[..., Moments], grouped: bool
    ) -> Iterator[Moments]:
        """Each drop's moments [groups, combiners, ...]. All see the same seed, so none depends on its batch."""
        seed, total, size = as_integer(self.seed), self.num_blocks, net.num_antennas * p.shape[-2:].numel()
        at_once = min(total, max(1, _CHUNK // size))
        together = max(1, _CHUNK // (size * at_once)) if fading_of(net).isotropic else 1
        forget = torch.is_grad_enabled() and p.numel() * net.num_cells * net.num_antennas * total > 2**25
        samples = samples_by_drop(self.channel, net, total) if isinstance(self.channel, Tensor) else None

        def chunk(model: Any, links: Links, p: Tensor, tau: Tensor, scales: list[Tensor], start: int) -> Moments:
            net, count, own_seed = links.net, min(at_once, total - start), derive_seed(seed, links.stations, start)
            channel = draw_channel(model, net, count, own_seed, links.stations, start)
            estimate = self._estimate(channel, net, p, own_seed, links.stations)
            each = [layer(estimate, tau) for layer in self._layers]
            for vectors in each:
                check_vectors(vectors, (count, links.num_stations, net.num_antennas, net.users_per_cell), channel)
            vectors = torch.stack(each, dim=1)
            if not scales:  # The same for all blocks, or it would change the bound.
                scales.append(_scale(vectors))
            groups = block_groups(start, count, total, num_groups(total, grouped), p)
            return measure(vectors * scales[0], channel.unsqueeze(1), links, groups, tau=tau)

        for number, drop, one_p, one_tau in each_drop(net, p, tau):
            parts = []
            for first in range(0, net.num_cells, together):
                stations = None if together >= net.num_cells else range(first, min(first + together, net.num_cells))
                model = self.channel if samples is None else samples[:, number]
                work = partial(chunk, model, Links(drop, stations), one_p, one_tau, [])
                chunks = (recomputed(work, start, when=forget, keep_rng=True) for start in range(0, total, at_once))
                parts.append(reduce(Moments.plus, chunks))
            yield joined(parts)


def joined(parts: list[Moments]) -> Moments:
    """The moments of one drop, from those of its groups of base stations."""
    blocks, *fields = zip(*parts, strict=True)
    return Moments(blocks[0], *(torch.cat(field, dim=2) for field in fields))


def shaped(drops: list[Tensor], shape: torch.Size, like: Tensor, combiner: object) -> Tensor:
    """Each drop's [combiners, ...] as `shape`, with the combiners first if they were given as a list."""
    several = [len(combiner)] if isinstance(combiner, list | tuple) else []
    return (torch.stack(drops, dim=1) if drops else like).reshape((*several, *shape))


def stacked(drops: list[SampledEstimate], like: PerUser, combiner: object) -> SampledEstimate:
    shapes = (like.shape, like.shape, like.shape[:-1])
    return SampledEstimate(
        *(shaped([drop[n] for drop in drops], shape, like, combiner) for n, shape in enumerate(shapes))
    )


def _scale(vectors: Vectors) -> Tensor:
    """One factor for each user, so that squares of g neither underflow nor overflow."""
    largest = torch.view_as_real(vectors.detach().resolve_conj()).abs().amax((0, -3, -1)).unsqueeze(-2)
    return torch.where(largest > 0, largest, 1).reciprocal()
