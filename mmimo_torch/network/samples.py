"""Gains and correlation from channel samples."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.tensors import as_matrix, safe_divide, squared
from mmimo_torch.network.fading import Correlated, Fading, rounding_floor


def sample_statistics(channel: Tensor) -> tuple[Tensor, Fading, list[str]]:
    """The second moments of samples [N, ..., L, L, K, M], line of sight included, and what was done to get them."""
    if channel.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"channel must be complex64 or complex128, got {channel.dtype}.")
    if channel.ndim < 5 or channel.shape[-4] != channel.shape[-3] or 0 in channel.shape:
        raise ValueError(
            f"channel must have shape [N, ..., L, L, K, M], with the samples first, got {list(channel.shape)}."
        )
    checks.check_finite("channel", channel)
    count, size = len(channel), channel.shape[-1]
    checks.check_size("The correlation", (*channel.shape[1:], size))
    identity = torch.eye(size, dtype=channel.dtype, device=channel.device)
    gains, matrices, shrinkages = [], [], []
    for part in channel.flatten(1, -2).split(how_many(count * size, channel), dim=1):
        wide = part.movedim(0, -1).to(torch.complex128)
        gain = squared(wide).mean((-2, -1))
        matrix = torch.where(as_matrix(gain) > 0, safe_divide(wide @ wide.mH, as_matrix(count * gain)), identity)
        if count < size:
            # Oracle approximating shrinkage (Chen, Wiesel, Eldar and Hero, 2010), for complex samples.
            energy = squared(matrix).sum((-2, -1))
            shrinkage = ((size**2 - energy / size) / ((count - 1 / size) * (energy - size).clamp_min(1e-12))).clamp_max(
                1
            )
            matrix = matrix + as_matrix(shrinkage) * (identity - matrix)
            shrinkages.append(shrinkage[gain > 0])
        gains.append(gain.to(channel.dtype.to_real()))
        matrices.append(((matrix + matrix.mH) / 2).to(channel.dtype))
    fading = Correlated(torch.cat(matrices).reshape(*channel.shape[1:], size), rounding_floor(gains[0].dtype, size))
    doubts = [
        f"There are {count} samples for {size} antennas, so each correlation matrix was shrunk towards I, by "
        f"{torch.cat(shrinkages).median():.0%} at the median. More samples give a truer network."
        for _ in shrinkages[:1]
    ]
    return torch.cat(gains).reshape(channel.shape[1:-1]), fading, doubts
