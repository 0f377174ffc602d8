"""The shortcuts of a slot. Each stands in for a plain form of this folder, and is tested against it."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, eigh
from mmimo_torch.base.products import columns, outer_products
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shortcuts import SHORTCUTS, Shortcut
from mmimo_torch.base.tensors import as_complex, as_matrix, as_real, safe_divide, safe_sqrt
from mmimo_torch.link.block_loop import Tile
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links
from mmimo_torch.network.views import has_iid_cells
from mmimo_torch.ofdm.equalizer import Equalizer, equalize
from mmimo_torch.ofdm.estimate import GridEstimate, in_order, with_batch_rank
from mmimo_torch.ofdm.fast_equivalent import has_combs, on_combs, on_typical_elements
from mmimo_torch.ofdm.formulas import summed_equivalent
from mmimo_torch.ofdm.grid import Band, ResourceGrid
from mmimo_torch.ofdm.mmse import Accuracy, Posterior, pilot_space, posteriors, shares_ports
from mmimo_torch.ofdm.monte_carlo import DrawEstimate, MonteCarloSE, estimates_of, sinr_on
from mmimo_torch.ofdm.multipath import Basis, Multipath, basis_of, factors


def strongest_terms(grid: ResourceGrid, paths: Multipath, subcarriers: range, left_out: float) -> Basis:
    """The eigenvectors of K, down to this share of its power. They are products of those in time and in frequency."""
    (time, in_time), (frequency, in_frequency) = map(_principal, factors(grid, paths, subcarriers, left_out / 100))
    shares, order = (in_time.amax(0).unsqueeze(-1) * in_frequency).flatten().sort(stable=True)
    kept = order[shares.cumsum(0) > left_out].flip(0)
    pairs = time[..., kept // len(in_frequency)], frequency[:, kept % len(in_frequency)]
    return Basis(*pairs, subcarriers.start, grid.num_subcarriers)


def _principal(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal columns with the same A·Aᴴ, and their shares of the power. Each has a fixed phase."""
    values, vectors = eigh(factor.mH @ factor)
    turned = factor @ vectors
    return turned * turned[..., :1, :].sgn().conj().where(turned[..., :1, :] != 0, 1), values.clamp_min(
        0
    ) / factor.shape[-2]


def span_of_book(grid: ResourceGrid, paths: Multipath, band: Band, left_out: float) -> Tensor | None:
    """Each port's pilots in each symbol, times the eigenvectors in frequency, if those are fewer than the pilots."""
    frequency, shares = _principal(factors(grid, paths, band.subcarriers, 1.0)[1])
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


def mmse_on_weights(estimate: GridEstimate, tau: Tensor, signal: Tensor | None) -> list[Tensor]:
    """M-MMSE's SINR [n, ..., J, K] and its unbiased symbols, without an estimate for each link and element.

    With S = Σ τ·(ĥĥᴴ + C) + σ²I and μ = τ·ĥᴴS⁻¹ĥ, the SINR is μ/(1 − μ), and the symbol is √τ·ĥᴴS⁻¹y/μ.
    """
    links, grid, net = estimate._links, estimate._grid, estimate.network
    elements = grid._data_elements
    carriers, found, places = elements % grid.num_subcarriers, [], []
    snr = links.snr(tau)
    wide = torch.complex128 if Accuracy.of(snr * net.num_antennas / 16).dtype == torch.complex128 else None
    for one, weights in cast(Sequence[tuple[Posterior, Tensor]], estimate._bands):
        inside = ((carriers >= one.band.subcarriers.start) & (carriers < one.band.subcarriers.stop)).nonzero()[:, 0]
        g = weights.to(wide or net.dtype.to_complex()) * as_matrix(safe_sqrt(snr))
        own, outer_sum = columns(g.flatten(-2).mT, links.served).mT.unflatten(-1, g.shape[-2:]), _outer_sums(g)
        per_element = g.shape[:-3].numel() * net.num_antennas * (net.num_antennas + g.shape[-3] * (outer_sum is None))
        for some in inside.split(how_many(2 * per_element, g)) if len(inside) else ():
            A = one.basis.at(elements[some]).squeeze(0).to(g.dtype)
            known = outer_products(torch.einsum("na,...uam->n...mu", A, g)) if outer_sum is None else outer_sum(A)
            noise = 1 + (snr.unsqueeze(-1) * one.errors(elements[some])).sum(-2).movedim(-1, 0).unsqueeze(-1)
            S = add_to_diagonal(known, with_batch_rank(noise, g.ndim - 4, 2).to(g.dtype.to_real()))
            sides = torch.einsum("na,...kam->n...km", A, own)
            if signal is not None:
                y = grid._at(signal, elements[some]).movedim(-1, 0).unsqueeze(-2) / math.sqrt(net.noise_power)
                sides = torch.cat([sides, with_batch_rank(y, g.ndim - 4, 3).expand(*sides.shape[:-2], -1, -1)], -2)
            root = cholesky(S, "The covariance of the payload", "Check the units of the signal and the powers.")
            white = torch.linalg.solve_triangular(root, sides.mT, upper=False).mT
            h = white.narrow(-2, 0, net.users_per_cell)
            mu = as_real(h).square().sum(-1)
            parts = [(mu / (1 - mu).clamp_min(1e-15)).to(net.dtype)]
            if signal is not None:
                matched = torch.linalg.vecdot(h, white.narrow(-2, net.users_per_cell, 1))
                parts.append(safe_divide(matched, mu * (mu > torch.finfo(net.dtype).tiny ** 0.5)).to(signal.dtype))
            found.append(parts)
            places.append(some)
    return [in_order(parts, places) for parts in zip(*found, strict=True)]


def _outer_sums(g: Tensor) -> Any:
    """A function from A [n, r] to Σ_u ĥĥᴴ [n, ..., J, M, M], for ĥ = A·g. None where that would not pay.

    The sum is Σ_ab A_a·A_b*·G_ab with G_ab = Σ_u g_a·g_bᴴ. Both factors are Hermitian in a and b, so it is one real
    product: of Re + Im of the first, and G_ab·(1 + i)/2 + G_ba·(1 − i)/2.
    """
    users, rank, size = g.shape[-3:]
    if rank**2 > 3 * users:
        return None
    flat = g.flatten(-2)
    G = (flat.mH @ flat).unflatten(-1, (rank, size)).unflatten(-3, (rank, size)).movedim((-2, -4), (0, 1))
    G = as_real(
        torch.lerp(G.transpose(0, 1), G, torch.tensor(0.5 + 0.5j, dtype=g.dtype, device=g.device))
        .flatten(2)
        .flatten(0, 1)
    )

    def outer_sum(A: Tensor) -> Tensor:
        pairs = (A.unsqueeze(-1) * A.conj().unsqueeze(-2)).flatten(-2)
        return as_complex((pairs.real + pairs.imag) @ G).reshape(len(A), *g.shape[:-3], size, size).mT

    return outer_sum


def _fits_weights(combiner: Any, estimate: ChannelEstimate) -> bool:
    if type(estimate) is not GridEstimate or our_name(combiner) != "m-mmse" or not has_iid_cells(estimate.network):
        return False
    return all(type(one) is Posterior and len(one.basis.time) == 1 for one, _ in estimate._bands)


def _equalized(layer: Equalizer, signal: Tensor, estimate: Any, tau: Tensor, _: None) -> tuple[Tensor, Tensor]:
    ratio, symbols = (x.movedim(0, -1) for x in mmse_on_weights(estimate, tau, signal))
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
                and _fits_weights(layer.combiner, estimate)
                and torch.broadcast_shapes(signal.shape[:-4], estimate._batch_shape[2:]) == estimate._batch_shape[2:]
            ),
        ),
        Shortcut(
            "its SINR on those weights",
            sinr_on,
            lambda grid, combiner, estimate, tau: mmse_on_weights(estimate, tau, None)[0],
            lambda grid, combiner, estimate, *_: _fits_weights(combiner, estimate),
        ),
        Shortcut("slots without the channels", estimates_of, drawn_estimates, lambda *_: True),
        Shortcut("a slot's equivalent on combs", summed_equivalent, on_combs, lambda layer, *_: has_combs(layer)),
        Shortcut("a slot's equivalent on typical elements", summed_equivalent, on_typical_elements, lambda *_: True),
    ]
)
