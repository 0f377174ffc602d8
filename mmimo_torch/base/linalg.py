"""Hermitian solves that survive high SNR and nearly parallel users.

Everything goes through Cholesky or QR: batched LU breaks under threads from about 151 rows (PyTorch issue 142815).
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.checks import has_values, holds
from mmimo_torch.base.gradients import is_transformed, needs_gradient
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns, gram, outer_products, unit_columns
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import squared, take

# How far a pivot may shrink below its diagonal entry before too few digits are left.
_PIVOT_LOSS = {torch.complex64: 1e3, torch.complex128: 1e9}
_MOST_MATRICES = 16_384


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor, what: str, advice: str, upper: bool = False) -> Tensor:
    """The lower factor, or an error. On a CPU the `upper` one is a little faster for many small matrices."""
    lower, info = torch.linalg.cholesky_ex(matrix, upper=upper)
    if not holds(info == 0):
        raise ValueError(f"{what} is not positive definite in {matrix.dtype}. {advice}")
    return lower


def try_cholesky(matrix: Tensor) -> Tensor | None:
    """The lower factor without a graph, or None if cancellation has made it unreliable."""
    matrix = matrix.detach()
    lower, info = torch.linalg.cholesky_ex(matrix)
    kept = diagonal(lower).real.square() * _PIVOT_LOSS[matrix.dtype] >= diagonal(matrix).real
    return lower if holds(kept & (info == 0).unsqueeze(-1)) else None


def add_to_diagonal(matrix: Tensor, ridge: Tensor | float) -> Tensor:
    """matrix + diag(ridge). May write into `matrix`."""
    if isinstance(ridge, Tensor):
        batch = common_shape(matrix.shape[:-2], ridge.shape[:-1])
        if batch != matrix.shape[:-2]:
            matrix = matrix.expand(*batch, -1, -1).clone()
    diagonal(matrix).add_(ridge)
    return matrix


def block_diagonal(blocks: Tensor) -> Tensor:
    """[..., n·a, n·a] from the blocks [..., n, a, a]."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def triangular_inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def inverse_from_factor(lower: Tensor) -> Tensor:
    """(lower·lowerᴴ)⁻¹. torch.cholesky_inverse has a wrong forward mode for complex matrices."""
    half = triangular_inverse(lower)
    return half.mH @ half


def factor_gram(rows: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """H = rowsᴴ·rows + diag(ridge) and its lower factor, in as much precision as they need."""
    return _factored(
        rows,
        lambda rows: add_to_diagonal(gram(rows), ridge),
        lambda rows, matrix: (rows, add_to_diagonal(torch.zeros_like(matrix), ridge).sqrt()),
    )


def factor_covariance(directions: Tensor, weights: Tensor, root: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The same for H = U·diag(w)·Uᴴ + root·rootᴴ. Without a root, that term is I."""

    def form(directions: Tensor) -> Tensor:
        matrix = outer_products(directions, weights)
        if root is None:
            return add_to_diagonal(matrix, 1.0)
        wide = root.to(torch.promote_types(root.dtype, directions.dtype.to_real()))
        return matrix + (wide.conj() @ wide.mT).mT

    def halves(directions: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        noise = add_to_diagonal(torch.zeros_like(matrix), 1.0) if root is None else root.mH.to(matrix.dtype)
        return directions.mH * weights.double().sqrt().unsqueeze(-1), noise

    return _factored(directions, form, halves)


def _factored(
    data: Tensor, form: Callable[[Tensor], Tensor], halves: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Tries Cholesky as given, then in float64, then a QR, which does not square the condition number.

    `form` gives H from the data, and `halves` the A and B of H = AᴴA + BᴴB.
    """
    for dtype in dict.fromkeys([data.dtype, torch.complex128]):
        data = data.to(dtype)
        matrix = form(data)
        lower = try_cholesky(matrix)
        if lower is not None:
            return matrix, lower
    with torch.no_grad():
        stacked = torch.cat([half.expand(*matrix.shape[:-2], -1, -1) for half in halves(data, matrix)], dim=-2)
        lower = torch.linalg.qr(stacked, mode="r").R.mH
        pivots = squared(diagonal(lower))
    if not holds(pivots > 1e-28 * diagonal(matrix).real):
        raise ValueError(
            "The channel estimates are linearly dependent or not finite, so this combiner does not exist. "
            "Check the pilot signal and the units of the powers. Zero-forcing needs a noisy signal on every pilot."
        )
    return matrix, lower


class _Solve(torch.autograd.Function):
    """H⁻¹·rhs from a ready factor of H. Differentiating the solution is cheaper and more exact than the factor."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, lower: Tensor, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, rhs, upper=False)
        return torch.linalg.solve_triangular(lower.mH, half, upper=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], inputs[1], output)

    @staticmethod
    @guarded
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, Tensor]:
        matrix, lower, solution = ctx.saved_tensors
        adjoint = _Solve.apply(matrix, lower, gradient)
        return -adjoint @ solution.mH if ctx.needs_input_grad[0] else None, None, adjoint


def solve(matrix: Tensor, lower: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹·rhs, in the precision of the factor."""
    return _Solve.apply(matrix, lower, rhs.to(lower.dtype))


class _PseudoInverse(torch.autograd.Function):
    """torch's own backward pass builds an M × M matrix for an input [M, K]."""

    @staticmethod
    def forward(matrix: Tensor, rtol: float) -> Tensor:
        return torch.linalg.pinv(matrix, rtol=rtol)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    @guarded
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        matrix, inverse = ctx.saved_tensors
        inner, outward = inverse @ gradient.mH, gradient.mH @ (inverse @ inverse.mH)
        within = inner - inner.mH - inner @ (inverse @ matrix)
        return inverse.mH @ within + outward - matrix @ (inverse @ outward), None


def pseudo_inverse(matrix: Tensor, rtol: float) -> Tensor:
    return _PseudoInverse.apply(matrix, rtol)


def inverse_weights(weights: Tensor) -> Tensor:
    """1/w, where a weight of 0 becomes one too small to change any digit."""
    return (weights + torch.finfo(weights.dtype).eps ** 2).reciprocal()


def regularized_columns(directions: Tensor, weights: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """(I + U·diag(w)·Uᴴ)⁻¹·U[:, index] for U [..., M, D], solved in D, and its coefficients [..., D, K] on U."""
    ridge = inverse_weights(weights)
    matrix, lower = factor_gram(directions, ridge)
    unit = unit_columns(index, directions.shape[-1])
    own_ridge = take(ridge, index).unsqueeze(-2)
    wide = directions.to(lower.dtype)
    # With H = UᴴU + W⁻¹ the answer is U·H⁻¹·e/w, and also U·(e − H⁻¹·UᴴU·e).
    # The first keeps its digits for a strong user, the second its gradient for a weak one.
    weak = 2 * own_ridge > take(diagonal(matrix).real, index).unsqueeze(-2)
    if not needs_gradient(weights) or holds(weak.logical_not()):
        coefficients = solve(matrix, lower, unit * own_ridge)
    else:
        rhs = torch.where(weak, -wide.mH @ columns(wide, index), (unit * own_ridge).to(wide.dtype))
        coefficients = solve(matrix, lower, rhs) + (unit & weak)
    return (wide @ coefficients).to(directions.dtype), coefficients.to(directions.dtype)


def dual_columns(directions: Tensor, rhs: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """U·(UᴴU + diag(ridge))⁻¹·rhs."""
    matrix, lower = factor_gram(directions, ridge)
    return directions.to(lower.dtype) @ solve(matrix, lower, rhs)


def hermitian_inverse(matrix: Tensor) -> Tensor:
    """Of a positive definite matrix, without waiting on the device. One that is not gives NaN."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    return inverse_from_factor(lower).masked_fill((info != 0).unsqueeze(-1).unsqueeze(-1), math.nan)


def loaded_solve(matrix: Tensor, ridge: Tensor, rhs: Tensor, what: str, advice: str) -> Tensor:
    """(matrix + diag(ridge))⁻¹·rhs. May write into `matrix`."""
    matrix = add_to_diagonal(matrix, ridge)
    if is_transformed(matrix, rhs):  # `solve` has no forward mode.
        return torch.cholesky_solve(rhs, cholesky(matrix, what, advice))
    return solve(matrix, cholesky(matrix.detach(), what, advice), rhs)


def solve_with_noise(covariance: Tensor, noise_power: float, rhs: Tensor) -> Tensor:
    """(covariance + σ²·I)⁻¹·rhs."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    advice = "Check the units of the powers, and that each error covariance is positive semidefinite."
    return torch.cholesky_solve(rhs, cholesky(covariance + noise_power * identity, "The covariance", advice))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """torch's, on a bounded batch at a time: cuSOLVER is reported to fail above about 32,000 matrices."""
    parts = [torch.linalg.eigh(part) for part in matrices.reshape(-1, *matrices.shape[-2:]).split(_MOST_MATRICES)]
    values, vectors = (torch.cat(found) for found in zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """Likewise, and without the vectors unless there is a gradient."""
    parts = matrices.reshape(-1, *matrices.shape[-2:]).split(_MOST_MATRICES)
    return torch.cat([torch.linalg.eigvalsh(part) for part in parts]).reshape(matrices.shape[:-1])


def without_rounding(matrices: Tensor, high_snr: Tensor) -> Tensor:
    """Semidefinite matrices in float64, where those marked `high_snr` lose the eigenvalues that are only rounding."""
    high_snr = high_snr.expand(common_shape(high_snr.shape, matrices.shape[:-2])).sum_to_size(matrices.shape[:-2])
    if not has_values(high_snr) or not len(index := high_snr.flatten().nonzero().squeeze(-1)):
        return matrices
    flat = matrices.to(torch.promote_types(matrices.dtype, torch.float64), copy=True).flatten(0, -3)
    # The least eigenvalue shows the size of the rounding. It is negative, and would break a factorisation.
    strong = flat.detach().index_select(0, index)
    values, vectors = eigh(strong)
    values = values * (values > -2 * values.narrow(-1, 0, 1))
    return flat.index_add_(0, index, (vectors * values.unsqueeze(-2)) @ vectors.mH - strong).reshape(matrices.shape)
