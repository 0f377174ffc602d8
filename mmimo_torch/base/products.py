"""Matrix products and columns, in forms that spare work and copies."""

import torch
from torch import Tensor

from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import as_complex, as_real, dense, take


def gram(rows: Tensor) -> Tensor:
    """rowsᴴ·rows, laid out by columns. LAPACK wants that, and it saves strided copies."""
    return (rows.mT @ rows.conj()).mT


def columns(matrix: Tensor, index: Tensor) -> Tensor:
    return take(matrix, index.unsqueeze(-2))


def unit_columns(index: Tensor, size: int) -> Tensor:
    """The columns `index` of an identity matrix, as booleans [..., size, K]."""
    return torch.arange(size, device=index.device).unsqueeze(-1) == index.unsqueeze(-2)


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if vectors.is_complex() and not matrix.is_complex():  # Half the work of a complex product.
        return as_complex(matrix @ as_real(vectors))
    # Unlike matmul, einsum does not copy the matrix for each block.
    return torch.einsum("...mn,...nk->...mk", matrix, vectors)


def mix(weights: Tensor, matrices: Tensor) -> Tensor:
    """Real weights [..., N, U] times matrices [..., U, M, M], as one real product."""
    if not matrices.is_complex():
        return (weights @ matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])
    parts = torch.view_as_real(matrices.resolve_conj())
    return torch.view_as_complex((weights @ parts.flatten(-3)).unflatten(-1, parts.shape[-3:]))


def rescaled(vectors: Tensor) -> Tensor:
    """Each column over its largest part, so that squares neither underflow nor overflow."""
    return without_scale(vectors)[0]


def without_scale(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`rescaled`, and what each column was divided by."""
    parts = as_real(vectors)
    largest = parts.detach().abs().amax(-2).unflatten(-1, (-1, 2)).amax(-1)
    size = largest.clamp_min(torch.finfo(largest.dtype).tiny)
    return as_complex(parts * ((largest > 0) / size).repeat_interleave(2, dim=-1).unsqueeze(-2)), size


def column_powers(vectors: Tensor) -> Tensor:
    return as_real(vectors).square().sum(-2).unflatten(-1, (-1, 2)).sum(-1)


def outer_products(columns: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """H = X·diag(w)·Xᴴ for real w, laid out by columns, at half the work of a complex product.

    Re(X·diag(w·(1 + i))·Xᴴ) = Re H − Im H is one real product, and its symmetric part is Re H.
    """
    turned = columns * ((weights.unsqueeze(-2) if isinstance(weights, Tensor) else weights) * (0.5 + 0.5j))
    half = as_real(turned) @ as_real(columns).mT
    mirrored = dense(half.mT)
    return torch.complex(half + mirrored, half - mirrored).mT


def add_product(total: Tensor, left: Tensor, right: Tensor, *, beta: float = 1.0, alpha: float = 1.0) -> Tensor:
    """β·total + α·left·right, without a pass over memory for the sum. May write into `total`."""
    batch = common_shape(total.shape[:-2], left.shape[:-2], right.shape[:-2])
    flat = [x.expand(*batch, -1, -1).reshape(batch.numel(), *x.shape[-2:]) for x in (total, left, right)]
    in_place = batch == total.shape[:-2] and not needs_gradient(total, left, right)
    add = Tensor.baddbmm_ if in_place else Tensor.baddbmm
    return add(*flat, beta=beta, alpha=alpha).reshape(*batch, *total.shape[-2:])


def responses_of(vectors: Tensor, signals: Tensor) -> Tensor:
    """gᴴy [..., K, n] for vectors [..., M, K] and signals [..., M, n], without a copy of either for each block."""
    return torch.einsum("...mk,...mn->...kn", vectors.conj(), signals)


def outer_sum(vectors: Tensor, weights: Tensor) -> Tensor:
    """Σ w·hhᴴ [..., M, M], for vectors [..., U, M] and real weights [..., U]."""
    return (vectors * weights.unsqueeze(-1)).mT @ vectors.conj()
