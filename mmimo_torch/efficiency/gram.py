"""Blocks of i.i.d. fading without antennas: the SINR depends only on the Gram matrix of the pilot directions.

The loads here have their served directions last (`Loads.own_last`), and shape [drops, L, ...]. Draws have shape
[blocks, 1, L, ...]: independent across blocks and base stations, and common to the drops.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mmimo_torch._linalg import add_to_diagonal, diagonal, inverse_weights, try_cholesky
from mmimo_torch._numerics import needs_gradient, squared, tail, take, with_gradient_of
from mmimo_torch._random import Source
from mmimo_torch.link.scene import Scene, rescaled
from mmimo_torch.link.statistics import Loads


def bartlett(source: Source, batch: tuple[int, ...], num_antennas: int, size: int) -> Tensor:
    """R [*batch, min(M, size), size], upper triangular, with RᴴR distributed as UᴴU for U ~ CN(0, 1) [M, size]."""
    count, rank = torch.Size(batch).numel(), min(num_antennas, size)
    if rank == size:
        # Normal draws are the main cost, and each square of them fills two triangles.
        square = source.normal((count + 1) // 2, size, size)
        factor = torch.cat([square, square.narrow(0, 0, count // 2).mT]).triu_(1)
    else:
        factor = source.normal(count, rank, size).triu_(1)
    freedom = num_antennas - torch.arange(rank, device=source.device)
    diagonal(factor).add_(source.gamma(freedom.expand(count, rank)).sqrt())
    return factor.unflatten(0, batch)


def block_rates(combiner: str, loads: Loads, num_antennas: int, num_blocks: int, source: Source) -> Tensor:
    """ln(1 + SINR) [blocks, drops, L, K]. For M-MMSE only the sum over blocks has the right gradient."""
    num_pilots = loads.weights.shape[-1]
    batch = (num_blocks, 1, loads.weights.shape[-2])
    if combiner == "m-mmse":
        return _mmse_rates(bartlett(source, batch, num_antennas, num_pilots), loads)

    # These combiners need the Gram matrix of the served directions alone.
    foreign = max(0, num_pilots - loads.index.shape[-1])
    near = replace(loads, weights=tail(loads.weights, foreign), index=loads.index - foreign)
    floor: Tensor | float = 1.0
    if combiner == "m-zf":
        num_antennas -= foreign  # Nulling a direction costs one antenna.
    else:
        # Each other direction is independent of g, and adds its load times ‖g‖² times Exp(1).
        floor = 1 + (loads.weights.narrow(-1, 0, foreign) * source.exponential(*batch, foreign)).sum(-1, keepdim=True)
    scene = Scene(bartlett(source, batch, num_antennas, num_pilots - foreign), near)
    return torch.log1p(scene.sinr(rescaled(scene.vectors(combiner)), floor)[0])


def _mmse_rates(factor: Tensor, loads: Loads) -> Tensor:
    signal, contamination = loads.signal.detach(), loads.contamination.detach()
    differentiate = needs_gradient(loads.weights)
    with torch.no_grad():
        if not differentiate and (output := _output_from_pivots(factor, loads)) is not None:
            return torch.log1p(signal * output / (1 + contamination * output))
        scene = Scene(factor, replace(loads, weights=loads.weights.detach()))
        own, leaks, noise = scene.powers(rescaled(scene.vectors("m-mmse")))
        gain = squared(own)
        rest = ((leaks * loads.weights.unsqueeze(-1)).sum(-2) + noise) / gain + contamination
        rates = torch.log1p(signal / rest)
    if not differentiate:
        return rates

    # The combiner maximises the SINR, so its own change has no first-order effect. Summing the slopes over the
    # blocks right here leaves nothing of a block to keep for the backward pass.
    by_signal = (rest + signal).reciprocal()
    by_rest = -signal / rest * by_signal
    by_weights = (leaks * (by_rest / gain).unsqueeze(-2)).mean(0)
    tangent = by_signal.mean(0) * loads.signal + by_rest.mean(0) * loads.contamination
    return with_gradient_of(rates, tangent + (by_weights * loads.weights.unsqueeze(-1)).sum(-2))


def _output_from_pivots(factor: Tensor, loads: Loads) -> Tensor | None:
    """Z = 1/[H⁻¹]_bb − 1/a_b for H = UᴴU + A⁻¹, from the last rows of H's factor. None if that is not reliable."""
    rank, size = factor.shape[-2:]
    if rank < size:
        return None
    first = max(0, size - loads.index.shape[-1])
    gram = factor.mH @ factor
    norms = tail(diagonal(gram).real, first).clone()
    ridge = inverse_weights(loads.weights)
    lower = try_cholesky(add_to_diagonal(gram, ridge))
    if lower is None:
        return None
    rows = torch.view_as_real(tail(lower, first, -2).tril(first - 1))
    pivots = norms - rows.flatten(-2).square().sum(-1)  # The squared pivots less 1/a, which would swamp a weak user.
    corner = tail(tail(lower, first, -2), first)
    inverse = torch.linalg.solve_triangular(corner, torch.diag_embed(diagonal(corner)), upper=False)
    later = squared(inverse.tril(-1)).sum(-2)
    return take(((pivots - later * tail(ridge, first)) / (1 + later)).clamp_min(0), loads.index - first)
