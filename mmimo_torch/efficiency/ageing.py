"""The SE of moving users: the mean over the payload's symbols of the SE that the aged estimates give at each."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_instant, is_moving

_MOST_INSTANTS = 10_000
Instants: TypeAlias = Sequence[tuple[float, float]]  # Payload symbols, each with its weight


def over_time(net: Network, work: Callable[[Network], Sequence[Tensor]]) -> list[Tensor]:
    """The mean of each result of `work`, which gets the network at one instant.

    Sampling layers use the same draws at every instant, so their standard errors add up like the SE.
    """
    if not is_moving(net):
        return list(work(net))
    totals: list[Any] = []
    for symbol, weight in instants_of(net):
        parts = [weight * part for part in work(at_instant(net, symbol))]
        totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
    return totals


def instants_of(net: Network) -> Instants:
    """Users at rest need only one."""
    return instants(net) if is_moving(net) else [(0.0, 1.0)]


def check_instants(count: int, net: Network) -> None:
    if count > _MOST_INSTANTS:
        raise ValueError(
            f"With this Doppler and {net.coherence_symbols:,} symbols the SE needs {count:,} instants. The limit is "
            f"{_MOST_INSTANTS:,}. The fastest user's estimate is worthless after about 0.4/doppler symbols, so lower "
            "coherence_symbols to that."
        )


@plain_form
def instants(net: Network) -> Instants:
    """The times to evaluate, with their weights: every symbol of the payload."""
    length = net.coherence_symbols - net.num_pilots
    check_instants(length, net)
    return [(symbol, 1 / length) for symbol in range(1, length + 1)]
