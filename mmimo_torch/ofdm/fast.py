"""The shortcuts of a slot. Each stands in for a plain form of this folder, and is tested against it."""

import math
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shortcuts import SHORTCUTS, Shortcut
from mmimo_torch.link.block_loop import Tile
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links
from mmimo_torch.ofdm.equalizer import Equalizer, equalize
from mmimo_torch.ofdm.estimate import GridEstimate
from mmimo_torch.ofdm.fast_equivalent import has_combs, on_combs, on_typical_elements
from mmimo_torch.ofdm.fast_mmse import fits, mmse_on_weights
from mmimo_torch.ofdm.formulas import summed_equivalent
from mmimo_torch.ofdm.grid import Band, ResourceGrid
from mmimo_torch.ofdm.mmse import pilot_space, posteriors, shares_ports
from mmimo_torch.ofdm.monte_carlo import DrawEstimate, MonteCarloSE, estimates_of, sinr_on
from mmimo_torch.ofdm.multipath import Multipath, basis_of, factors, principal, strongest_terms


def span_of_book(grid: ResourceGrid, paths: Multipath, band: Band, left_out: float) -> Tensor | None:
    """Each port's pilots in each symbol, times the eigenvectors in frequency, if those are fewer than the pilots."""
    frequency, shares = principal(factors(grid, paths, band.subcarriers, 1.0)[1])
    A = frequency[band.pilot_elements % grid.num_subcarriers - band.subcarriers.start][:, shares > left_out / 100]
    symbols = band.pilot_elements // grid.num_subcarriers
    in_symbol, book = symbols.unsqueeze(-1) == symbols.unique(), grid._book(shares).flatten(0, 1)[:, band.pilots]
    if len(book) * in_symbol.shape[-1] * A.shape[-1] > 0.8 * len(symbols):
        return None
    return torch.linalg.qr(torch.einsum("bp,pt,pa->pbta", book, in_symbol.to(A.dtype), A).flatten(1)).Q


def drawn_estimates(layer: MonteCarloSE, tile: Tile) -> DrawEstimate:
    """The whitened pilots are CN(0, I), so no channel need be drawn."""
    net, p, links = tile.net, tile.powers["p"], Links(tile.net, tile.stations)
    bands, parallel = (
        posteriors(layer.grid, layer.paths, links, p, layer.bundle, left_out=1e-5),
        shares_ports(layer.grid, layer.paths),
    )

    def draw(count: int, seed: int) -> ChannelEstimate:
        stream = RandomStream(seed, p, "slots")
        batch = (count, *stream.over(net.batch_shape), links.num_stations)
        white = (stream.normal(*batch, one.B.shape[-1], net.num_antennas).to(one.B.dtype) for one in bands)
        return GridEstimate(
            layer.grid, links, [(one, one.weights(z)) for one, z in zip(bands, white, strict=True)], parallel
        )

    return draw


def _equalized(layer: Equalizer, signal: Tensor, estimate: Any, tau: Tensor, _: None) -> tuple[Tensor, Tensor]:
    ratio, symbols = mmse_on_weights(estimate, tau, signal)
    heard = ratio > torch.finfo(ratio.dtype).tiny ** 0.5
    return symbols, torch.where(heard, torch.where(heard, ratio, 1).reciprocal(), math.inf)


# An eigenvector has no usable gradient, so what is being trained keeps its plain form.
SHORTCUTS.extend(
    [
        Shortcut("a slot's strongest terms", basis_of, strongest_terms, lambda grid, paths, *_: not paths._is_trained),
        Shortcut(
            "a slot's pilots in the span of the book",
            pilot_space,
            span_of_book,
            lambda grid, paths, *_: not paths._is_trained and not grid.book.requires_grad,
        ),
        Shortcut(
            "M-MMSE on a slot's weights",
            equalize,
            _equalized,
            lambda layer, signal, estimate, tau, weights: (
                weights is None
                and fits(layer.combiner, estimate)
                and torch.broadcast_shapes(signal.shape[:-4], estimate._batch_shape[2:]) == estimate._batch_shape[2:]
            ),
        ),
        Shortcut(
            "M-MMSE's SINR on a slot's weights",
            sinr_on,
            lambda grid, combiner, estimate, tau: mmse_on_weights(estimate, tau, None)[0].movedim(-1, 0),
            lambda grid, combiner, estimate, *_: fits(combiner, estimate),
        ),
        Shortcut("a slot's estimates without its channels", estimates_of, drawn_estimates, lambda *_: True),
        Shortcut("a slot's equivalent on combs", summed_equivalent, on_combs, lambda layer, *_: has_combs(layer)),
        Shortcut("a slot's equivalent on typical elements", summed_equivalent, on_typical_elements, lambda *_: True),
    ]
)
