"""M-MMSE on the weights of a slot, without an estimate for each link and element.

With S = Σ τ·(ĥĥᴴ + C) + σ²I and μ = τ·ĥᴴS⁻¹ĥ, the SINR is μ/(1 − μ), and the unbiased symbol is √τ·ĥᴴS⁻¹y/μ. A
subcarrier's channel is a sum of a few functions of time, so all its symbols share the costly sum over the users.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import add_to_diagonal, cholesky
from mmimo_torch.base.products import columns
from mmimo_torch.base.tensors import as_matrix, as_real, dense, safe_divide, safe_sqrt
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.views import has_iid_cells
from mmimo_torch.ofdm.estimate import GridEstimate
from mmimo_torch.ofdm.mmse import Accuracy, Posterior
from mmimo_torch.ofdm.multipath import Basis

# From a few rows of `Basis.frequency` to the conjugate of Σ τ·ĥ_q·ĥ_q′ᴴ for each pair of functions, [..., f, Q², M²]
Sums: TypeAlias = Callable[[Tensor], Tensor]


def fits(combiner: Any, estimate: ChannelEstimate) -> bool:
    if type(estimate) is not GridEstimate or our_name(combiner) != "m-mmse" or not has_iid_cells(estimate.network):
        return False
    return all(type(one) is Posterior and len(one.basis.time) == 1 for one, _ in estimate._bands)


def mmse_on_weights(estimate: GridEstimate, tau: Tensor, signal: Tensor | None) -> list[Tensor]:
    """The SINR, and for a signal the symbols, each [..., J, K, data elements]."""
    grid, net, snr = estimate._grid, estimate.network, estimate._links.snr(tau)
    dtype = Accuracy.of(snr * net.num_antennas / 16).dtype  # 1 − μ cancels by the array gain too.
    symbols = grid.data_mask.any(-1).nonzero()[:, 0]
    y = (
        None
        if signal is None
        else signal.index_select(-2, symbols.to(net.device)).transpose(-3, -1).to(dtype) / math.sqrt(net.noise_power)
    )
    found = []
    for one, weights in cast(Sequence[tuple[Posterior, Tensor]], estimate._bands):
        g = weights.to(dtype) * as_matrix(safe_sqrt(snr))
        found += _on_band(
            one, g, snr, symbols, None if y is None else y.narrow(-3, one.basis.first, len(one.band.subcarriers))
        )
    data = grid.data_mask[symbols].flatten().nonzero()[:, 0].to(net.device)
    mu, *matched = (
        torch.cat(parts, -3).transpose(-3, -1).flatten(-2).index_select(-1, data) for parts in zip(*found, strict=True)
    )
    heard = mu * (mu > torch.finfo(net.dtype).tiny ** 0.5)
    return [
        (mu / (1 - mu).clamp_min(1e-15)).to(net.dtype),
        *(safe_divide(x, heard).to(net.dtype.to_complex()) for x in matched),
    ]


def _on_band(one: Posterior, g: Tensor, snr: Tensor, symbols: Tensor, y: Tensor | None) -> list[list[Tensor]]:
    """μ and √τ·ĥᴴS⁻¹y, [..., J, f, t, K] for a few subcarriers at a time. Takes √τ·ĝ, and y [..., J, f, t, M]."""
    basis, size, served = one.basis.to(g.device, g.dtype), g.shape[-1], one.links.served
    time = basis.time.squeeze(0).index_select(0, symbols.to(g.device))  # [t, Q]
    A = time.index_select(-1, basis.functions) * basis.frequency.unsqueeze(-2)  # [f, t, r]
    pairs = (time.conj().unsqueeze(-1) * time.unsqueeze(-2)).flatten(-2)
    noise = _noise(one, snr, A).to(g.dtype.to_real())
    own = columns(g.flatten(-2).mT, served).unflatten(-2, g.shape[-2:]).mT.flatten(-2)  # [..., r, K·M]
    sums = (_from_pairs if 4 * g.shape[-2] ** 2 < time.shape[-1] ** 2 * g.shape[-3] else _from_users)(basis, g)
    step, found = how_many(10 * g.shape[:-3].numel() * size**2 * len(time), g), []
    for first in range(0, len(A), step):
        some = slice(first, first + step)
        S = (pairs @ sums(basis.frequency[some])).unflatten(-1, (size, size)).mT
        S = add_to_diagonal(S, noise[..., some, :, None])
        root = cholesky(S, "S", "Check the units of the signal.", upper=True)
        sides = (A[some].flatten(0, 1) @ own).unflatten(-1, (-1, size)).unflatten(-3, (-1, len(time)))
        if y is not None:
            sides = torch.cat([sides, y[..., some, :, None, :].expand(*sides.shape[:-2], -1, -1)], -2)
        white = torch.linalg.solve_triangular(root.mH, sides.mT, upper=False).mT
        users, *heard = white.split(served.shape[-1], -2)
        found.append([as_real(users).square().sum(-1), *(torch.linalg.vecdot(users, x) for x in heard)])
    return found


def _from_users(basis: Basis, g: Tensor) -> Sums:
    """Takes each user's channel to the subcarriers first."""
    weights, size = dense(g.movedim(-3, -1)).flatten(-2), g.shape[-1]
    of_function = basis.functions == torch.arange(basis.time.shape[-1], device=g.device).unsqueeze(-1)

    def sums(frequency: Tensor) -> Tensor:
        A = frequency.unsqueeze(-2) * of_function
        h = (A.flatten(0, 1) @ weights).unflatten(-1, (size, -1)).unflatten(-3, A.shape[:2])
        return _products(h).flatten(-2).flatten(-3, -2)

    return sums


def _from_pairs(basis: Basis, g: Tensor) -> Sums:
    """Sums over the users first, for each pair of weights. That is less work while the weights are few."""
    counts = basis.counts
    G = _products(dense(g.movedim(-3, -1))).flatten(-2)
    blocks = [block.flatten(-3, -2) for rows in G.split(counts, -3) for block in rows.split(counts, -2)]

    def sums(frequency: Tensor) -> Tensor:
        pairs = frequency.conj().unsqueeze(-1) * frequency.unsqueeze(-2)
        parts = (block.flatten(-2) for rows in pairs.split(counts, -2) for block in rows.split(counts, -1))
        return torch.stack([some @ block for some, block in zip(parts, blocks, strict=True)], -2)

    return sums


def _products(h: Tensor) -> Tensor:
    """The conjugates of h_a·h_bᴴ, [..., a, b, M, M], from [..., a, M, U].

    The real matrix Re(h·(1 + i)·hᴴ) takes half the work, and holds all of the Hermitian h·hᴴ.
    """
    shape, h = h.shape[-3:-1], h.flatten(-3, -2)
    G = (as_real(h * (0.5 + 0.5j)) @ as_real(h).mT).unflatten(-1, shape).unflatten(-3, shape)
    G, mirrored = G.transpose(-3, -2), G.movedim((-2, -4, -1), (-4, -3, -2))
    return torch.complex(G + mirrored, G - mirrored)


def _noise(one: Posterior, snr: Tensor, A: Tensor) -> Tensor:
    """1 + Σ τ·c/σ² [..., J, f, t]. The users share A, so their Cov ĝ are summed first."""
    snr, A = snr.to(one.B.dtype.to_real()), A.to(one.B.dtype)
    explained = (torch.einsum("fta,...ab->...ftb", A, one.summed_known(snr)) * A.conj()).real.sum(-1)
    return 1 + (as_matrix(snr.sum(-1)) - explained).clamp_min(0)
