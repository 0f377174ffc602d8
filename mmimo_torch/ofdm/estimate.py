"""An estimate on a grid. It is held as a few weights for each link, and written out only for the elements at work."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.gradients import Lazy, lazy
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns
from mmimo_torch.base.shapes import PerLink
from mmimo_torch.base.tensors import as_matrix, moved_like, safe_sqrt
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links, matrix_entries
from mmimo_torch.network.network import Network
from mmimo_torch.ofdm.grid import Band, ResourceGrid


class Interpolator(Protocol):
    """From a band's pilots to its elements, for links of gain 1. It does not depend on the fading of a slot."""

    band: Band
    is_shared: bool  # All users have the same functions, so it takes the weights of any of them.

    def channels(self, weights: Tensor, elements: Tensor) -> Tensor:
        """ĥ [n, ..., J, U, M], from the weights [..., J, U, r, M] of a slot."""

    def errors(self, elements: Tensor) -> Tensor:
        """c [..., J, U, n], or under correlation C [..., J, U, n, M, M]."""


class GridEstimate(ChannelEstimate, Lazy):
    """A `ChannelEstimate` with the leading axes [T, F], followed by those of the signal."""

    def __init__(
        self, grid: ResourceGrid, links: Links, bands: Sequence[tuple[Interpolator, Tensor]], parallel: bool
    ) -> None:
        """Takes each band's weights. With `parallel`, the estimates on a port are parallel in each element."""
        self._grid, self._links, self._bands, self._parallel = grid, links, bands, parallel
        self._pilot_signals = None if parallel else _no_direction

    def _at(self, elements: Tensor) -> ChannelEstimate:
        """The flat estimate of the elements t·F + f, which lie on its first axis."""
        flat = ChannelEstimate(self._links, self._channels_at(elements), self._errors_at(elements))
        flat._pilot_signals = self._pilot_signals
        if (posterior := self._posterior) is not None:
            flat._posterior = lambda: at_elements(posterior(), self._grid, elements)
        return flat

    def _channels_at(self, elements: Tensor) -> Tensor:
        unit = self._by_band(elements, lambda one, weights, some: one.channels(weights, some))
        return moved_like(unit, self._links.gains) * safe_sqrt(self._links.gains).unsqueeze(-1)

    def _errors_at(self, elements: Tensor) -> Tensor:
        rank, gains = 0 if self._has_white_errors else 2, self._links.gains
        unit = self._by_band(elements, lambda one, _, some: one.errors(some).movedim(-1 - rank, 0))
        unit = with_batch_rank(moved_like(unit, gains), len(self._batch_shape) - 2, 2 + rank)
        return unit * (as_matrix(gains) if rank else gains)

    def _by_band(self, elements: Tensor, function: Callable[[Interpolator, Tensor, Tensor], Tensor]) -> Tensor:
        """Values [n, ...], each from its own band."""
        if len(self._bands) == 1:
            return function(*self._bands[0], elements)
        carriers, found, places = elements % self._grid.num_subcarriers, [], []
        for one, weights in self._bands:
            inside = ((carriers >= one.band.subcarriers.start) & (carriers < one.band.subcarriers.stop)).nonzero()[:, 0]
            if len(inside):
                found.append(function(one, weights, elements[inside]))
                places.append(inside)
        return found[0] if len(found) == 1 else in_order(found, places)

    def _everywhere(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """[T, F, ...] of a function of some elements."""
        every = torch.arange(self._grid.data_mask.numel(), device="cpu")
        (found,) = in_chunks(lambda some: [function(some)], every, self, self._grid)
        return found.unflatten(0, self._grid.data_mask.shape)

    @lazy
    def _channels(self) -> Tensor:
        checks.check_size(
            "The estimate", (*self._batch_shape, *self._links.gains.shape[-2:], self.network.num_antennas)
        )
        return self._everywhere(self._channels_at)

    @lazy
    def _given_errors(self) -> Tensor:
        checks.check_size(
            "The error covariance", (*self._batch_shape, self._links.num_stations, matrix_entries(self.network))
        )
        return self._everywhere(self._errors_at)

    @property
    @guarded
    def served_channels(self) -> Tensor:
        """Only a few elements' estimates of the other users are held at a time."""
        if not all(one.is_shared for one, _ in self._bands):
            return self._everywhere(
                lambda some: ChannelEstimate(self._links, self._channels_at(some), self._links.gains).served_channels
            )
        links = self._links

        def of_band(one: Interpolator, weights: Tensor, elements: Tensor) -> Tensor:
            own = columns(weights.flatten(-2).mT, links.served).mT.unflatten(-1, weights.shape[-2:])
            return one.channels(own, elements)

        unit = self._by_band(torch.arange(self._grid.data_mask.numel(), device="cpu"), of_band).mT
        h = moved_like(unit, links.gains) * safe_sqrt(links.own(links.gains)).unsqueeze(-2)
        return links.service.masked(h).unflatten(0, self._grid.data_mask.shape)

    def _errors_alone(self, elements: Tensor) -> ChannelEstimate:
        return ChannelEstimate(self._links, self._links.gains, self._errors_at(elements))

    @property
    @guarded
    def error_variance(self) -> PerLink:
        return self._everywhere(lambda some: self._errors_alone(some).error_variance)

    @guarded
    def error_sum(self, weights: PerLink) -> Tensor:
        """Under correlation it holds the matrices of only a few elements at a time."""
        if self._has_white_errors or weights.ndim > len(self._batch_shape) + 1:
            return super().error_sum(weights)
        return self._everywhere(lambda some: self._errors_alone(some).error_sum(weights))

    @property
    def _batch_shape(self) -> torch.Size:
        return torch.Size((*self._grid.data_mask.shape, *self._bands[0][1].shape[:-4]))

    @property
    def _has_white_errors(self) -> bool:
        return self._links.fading.white

    def _in_float64(self) -> ChannelEstimate:
        return self._on_network(self.network.to(torch.float64))

    def _on_network(self, net: Network) -> ChannelEstimate:
        return GridEstimate(self._grid, Links(net, self._links.stations), self._bands, self._parallel)


def _no_direction() -> Tensor:
    raise ValueError(
        "M-ZF and LP-ZF null one direction for each port, and there is none where cells have books of their own, or "
        'users a Doppler of their own. Use "m-mmse" or "zf".'
    )


def with_batch_rank(values: Tensor, batch_rank: int, rank: int) -> Tensor:
    """[n, ...] with axes of length 1 after n, so that this many lie between it and the last `rank`."""
    return values.reshape(len(values), *[1] * (batch_rank + rank + 1 - values.ndim), *values.shape[1:])


def in_order(parts: Sequence[Tensor], places: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts)).index_select(0, torch.cat(list(places)).argsort().to(parts[0].device))


def at_elements(
    estimate: ChannelEstimate, grid: ResourceGrid, elements: Tensor, batch_rank: int = 0
) -> ChannelEstimate:
    """The flat estimate [n, ...] of some elements, out of any estimate with the leading axes [T, F]."""
    if isinstance(estimate, GridEstimate) and batch_rank <= len(estimate._batch_shape) - 2:
        return estimate._at(elements)
    if isinstance(estimate, GridEstimate):
        flat = estimate._at(elements)
        channels, errors = flat._channels, flat._given_errors
    else:
        channels, errors = estimate.channels.flatten(-3, -2), estimate._errors_of_links()
        errors = errors.reshape(
            (1,) * (channels.ndim - errors.ndim + (1 if errors.is_complex() else -1)) + errors.shape
        )
        t, f = elements // grid.num_subcarriers, elements % grid.num_subcarriers
        # An axis of length 1 stands for all symbols, or all subcarriers.
        channels, errors = (
            x.flatten(0, 1).index_select(0, (t % len(x) * x.shape[1] + f % x.shape[1]).to(x.device))
            for x in (channels, errors)
        )
    rank = 4 if errors.is_complex() else 2
    flat = estimate._with(
        estimate.network, with_batch_rank(channels, batch_rank, 3), with_batch_rank(errors, batch_rank, rank)
    )
    if (posterior := estimate._posterior) is not None:
        flat._posterior = lambda: at_elements(posterior(), grid, elements, batch_rank)
    return flat


def in_chunks(
    function: Callable[[Tensor], Sequence[Tensor]], elements: Tensor, estimate: ChannelEstimate, grid: ResourceGrid
) -> list[Tensor]:
    """Tensors [n, ...] of a function of some elements. A chunk has neighbouring subcarriers, which share a band."""
    net, links = estimate.network, estimate._links
    entries = (net.gains.shape[-2:].numel() + net.num_antennas) * net.num_antennas + matrix_entries(net)
    step = how_many(estimate._batch_shape[2:].numel() * links.num_stations * entries, net.gains)
    if step >= len(elements):
        return list(function(elements))
    places = (elements % grid.num_subcarriers).argsort(stable=True).split(step)
    return [in_order(parts, places) for parts in zip(*(function(elements[some]) for some in places), strict=True)]
