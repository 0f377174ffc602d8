"""Random blocks, a few at a time: the drops of a batch one by one, and MMSE estimates drawn without a channel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from mmimo_torch.base.random import RandomStream
from mmimo_torch.efficiency.gram_factors import bartlett
from mmimo_torch.link.combiners.received import Received
from mmimo_torch.link.estimation.estimate import ChannelEstimate, received_of
from mmimo_torch.link.estimation.iid_mmse import OrthogonalMMSE, mmse_statistics
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network, fading_of


def each_drop(net: Network, *per_user: Tensor) -> Iterator[tuple[Any, ...]]:
    """For each leading entry of tensors [..., L, K]: its drop's number, that drop, and its part of each tensor."""
    drops, shape = net.flatten(), per_user[0].shape
    numbers = np.broadcast_to(np.arange(net.batch_shape.numel()).reshape(net.batch_shape), shape[:-2])
    parts = (tensor.reshape(-1, *shape[-2:]) for tensor in per_user)
    for number, *own in zip(numbers.flatten().tolist(), *parts, strict=True):
        yield number, drops[number] if net.batch_shape else net, *own


def station_groups(net: Network) -> list[Stations]:
    """Base stations to work on together: one at a time where each link has a matrix."""
    size = 1 if not fading_of(net).isotropic else max(1, 2**12 // net.gains.shape[-2:].numel())
    return [range(j, min(j + size, net.num_cells)) for j in range(0, net.num_cells, size)]


class EstimateSampler:
    """The MMSE estimates at some base stations of one drop. Drawing the whitened pilots needs no root of any R.

    Under i.i.d. fading, a combiner that is `in_span` of the estimates sees only their Gram matrix. Its triangular
    factor then stands for the antennas, and the cost does not grow with M.
    """

    def __init__(self, links: Links, p: Tensor, tau: Tensor, book: PilotBook, seed: int, in_span: bool) -> None:
        self.links, self.tau, self.seed = links, tau, seed
        self.statistics = mmse_statistics(links, p, book)
        self.first: Received | None = None
        net = links.net
        self.factored = in_span and links.fading.isotropic
        rows = min(net.num_antennas, net.num_pilots) if self.factored else net.num_antennas
        parallel = isinstance(self.statistics, OrthogonalMMSE)
        self.block_size = links.num_stations * rows * (net.num_pilots if parallel else max(p.numel(), net.num_pilots))

    def __call__(self, start: int, count: int) -> tuple[ChannelEstimate, Received]:
        links, sizes = self.links, (self.links.net.num_antennas, self.links.net.num_pilots)
        stream, batch = RandomStream(self.seed, self.tau, "blocks", links.stations, start), (count, links.num_stations)
        white = bartlett(stream, batch, *sizes) if self.factored else stream.normal(*batch, *sizes)
        estimate = self.statistics.estimate(white)
        received = received_of(estimate, self.tau, self.first)
        self.first = self.first or received
        return estimate, received
