"""The fading channel and the signals that the base stations receive.

An integer `seed` gives the same draw on each call, and a `torch.Generator` a new one. The three layers derive
unrelated streams from it, so they can share one.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import RandomStream, cpu_generator
from mmimo_torch.base.shapes import Channel, Power, Samples, Seed
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.powers import check_power


class RayleighChannel(nn.Module):
    """Draws h_jlk ~ CN(0, d_jlk·R_jlk), where R = I unless the network has correlation."""

    @guarded
    def forward(self, net: Network, num_blocks: int | None = None, *, seed: Seed, stations: Stations = None) -> Channel:
        """Returns [num_blocks, ..., J, L, K, M], without the first axis if `num_blocks` is None.

        `stations` lists the J base stations that listen; all L by default.
        """
        check_network(net)
        links = Links(net, stations)
        blocks = () if num_blocks is None else (checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS, 0),)
        gains = links.select(net.gains, -3)
        shape = (*blocks, *net.batch_shape, *gains.shape[-3:], net.num_antennas)
        checks.check_size("The channel", shape)
        white = RandomStream(seed, net.gains, "channel").normal(*shape)
        fading = links.fading.colour(white, net.gains.shape[-3:], links.select)
        return fading * safe_sqrt(gains).unsqueeze(-1)


class PilotSignal(nn.Module):
    """Y_j = Σ √p·h·v_bᵀ + N, the paper's (2).

    Args:
        pilot_book: "dft" for v_b[t] = exp(−2πi·b·t/B), "identity", a book [B, B] with one sequence a column, or a
            sequence for each user [L, K, B]. Each has squared norm B. A `Parameter` is trained, and scaled to that.
    """

    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = PilotBook(pilot_book)

    @guarded
    def forward(self, channel: Channel, net: Network, pilot_power: Power, *, seed: Seed) -> Samples:
        """Takes any channel [..., J, L, K, M]. Returns [..., J, M, B]."""
        power = check_power("pilot_power", pilot_power, net)
        sequences = self.pilot_book.sequences(net)
        return _receive(channel, sequences, power, net, RandomStream(seed, net.gains, "pilot noise"))


class PayloadSignal(nn.Module):
    """y_j = Σ √τ·h·x + n, for each payload symbol."""

    @guarded
    def forward(self, channel: Channel, symbols: Tensor, net: Network, payload_power: Power, *, seed: Seed) -> Samples:
        """Takes any channel [..., J, L, K, M] and unit-energy symbols [..., L, K, T]. Returns [..., J, M, T]."""
        power = check_power("payload_power", payload_power, net)
        checks.check_tensor("symbols", symbols, (*power.shape[-2:], "T"), net.dtype.to_complex(), net.device)
        checks.check_finite("symbols", symbols)
        return _receive(channel, symbols, power, net, RandomStream(seed, net.gains, "payload noise"))


ChannelModel: TypeAlias = Callable[..., Channel] | Tensor


def draw_channel(
    model: ChannelModel, net: Network, num_blocks: int, seed: int, stations: Stations, start: int | None = None
) -> Channel:
    """[num_blocks, ..., J, L, K, M] from a layer, or out of samples: from `start` on, or else a random choice."""
    links = Links(net, stations)
    if isinstance(model, Tensor):
        check_samples(model, net, num_blocks)
        if start is None:
            order = torch.randperm(len(model), generator=cpu_generator(seed, "samples"), device="cpu")
            channel = links.select(model, -4)[order[:num_blocks]].to(net.device)
        else:
            channel = links.select(model[start : start + num_blocks], -4).to(net.device)
    else:
        channel = model(net, num_blocks, seed=seed, stations=stations)
    check_channel(channel, net, links.num_stations)
    if channel.ndim < 5 or len(channel) != num_blocks:
        raise ValueError(f"The channel must have its {num_blocks} blocks first, got shape {list(channel.shape)}.")
    # Samples without the network's leading axes serve every drop.
    return channel.reshape(num_blocks, *[1] * (len(net.batch_shape) + 5 - channel.ndim), *channel.shape[1:])


def samples_by_drop(samples: Tensor, net: Network, num_blocks: int) -> Tensor:
    """[num_blocks, drops, L, L, K, M]."""
    check_samples(samples, net, num_blocks)
    blocks = samples[:num_blocks].movedim(0, -5)
    return blocks.expand(*net.batch_shape, *blocks.shape[-5:]).reshape(-1, *blocks.shape[-5:]).movedim(1, 0)


def check_samples(samples: Tensor, net: Network, num_blocks: int) -> None:
    tail = (net.num_cells, net.num_cells, net.users_per_cell, net.num_antennas)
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


def _receive(channel: Channel, sent: Tensor, power: Tensor, net: Network, stream: RandomStream) -> Samples:
    check_channel(channel, net)
    batch = checks.broadcast_batch(channel=channel.shape[:-4], symbols=sent.shape[:-3], power=power.shape[:-2])
    checks.check_size("The received signal", (*batch, channel.shape[-4], net.num_antennas, sent.shape[-1]))
    clean = torch.einsum("...jlkm,...lkt->...jmt", channel, sent * safe_sqrt(power).unsqueeze(-1))
    return torch.add(clean, stream.normal(*clean.shape), alpha=math.sqrt(net.noise_power))
