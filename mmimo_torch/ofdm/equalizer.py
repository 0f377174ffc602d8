"""The linear equaliser on a grid: the flat one, on each data element."""

from typing import Any

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.link.combiners.combiner import AnyCombiner
from mmimo_torch.link.combiners.zero_forcing import MultiCellZF
from mmimo_torch.link.estimation import ChannelEstimate, on_network
from mmimo_torch.link.receivers import equalizer
from mmimo_torch.link.receivers.silence import marked, ordinary
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import with_pilots
from mmimo_torch.ofdm.channel import check_signal
from mmimo_torch.ofdm.estimate import at_elements, in_chunks, with_batch_rank
from mmimo_torch.ofdm.grid import ResourceGrid, check_grid


class Equalizer(nn.Module):
    """A linear receiver for a slot: it turns the signal into each user's symbols, with their noise variance.

    On each data element it is `mmimo_torch.Equalizer`, so the symbols are unbiased and the variance is 1/SINR.

    Args:
        grid: the slot.
        combiner: a `Combiner`, its name, or a function. It gets an estimate with some data elements on its first axis.
            "m-zf" nulls the ports, and is refused unless all cells share their book and all users their Doppler.
    """

    def __init__(self, grid: ResourceGrid, combiner: str | AnyCombiner = "m-mmse") -> None:
        super().__init__()
        self.grid, self.flat = check_grid(grid), equalizer.Equalizer(combiner)

    @property
    def combiner(self) -> Any:
        return self.flat.combiner

    @guarded
    def forward(
        self, signal: Tensor, estimate: ChannelEstimate, payload_power: Power, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Takes the slot [..., J, M, T, F] and any estimate with the leading axes [T, F].

        Returns the symbols and their noise variance, each [..., J, K, data elements], symbol after symbol. `weights`
        are those of the flat one.
        """
        tau = check_slot_estimate(self.grid, signal, estimate, payload_power)
        symbols, noise = equalize(self, signal, estimate, tau, weights)
        return symbols, marked(noise)


@plain_form
def equalize(
    layer: Equalizer, signal: Tensor, estimate: ChannelEstimate, tau: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    grid, estimate = layer.grid, as_seen_by(layer.combiner, estimate, layer.grid)
    rank = max(signal.ndim - 4, len(estimate._batch_shape) - 2, tau.ndim - 2)

    def on(elements: Tensor) -> list[Tensor]:
        y = with_batch_rank(grid._at(signal, elements).movedim(-1, 0), rank, 2).unsqueeze(-1)
        symbols, noise = layer.flat(y, at_elements(estimate, grid, elements, rank), tau, weights)
        return [symbols.squeeze(-1), ordinary(noise).expand(symbols.shape[:-1])]

    symbols, noise = in_chunks(on, grid._data_elements, estimate, grid)
    return symbols.movedim(0, -1), noise.movedim(0, -1)


def ports_as_pilots(combiner: Any, net: Network, grid: ResourceGrid) -> Network:
    """M-ZF nulls a direction for each of a network's pilots, and on a grid there is one for each port."""
    return with_pilots(net, net.pilots, grid.num_ports) if isinstance(combiner, MultiCellZF) else net


def as_seen_by(combiner: Any, estimate: ChannelEstimate, grid: ResourceGrid) -> ChannelEstimate:
    net = ports_as_pilots(combiner, estimate.network, grid)
    return estimate if net is estimate.network or estimate._is_perfect else on_network(estimate, net)


def check_slot_estimate(grid: ResourceGrid, signal: Tensor, estimate: ChannelEstimate, payload_power: Power) -> Tensor:
    """Returns the checked power."""
    if not isinstance(estimate, ChannelEstimate):
        raise TypeError(
            f"estimate must be a ChannelEstimate with the leading axes [T, F], got {type(estimate).__name__}."
        )
    grid._check(estimate.network)
    leading, shape = estimate._batch_shape, grid.data_mask.shape
    if len(leading) < 2 or any(n not in (1, size) for n, size in zip(leading, shape, strict=False)):
        raise ValueError(
            f"The estimate must have the grid's {list(shape)} as its first axes, got {list(leading)}. "
            "For a channel that ends in them, take channel.movedim((-2, -1), (0, 1))."
        )
    tau = check_power("payload_power", payload_power, estimate.network)
    check_signal(grid, signal, estimate._links)
    checks.broadcast_batch(signal=signal.shape[:-4], estimate=estimate._batch_shape[2:], power=tau.shape[:-2])
    return tau
