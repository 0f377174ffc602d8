"""Blocks of i.i.d. fading without antennas: the SINR depends only on the Gram matrix of the pilot directions.

The loads here have their served directions last (`Loads.own_last`), and shape [drops, L, ...]. Draws have shape
[samples, 1, L, ...]: independent across samples and base stations, and common to the drops.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mmimo_torch.base.gradients import needs_gradient, with_gradient_of
from mmimo_torch.base.linalg import (
    add_to_diagonal,
    diagonal,
    factor_covariance,
    inverse_weights,
    triangular_inverse,
    try_cholesky,
)
from mmimo_torch.base.products import gram, rescaled
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.tensors import dense, squared, tail, take
from mmimo_torch.link.combiners.combiner import Combiner, is_optimal
from mmimo_torch.link.combiners.received import Received
from mmimo_torch.link.loads import Loads


def bartlett(stream: RandomStream, batch: tuple[int, ...], num_antennas: int, size: int) -> Tensor:
    """R [*batch, min(M, size), size], upper triangular, with RᴴR distributed as UᴴU for U ~ CN(0, 1) [M, size]."""
    count, rank = torch.Size(batch).numel(), min(num_antennas, size)
    if rank == size:
        # Normal draws are the main cost, and each square of them fills two triangles.
        square = stream.normal((count + 1) // 2, size, size)
        factor = torch.cat([square, square.narrow(0, 0, count // 2).mT]).triu_(1)
    else:
        factor = stream.normal(count, rank, size).triu_(1)
    freedom = num_antennas - torch.arange(rank, device=stream.device)
    diagonal(factor).add_(stream.gamma(freedom.expand(count, rank)).sqrt())
    return factor.unflatten(0, batch)


def blocks_per_sample(combiner: Combiner, num_antennas: int, num_pilots: int, users: int, num_blocks: int) -> int:
    """How many M-MMSE blocks share one draw of the other cells' directions, which is most of the work.

    Each block keeps its exact law. With M ≥ B and many such directions, their draw explains little of the variance.
    At least 32 independent samples are left for the standard error.
    """
    if not is_optimal(combiner) or num_antennas < num_pilots:
        return 1
    most = min(16, (num_pilots - users) // 3, num_blocks // 32)
    return max(count for count in range(1, max(1, most) + 1) if num_blocks % count == 0)


class GramSampler:
    """Draws ln(1 + SINR) [samples, drops, L, K], each sample being the mean of `blocks` blocks.

    M-MMSE keeps no graph of them. It sums their slopes instead, and `attach` gives those to the mean.
    """

    def __init__(self, combiner: Combiner, loads: Loads, num_antennas: int, blocks: int, seed: int) -> None:
        self.combiner, self.num_antennas, self.blocks, self.seed = combiner, num_antennas, blocks, seed
        foreign = max(0, loads.weights.shape[-1] - loads.index.shape[-1])
        self.far = loads.weights.narrow(-1, 0, foreign)
        self.near = replace(loads, weights=tail(loads.weights, foreign), index=loads.index - foreign)
        self.slopes: Tensor | None = None  # in s, i, the far loads and the near ones, [drops, L, K, 2 + B]

    def __call__(self, start: int, count: int) -> Tensor:
        stream = RandomStream(self.seed, self.far, "blocks", start)
        batch, size, foreign = (count, 1, self.far.shape[-2]), self.near.weights.shape[-1], self.far.shape[-1]
        if is_optimal(self.combiner):
            differentiate = needs_gradient(self.near.weights)
            with torch.no_grad():
                return self._mmse(
                    *_whitened(stream, batch, self.blocks, self.num_antennas, self.far.detach(), size), differentiate
                )

        # These combiners need the Gram matrix of the served directions alone.
        floor: Tensor | float = 1.0
        antennas = self.num_antennas
        if self.combiner.suppresses == "all":
            antennas -= foreign  # Nulling a direction costs one antenna.
        else:
            # Each other direction is independent of g, and adds its load times ‖g‖² times Exp(1).
            floor = 1 + (self.far * stream.exponential(*batch, foreign)).sum(-1, keepdim=True)
        received = Received(bartlett(stream, batch, antennas, size), self.near)
        return torch.log1p(received.sinr(rescaled(self.combiner.solve(received)), floor)[0])

    def attach(self, mean: Tensor, num_samples: int) -> Tensor:
        if self.slopes is None:
            return mean
        own = torch.stack([self.near.signal, self.near.contamination], dim=-1)
        loads = torch.cat([self.far, self.near.weights], dim=-1).unsqueeze(-2).expand(*own.shape[:-1], -1)
        return with_gradient_of(mean, (self.slopes * torch.cat([own, loads], dim=-1)).sum(-1) / num_samples)

    def _mmse(self, served: Tensor, others: Callable[[], Tensor], differentiate: bool) -> Tensor:
        loads = Loads(**{name: value.detach().unsqueeze(-2) for name, value in vars(self.near).items()})
        signal, contamination = loads.signal, loads.contamination
        if not differentiate and (output := _output_from_pivots(served, loads)) is not None:
            return torch.log1p(signal * output / (1 + contamination * output)).mean(-2)
        received = Received(served, loads)
        vectors = rescaled(self.combiner.solve(received))
        own, leaks, noise = received.powers(vectors)
        gain = squared(own)
        rest = ((leaks * loads.weights.unsqueeze(-1)).sum(-2) + noise) / gain + contamination
        if differentiate:
            # The combiner maximises the SINR, so its own change has no first-order effect.
            by_signal = (rest + signal).reciprocal().unsqueeze(-1)
            by_rest = -(signal / rest).unsqueeze(-1) * by_signal
            directions = others()
            shared = vectors.narrow(-2, 0, directions.shape[-2]).mT.flatten(-3, -2)
            far_leaks = squared(shared @ directions.conj()).unflatten(-2, gain.shape[-2:])
            by_leak = by_rest / gain.unsqueeze(-1)
            parts = (by_signal, by_rest, far_leaks * by_leak, leaks.mT * by_leak)
            slopes = torch.cat([part.sum((0, -3)) for part in parts], dim=-1) / self.blocks
            self.slopes = slopes if self.slopes is None else self.slopes.add_(slopes)
        return torch.log1p(signal / rest).mean(-2)


def _whitened(
    stream: RandomStream, batch: tuple[int, ...], blocks: int, num_antennas: int, far: Tensor, size: int
) -> tuple[Tensor, Callable[[], Tensor]]:
    """The served directions [samples, drops, L, blocks, rows, size], whitened against noise and the far directions.

    In the Bartlett factor [[F, X], [0, R]] that takes X to C⁻¹X, where CCᴴ = I + F·diag(a)·Fᴴ. The function that is
    returned gives the far directions C⁻¹F in the same frame.
    """
    rank = min(num_antennas, far.shape[-1])
    outside = bartlett(stream, (*batch, blocks), num_antennas - rank, size)
    factor = bartlett(stream, batch, num_antennas, far.shape[-1])
    if rank == 0:
        return outside, lambda: factor
    whitener = triangular_inverse(factor_covariance(factor, far)[1])
    inside = stream.normal(*batch, blocks * size, rank) @ whitener.to(factor.dtype).mT
    inside = inside.unflatten(-2, (blocks, size))
    served = torch.cat([inside, dense(outside.mT).expand(*inside.shape[:-1], -1)], dim=-1).mT
    return served, lambda: (whitener @ factor.to(whitener.dtype)).to(factor.dtype)


def _output_from_pivots(served: Tensor, loads: Loads) -> Tensor | None:
    """Z = 1/[H⁻¹]_bb − 1/a_b for H = UᴴU + A⁻¹, from H's factor. None if that is not reliable."""
    if served.shape[-2] < served.shape[-1]:
        return None
    matrix = gram(served)
    norms = diagonal(matrix).real.clone()
    ridge = inverse_weights(loads.weights)
    lower = try_cholesky(add_to_diagonal(matrix, ridge))
    if lower is None:
        return None
    pivots = norms - squared(lower.tril(-1)).sum(-1)  # The squared pivots less 1/a, which would swamp a weak user.
    inverse = torch.linalg.solve_triangular(lower, torch.diag_embed(diagonal(lower)), upper=False)
    later = squared(inverse.tril(-1)).sum(-2)
    return take(((pivots - later * ridge) / (1 + later)).clamp_min(0), loads.index)
