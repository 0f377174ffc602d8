"""Random blocks, a few at a time: the drops of a batch one by one, and MMSE estimates drawn without a channel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from mmimo_torch.base.random import RandomStream
from mmimo_torch.link.estimate import ChannelEstimate, received_of
from mmimo_torch.link.links import Links
from mmimo_torch.link.mmse import mmse_statistics
from mmimo_torch.link.received import Received
from mmimo_torch.network.network import Network


def each_drop(net: Network, *per_user: Tensor) -> Iterator[tuple[Any, ...]]:
    """For each entry of the leading axes of tensors [..., L, K]: its drop, then its part of each tensor."""
    drops, shape = net.flatten(), per_user[0].shape
    numbers = np.broadcast_to(np.arange(net.batch_shape.numel()).reshape(net.batch_shape), shape[:-2])
    parts = (tensor.reshape(-1, *shape[-2:]) for tensor in per_user)
    for number, *own in zip(numbers.flatten().tolist(), *parts, strict=True):
        yield drops[number] if net.batch_shape else net, *own


class EstimateSampler:
    """The MMSE estimates at some base stations of one drop. Drawing the whitened pilots needs no root of any R."""

    def __init__(self, links: Links, p: Tensor, tau: Tensor, seed: int) -> None:
        self.links, self.tau, self.seed = links, tau, seed
        self.statistics = mmse_statistics(links, p)
        self.first: Received | None = None
        net = links.net
        self.block_size = links.num_stations * net.num_antennas * max(p.numel(), net.num_pilots)

    def __call__(self, start: int, count: int) -> tuple[ChannelEstimate, Received]:
        links, net = self.links, self.links.net
        stream = RandomStream(self.seed, self.tau, "blocks", links.stations, start)
        estimate = self.statistics.estimate(stream.normal(count, links.num_stations, net.num_antennas, net.num_pilots))
        received = received_of(estimate, self.tau, self.first)
        self.first = self.first or received
        return estimate, received
