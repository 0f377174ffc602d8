"""Where the bounds on the true channels get their blocks: a simulation at the antennas, or given samples."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size
from mmimo_torch.base.products import column_powers, unit_columns
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shapes import Channel, Samples, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import squared, take
from mmimo_torch.link.acquisition import Acquisition
from mmimo_torch.link.block_loop import Powers, Source, Tile, size_at_antennas, with_clusters
from mmimo_torch.link.channel import aged_channel, check_channel, draw_channel
from mmimo_torch.link.combiners.combiner import AnyCombiner, our_name
from mmimo_torch.link.sinr import check_vectors
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_the_pilots


class TrueBlocks(NamedTuple):
    """Each combiner's vectors on the true channels."""

    vectors: Sequence[Vectors]
    channel: Channel
    links: Links
    powers: Powers
    payload: tuple[Tensor, Samples] | None = None  # Behind hardware: Gaussian symbols, and the signal that they give


def antennas(
    net: Network, parts: Acquisition, combiners: Sequence[AnyCombiner], apart: bool = False, held: bool = False
) -> Source:
    """`TrueBlocks` from the public chain: channel, pilots, estimator and combiner.

    With `apart`, the base stations of a cell-free network work alone, so they can go a few at a time. Vectors that are
    `held` come from the estimate at the pilots, however the channel has aged since.
    """
    model, length = parts.channel, 0 if parts._ideal else simulated_symbols(parts, net)

    def draw(tile: Tile, blocks: range, seed: int) -> TrueBlocks:
        net, p, tau, links = tile.net, tile.powers["p"], tile.powers["tau"], Links(tile.net, tile.stations)
        if isinstance(model, Tensor):
            channel = tile.of_samples(links.select(model, -4), 4, blocks).to(net.device)
        else:
            channel = draw_channel(model, net, len(blocks), seed, tile.stations)
        if channel.shape[1:-4] != net.batch_shape:
            raise ValueError(f"The channel must have the drops {list(net.batch_shape)}, got {list(channel.shape)}.")
        known, channel, payload = channel, aged_channel(channel, links, seed), None
        if not parts._ideal:
            stream = RandomStream(seed, p, "symbols")
            symbols = stream.normal(len(blocks), *stream.over(net.batch_shape), *p.shape[-2:], length)
            heard = parts._through_hardware(channel, symbols, net, tau, seed, tile.stations, pilots=False)
            known, payload = heard.through(known), (symbols, heard.signal)
        estimate = parts._estimate(known, at_the_pilots(net) if held else net, p, tau, seed, tile.stations)
        vectors = [combiner(estimate, tau) for combiner in combiners]
        for one in vectors:
            check_vectors(one, (*channel.shape[:-3], net.num_antennas, net.users_per_cell), net)
        return TrueBlocks(vectors, channel, links, tile.powers, payload)

    size = size_at_antennas(net, length)
    responses = net.users_per_cell * min(net.num_pilots, net.users_per_cell)  # gᴴh of each served user and each user
    size = size._replace(block=size.block + responses) if apart else with_clusters(size, net, net.num_antennas)
    return Source(
        lambda tile: partial(draw, tile), size, own_parts=not (parts._is_ours() and all(map(our_name, combiners)))
    )


@plain_form
def simulated_symbols(parts: Acquisition, net: Network) -> int:
    """How many payload symbols of each block pass through the hardware: all of them."""
    return net.coherence_symbols - net.num_pilots


def samples(vectors: Vectors, channel: Channel, links: Links, power: Tensor) -> tuple[Source, Tensor]:
    """`TrueBlocks` that the user gives, checked, and the power on the leading axes that all three have."""
    net = links.net
    check_channel(channel, net, links.num_stations)
    check_vectors(vectors, (links.num_stations, net.num_antennas, net.users_per_cell), net)
    if vectors.ndim < 4 or channel.ndim < 5 or len(vectors) != len(channel) or not len(channel):
        raise ValueError(
            f"g and channel must have the same blocks first, got {list(vectors.shape)} and {list(channel.shape)}."
        )
    batch = checks.broadcast_batch(g=vectors.shape[1:-3], channel=channel.shape[1:-4], power=power.shape[:-2])

    def draw(tile: Tile, blocks: range, seed: int) -> TrueBlocks:
        g, h = tile.of_samples(vectors, 3, blocks), tile.of_samples(channel, 4, blocks)
        return TrueBlocks([g], h, Links(tile.net, tile.stations), tile.powers)

    size = Size(0, net.gains.shape[-2:].numel() * net.num_antennas, 4, together=True)
    return Source(lambda tile: partial(draw, tile), size), power.expand(*batch, -1, -1)


def responses(block: TrueBlocks, number: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """gᴴh_own/σ, |gᴴh_v|²/σ² with 0 for the user itself, and ‖g‖², for g over a scale. Then that scale, in float64."""
    links, (unit, scale) = block.links, block.links.service.without_scale(block.vectors[number])
    vectors = unit / math.sqrt(links.net.noise_power)
    response = links.service.combined(vectors, block.channel.flatten(-3, -2).mT)
    own = take(response, links.served.unsqueeze(-1)).squeeze(-1)
    leaks = squared(response).masked_fill(unit_columns(links.served, response.shape[-1]).mT, 0)
    return own, leaks, links.service.summed(column_powers(unit)), scale.double()
