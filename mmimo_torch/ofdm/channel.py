"""The channel of a slot, and what the base stations receive through it."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shapes import Power, Seed
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.network.links import Links, Stations, check_powers
from mmimo_torch.network.network import Network
from mmimo_torch.ofdm.grid import ResourceGrid, check_grid
from mmimo_torch.ofdm.multipath import Multipath, check_paths, factors


class RayleighChannel(nn.Module):
    """Draws the channels of a slot: h[t, f] = Σ_paths √P·exp(−2πi·f·τ)·g(t), with g ~ CN(0, d·R) for each link.

    The gains d and the correlation R between the antennas are the network's. Each g(t) fades as Jakes' model says.
    """

    def __init__(self, grid: ResourceGrid, paths: Multipath) -> None:
        super().__init__()
        self.paths, self.grid = check_paths(grid, paths), grid

    @guarded
    def forward(self, net: Network, num_blocks: int | None = None, *, seed: Seed, stations: Stations = None) -> Tensor:
        """Returns [num_blocks, ..., J, L, K, M, T, F], without the first axis if `num_blocks` is None.

        A block is one slot. `stations` lists the J base stations that listen; all by default.
        """
        grid, links = self.grid, checked_links(self.grid, self.paths, net, stations)
        blocks = () if num_blocks is None else (checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS, 0),)
        antennas = (links.num_stations, *net.gains.shape[-2:], net.num_antennas)
        shape = (*blocks, *net.batch_shape, *antennas, *grid.data_mask.shape)
        checks.check_size("The channel", shape)
        found = factors(grid, self.paths, range(grid.num_subcarriers), 1e-7)
        time, frequency = (x.to(net.device, net.dtype.to_complex()) for x in found)
        stream, terms = RandomStream(seed, net.gains, "channel"), (time.shape[-1], frequency.shape[-1])
        g = links.draw(stream.normal(*terms, *blocks, *stream.over(net.batch_shape), *antennas)).flatten(-3, -2)
        taps = torch.einsum("utq,ql...um->...umtl", time, g)
        return (taps @ frequency.mT).unflatten(-4, antennas[1:3]).expand(shape)


class Signal(nn.Module):
    """What the base stations receive on each element: y = Σ h·x + n, where x is √p·pilot or √τ·symbol."""

    def __init__(self, grid: ResourceGrid) -> None:
        super().__init__()
        self.grid = check_grid(grid)

    @guarded
    def forward(
        self, channel: Tensor, symbols: Tensor, net: Network, pilot_power: Power, payload_power: Power, *, seed: Seed
    ) -> Tensor:
        """From any channel [..., J, L, K, M, T, F] and symbols [..., L, K, data elements] to [..., J, M, T, F]."""
        self.grid._check(net)
        return propagate(
            self.grid,
            channel,
            sent_on(self.grid, symbols, net, *check_powers(net, pilot_power, payload_power)),
            net,
            seed,
        )


def sent_on(grid: ResourceGrid, symbols: Tensor, net: Network, p: Tensor, tau: Tensor) -> Tensor:
    """x [..., L, K, T, F]."""
    checks.check_tensor("symbols", symbols, (*p.shape[-2:], grid.num_data), net.dtype.to_complex(), net.device)
    checks.check_finite("symbols", symbols)
    checks.broadcast_batch(symbols=symbols.shape[:-3], power=p.shape[:-2])
    return grid.fill(safe_sqrt(p).unsqueeze(-1) * grid.sequences(net), safe_sqrt(tau).unsqueeze(-1) * symbols)


def propagate(grid: ResourceGrid, channel: Tensor, sent: Tensor, net: Network, seed: Seed) -> Tensor:
    """Σ h·x + n."""
    check_slot_channel(grid, channel, net)
    batch = checks.broadcast_batch(channel=channel.shape[:-6], symbols=sent.shape[:-4])
    stream, blocks = RandomStream(seed, net.gains, "slot noise"), len(batch) - len(net.batch_shape)
    heard = (channel.shape[-6], *channel.shape[-3:])
    y = math.sqrt(net.noise_power) * stream.normal(*batch[:blocks], *stream.over(batch[blocks:]), *heard)
    h, x = channel.flatten(-5, -4), sent.flatten(-4, -3).unsqueeze(-4).unsqueeze(-3)
    step = how_many(4 * batch.numel() * math.prod(heard), y)  # A few users at a time stay in the cache.
    for some, signals in zip(h.split(step, -4), x.split(step, -4), strict=True):
        y = y + (some * signals).sum(-4)
    checks.check_finite("channel", y)
    return y


def check_slot_channel(grid: ResourceGrid, channel: Tensor, net: Network, num_stations: int | str = "J") -> None:
    grid._check_values("channel", channel)
    tail = (num_stations, *net.gains.shape[-2:], net.num_antennas, *grid.data_mask.shape)
    checks.check_tensor("channel", channel, tail, net.dtype.to_complex(), net.device)
    checks.broadcast_batch(channel=channel.shape[:-6], network=net.batch_shape)


def check_signal(grid: ResourceGrid, signal: Tensor, links: Links) -> None:
    grid._check_values("signal", signal)
    tail = (links.num_stations, links.net.num_antennas, *grid.data_mask.shape)
    checks.check_tensor("signal", signal, tail, links.net.dtype.to_complex(), links.net.device)
    checks.broadcast_batch(signal=signal.shape[:-4], network=links.net.batch_shape)
    checks.check_finite("signal", signal)


def checked_links(grid: ResourceGrid, paths: Multipath, net: Network, stations: Stations = None) -> Links:
    grid._check(net)
    paths._check(grid, net)
    return Links(net, stations)
