"""The SE of moving users: the mean over the payload's symbols of the SE that the aged estimates give at each."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_instant

Instants: TypeAlias = Sequence[tuple[float, float]]  # Payload symbols, each with its weight


def over_time(net: Network, work: Callable[[Network], Sequence[Tensor]]) -> list[Tensor]:
    """The mean of each result of `work`, which gets the network at one instant.

    Sampling layers use the same draws at every instant, so their standard errors add up like the SE.
    """
    if net.doppler is None:
        return list(work(net))
    totals: list[Any] = []
    for symbol, weight in instants(net):
        parts = [weight * part for part in work(at_instant(net, symbol))]
        totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
    return totals


def instants_of(net: Network) -> Instants:
    """Users at rest need only one."""
    return [(0.0, 1.0)] if net.doppler is None else instants(net)


@plain_form
def instants(net: Network) -> Instants:
    """The times to evaluate, with their weights: every symbol of the payload."""
    length = net.coherence_symbols - net.num_pilots
    return [(symbol, 1 / length) for symbol in range(1, length + 1)]
