"""Small tensor operations that keep their digits and their gradients.

Forward passes avoid tensor[...], ~, copy_ and contiguous(): a torch built without CUDA cannot run those on fake CUDA
tensors, on which users and our tests trace the layers without a GPU.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mmimo_torch.base.shapes import common_shape


def as_matrix(x: Tensor) -> Tensor:
    """[...] to [..., 1, 1]."""
    return x.unsqueeze(-1).unsqueeze(-1)


def dense(x: Tensor) -> Tensor:
    return x if x.is_contiguous() else x.clone(memory_format=torch.contiguous_format)


def compact(x: Tensor) -> Tensor:
    """With length 1 on each axis that only repeats."""
    for dim in range(x.ndim):
        if x.stride(dim) == 0 and x.shape[dim] > 1:
            x = x.narrow(dim, 0, 1)
    return x


def compactly(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """An elementwise function that does not write out a broadcast."""
    # Each repeat of a tensor with a graph has a gradient of its own.
    return function(x) if x.requires_grad and x.is_leaf else function(compact(x)).expand(x.shape)


def tail(x: Tensor, start: int, dim: int = -1) -> Tensor:
    """The entries from `start` on."""
    return x.narrow(dim, start, x.shape[dim] - start)


def squared(z: Tensor) -> Tensor:
    """|z|², without the square root that abs() takes."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def power_of(x: Tensor) -> Tensor:
    """|x|², for real or complex values."""
    return squared(x) if x.is_complex() else x.square()


def without_diagonal(matrix: Tensor) -> Tensor:
    return matrix.masked_fill(torch.eye(matrix.shape[-1], dtype=torch.bool, device=matrix.device), 0)


def scaled(z: Tensor, factor: Tensor) -> Tensor:
    """Complex rows times real factors [..., 1], without the complex product that torch would take."""
    return as_complex(as_real(z) * factor)


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, with slope 0 instead of infinity at 0."""
    positive = x > 0
    return torch.where(positive, x, 1).sqrt() * positive


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The ratio, or 0 where the denominator is 0."""
    nonzero = denominator != 0
    return numerator / torch.where(nonzero, denominator, 1) * nonzero


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index] along the last axis, with the leading axes broadcast."""
    batch = common_shape(values.shape[:-1], index.shape[:-1])
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def group_sum(values: Tensor, group: Tensor, num_groups: int) -> Tensor:
    """Sums over the entries of the last axis that share a group."""
    values, group = torch.broadcast_tensors(values, group)
    return values.new_zeros((*values.shape[:-1], num_groups)).scatter_add(-1, group, values)


def sum_of_others(values: Tensor, group: Tensor | None = None, num_groups: int = 1) -> Tensor:
    """For each entry ≥ 0 of the last axis, the sum of the other entries in its group.

    total − own cancels only for an entry that dominates its group, so that one gets the sum of the rest.
    """

    def total(terms: Tensor) -> Tensor:
        return terms.sum(-1, keepdim=True) if group is None else take(group_sum(terms, group, num_groups), group)

    whole = total(values)
    minor = values <= 0.75 * whole
    return torch.where(minor, whole - values, total(values * minor))


def as_real(z: Tensor) -> Tensor:
    """[..., n] to [..., 2n], with each real part beside its imaginary part."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2)


def as_complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (x.shape[-1] // 2, 2)))


def moved_like(x: Tensor, like: Tensor) -> Tensor:
    """On the device of a real tensor, and in its precision unless `x` holds integers or booleans."""
    dtype = like.dtype.to_complex() if x.is_complex() else like.dtype if x.is_floating_point() else x.dtype
    return x.to(like.device, dtype)


def times_identity(x: Tensor, size: int) -> Tensor:
    """Real [...] to complex [..., size, size]."""
    return as_matrix(x) * torch.eye(size, dtype=x.dtype.to_complex(), device=x.device)


def nan_median(x: Tensor) -> Tensor:
    """The lower median of the numbers along the last axis. CUDA refuses torch's own under deterministic algorithms."""
    middle = ((x.isnan().logical_not().sum(-1, keepdim=True) - 1) // 2).clamp_min(0)
    return x.sort(-1).values.gather(-1, middle).squeeze(-1)
