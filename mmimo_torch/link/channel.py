"""Fading channels: ours, a user's own, or samples.

An integer `seed` gives the same draw on each call, and a `torch.Generator` a new one. Each layer derives
an unrelated stream from it, so they can share one.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import RandomStream, as_integer, cpu_generator, recorded_streams
from mmimo_torch.base.shapes import Channel, Seed
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared
from mmimo_torch.network.links import Links, Stations
from mmimo_torch.network.mobility import aged_value
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.plausibility import warn_of_degrees
from mmimo_torch.network.views import has_mean


class RayleighChannel(nn.Module):
    """Draws the channels of a block: h_jlk ~ CN(0, d_jlk·R_jlk), where R = I unless the network has correlation."""

    @guarded
    def forward(self, net: Network, num_blocks: int | None = None, *, seed: Seed, stations: Stations = None) -> Channel:
        """Returns [num_blocks, ..., J, L, K, M], without the first axis if `num_blocks` is None.

        `stations` lists the J base stations that listen; all L by default.
        """
        check_network(net)
        if has_mean(net):
            raise ValueError(
                "This network has a line of sight or another mean, and RayleighChannel draws none. Use RicianChannel()."
            )
        return draw_from_law(net, num_blocks, seed=seed, stations=stations)


def draw_from_law(net: Network, num_blocks: int | None, *, seed: Seed, stations: Stations) -> Channel:
    """h = h̄ + CN(0, R), by the network's own law."""
    links = Links(net, stations)
    blocks = () if num_blocks is None else (checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS, 0),)
    shape = (*blocks, *net.batch_shape, links.num_stations, *net.gains.shape[-2:], net.num_antennas)
    checks.check_size("The channel", shape)
    stream, mean = RandomStream(seed, net.gains, "channel"), links.mean()
    scattered = links.draw(stream.normal(*blocks, *stream.over(net.batch_shape), *shape[-4:]))
    return (scattered if mean is None else scattered + mean.unflatten(-2, shape[-3:-1])).expand(shape)


def fresh_fading(links: Links, batch: torch.Size, seed: int, number: int) -> Channel:
    """The part of moving users' channels that the pilots never saw, for a batch of blocks and drops."""
    net, stream = links.net, RandomStream(seed, links.gains, "ageing", number)
    blocks = max(0, len(batch) - len(net.batch_shape))
    return links.draw(
        stream.normal(
            *batch[:blocks], *stream.over(batch[blocks:]), links.num_stations, *net.gains.shape[-2:], net.num_antennas
        )
    )


def aged_channel(channel: Channel, links: Links, seed: int) -> Channel:
    """h̄ + ρ·(h − h̄) + √(1 − ρ²)·fresh fading, at the instant that the links' network stands for."""
    if links.ageing is None:
        return channel
    rho, fresh = links.ageing.unsqueeze(-1), fresh_fading(links, channel.shape[:-4], seed, 0).flatten(-3, -2)
    aged = aged_value(rho, channel.flatten(-3, -2), links.mean()) + safe_sqrt(1 - rho.square()) * fresh
    return aged.unflatten(-2, channel.shape[-3:-1])


class RicianChannel(nn.Module):
    """Draws channels with a line of sight. Without arguments it draws the network's own law, with any mean it has.

    With arguments it draws h = √d·(√(κ/(1 + κ))·exp(iφ)·a + √(1/(1 + κ))·CN(0, R)), with φ uniform and new in each
    block. The base station does not know that phase. For a line of sight that it knows, see `Network`.

    Args:
        line_of_sight: [L, L, K] real angles in radians from broadside, for a half-wavelength linear array. Or the
            complex array responses a [L, L, K, M], which are scaled to squared norm M.
        k_factor: κ, linear: one number, or [L, L, K].
    """

    def __init__(self, line_of_sight: Tensor | None = None, k_factor: Tensor | float | None = None) -> None:
        super().__init__()
        self.line_of_sight = line_of_sight
        if (line_of_sight is None) != (k_factor is None):
            raise TypeError("Give both line_of_sight and k_factor, or neither to draw the network's own law.")
        if line_of_sight is None:
            return
        if not isinstance(line_of_sight, Tensor):
            raise TypeError("line_of_sight must be a tensor of angles or of array responses.")
        checks.check_finite("line_of_sight", line_of_sight)
        if not line_of_sight.is_complex():
            warn_of_degrees(line_of_sight)
        self.k_factor = torch.as_tensor(k_factor, dtype=torch.float64)
        checks.check_non_negative("k_factor", self.k_factor, " It is linear, not dB.")

    @guarded
    def forward(self, net: Network, num_blocks: int | None = None, *, seed: Seed, stations: Stations = None) -> Channel:
        """As `RayleighChannel`."""
        if self.line_of_sight is None:
            check_network(net)
            return draw_from_law(net, num_blocks, seed=seed, stations=stations)
        seed = as_integer(seed)
        scattered, links = RayleighChannel()(net, num_blocks, seed=seed, stations=stations), Links(net, stations)
        response, shape = self.line_of_sight.to(net.device), net.gains.shape[-3:]
        if not response.is_complex():
            steps = torch.arange(net.num_antennas, device=net.device)
            response = torch.exp(-1j * math.pi * response.double().sin().unsqueeze(-1) * steps)
        if response.shape != (*shape, net.num_antennas) or self.k_factor.shape not in ((), shape):
            raise ValueError(
                f"line_of_sight and k_factor must have a value for each link, {list(shape)}, and a response M."
            )
        response = safe_divide(response, safe_sqrt(squared(response).mean(-1, keepdim=True))).to(scattered.dtype)
        k = links.select(self.k_factor.to(net.device, net.dtype).expand(shape), -3).unsqueeze(-1)
        stream, blocks = RandomStream(seed, net.gains, "phase"), scattered.shape[: -4 - len(net.batch_shape)]
        phase = stream.normal(*blocks, *stream.over(net.batch_shape), *scattered.shape[-4:-1], 1).sgn()
        direct = phase * safe_sqrt(k * links.select(net.gains, -3).unsqueeze(-1)) * links.select(response, -4)
        return (direct + scattered) * (1 + k).rsqrt()


ChannelModel: TypeAlias = Callable[..., Channel] | Tensor


def draw_channel(
    model: ChannelModel, net: Network, num_blocks: int, seed: int, stations: Stations, elements: tuple[int, ...] = ()
) -> Channel:
    """[num_blocks, ..., J, L, K, M, *elements] from a layer, or a random choice of samples."""
    links = Links(net, stations)
    if isinstance(model, Tensor):
        check_samples(of_one_element(model, elements), net, num_blocks)
        channel = links.select(model, -4 - len(elements))[sample_order(model, seed)[:num_blocks]].to(net.device)
    else:
        with recorded_streams() as streams:
            channel = model(net, num_blocks, seed=seed, stations=stations)
        if len(set(streams)) < len(streams):
            checks.warn(
                "Your channel passes one seed to two draws, so they have the same values and are not independent. "
                "Give each its own: first, second = mm.split_seed(seed)."
            )
    check_channel(of_one_element(channel, elements), net, links.num_stations)
    if channel.ndim < 5 + len(elements) or len(channel) != num_blocks:
        raise ValueError(f"The channel must have its {num_blocks} blocks first, got shape {list(channel.shape)}.")
    return channel


def of_one_element(channel: Tensor, elements: tuple[int, ...]) -> Channel:
    """Where a channel has these further axes, its first entry on them."""
    if elements and (not isinstance(channel, Tensor) or channel.shape[-len(elements) :] != elements):
        found = list(channel.shape) if isinstance(channel, Tensor) else type(channel).__name__
        raise ValueError(f"channel must end in the axes {list(elements)}, without any guards, got {found}.")
    return channel.flatten(-len(elements)).select(-1, 0) if elements else channel


def sample_order(samples: Tensor, seed: int) -> Tensor:
    return torch.randperm(len(samples), generator=cpu_generator(seed, "samples"), device="cpu")


def check_samples(samples: Tensor, net: Network, num_blocks: int) -> None:
    tail = (*net.gains.shape[-3:], net.num_antennas)
    checks.check_tensor("channel", samples, ("N", *tail), net.dtype.to_complex(), samples.device)
    if checks.broadcast_batch(channel=samples.shape[1:-4], network=net.batch_shape) != net.batch_shape:
        raise ValueError(
            f"channel has samples for drops {list(samples.shape[1:-4])}, and the network has {list(net.batch_shape)}. "
            "Give each drop its own samples, one drop at a time."
        )
    if num_blocks > len(samples):
        raise ValueError(f"num_blocks is {num_blocks}, but channel holds only {len(samples)} samples.")


def check_channel(channel: Channel, net: Network, num_stations: int | str = "J", name: str = "channel") -> None:
    tail = (num_stations, net.num_cells, net.users_per_cell, net.num_antennas)
    checks.check_tensor(name, channel, tail, net.dtype.to_complex(), net.device)
    checks.broadcast_batch(channel=channel.shape[:-4], network=net.batch_shape)
    checks.check_finite(name, channel)
