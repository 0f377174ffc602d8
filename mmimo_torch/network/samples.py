"""Gains and correlation from channel samples."""

import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.linalg import eigh
from mmimo_torch.base.tensors import as_matrix, safe_divide, safe_sqrt, squared
from mmimo_torch.network.fading import Correlated, Fading, eigenvalue_rounding
from mmimo_torch.network.legacy.configs import in_config_1

_FOLDS = 4


class Fit(NamedTuple):
    gains: Tensor
    fading: Fading
    line_of_sight: Tensor | None
    warnings: list[str]


def fit_samples(
    channel: Tensor, line_of_sight: bool | None, names: np.ndarray | None = None, counts: Tensor | None = None
) -> Fit:
    """The Gaussian model of samples [N, ..., L, L, K, M], with a warning where they contradict it.

    With `line_of_sight` their mean is fitted. With None, one that stands out gives a warning. `names` are the users'.
    With `counts` [..., L, L, K], a link has only that many samples, at the end, and is 0 before them.
    """
    gains, fading, messages = _statistics(channel, counts)
    messages += _dependent_users(channel.detach()[0 if counts is None else -int(counts.min()) :], names)
    mean, scattered, remarks = fitted_mean(channel, gains, counts)
    if line_of_sight:
        return Fit(gains, _statistics(scattered, counts)[1], mean, messages + remarks)
    shares = squared(mean.detach()).mean(-1)
    if line_of_sight is None and (strong := int((shares > 0.1).sum())) > 0.02 * int((gains > 0).sum()):
        messages.append(
            f"On {strong} links the samples have a mean beyond chance, with up to {shares.max():.0%} of the power. "
            "It is taken as Rayleigh fading, so the SE can be far too low. Set line_of_sight to true."
        )
    return Fit(gains, fading, None, messages)


def _statistics(channel: Tensor, counts: Tensor | None) -> tuple[Tensor, Fading, list[str]]:
    """`sample_statistics`, for the links of each count together."""
    if counts is None:
        return sample_statistics(channel)
    size, messages = channel.shape[-1], []
    gains, matrices = channel.real.new_zeros(counts.shape), channel.new_zeros(*counts.shape, size, size)
    for count in counts.unique().tolist():
        gain, fading, said = sample_statistics(channel[-count:, counts == count][:, :, None, None])
        gains[counts == count], matrices[counts == count] = gain.flatten(), fading.values.flatten(0, -3)
        messages += said
    return gains, Correlated(matrices, fading.rounding), messages[:1]


def _dependent_users(channel: Tensor, names: np.ndarray | None) -> list[str]:
    """A warning of users whose fading is nearly the same at the strongest base station of one of them."""
    if len(channel) < 8:
        return []
    fading = (channel - channel.mean(0)).movedim(0, -1).flatten(-2).flatten(-3, -2)  # [..., J, U, N·M]
    sizes = torch.linalg.vector_norm(fading, dim=-1, keepdim=True)
    whole = torch.linalg.vector_norm(channel, dim=(0, -1)).flatten(-2).unsqueeze(-1)
    unit = safe_divide(fading, sizes) * (sizes > 1e-3 * whole)  # A constant channel has only rounding left.
    there, step = (
        whole == whole.amax(-3, keepdim=True),
        how_many(unit.shape[:-1].numel() // unit.shape[-3] * unit.shape[-2], unit),
    )
    pairs = []
    for users, strongest in zip(unit.split(step, -3), there.split(step, -3), strict=True):
        alike = squared(users @ users.mH).triu(1) > min(0.9, max(0.5, 25 / len(channel)))
        pairs += (alike & (strongest | strongest.mT)).nonzero().tolist()
    labels = np.arange(unit.shape[-2]) if names is None else names.reshape(*names.shape[:-2], -1)
    labels = np.broadcast_to(labels, (*unit.shape[:-3], unit.shape[-2]))
    text = listed(list(dict.fromkeys(f"{labels[*drop, u]} and {labels[*drop, v]}" for *drop, _, u, v in pairs)), 4)
    return [
        f"The fit takes the users' fading as independent, and that of users {text} is nearly the same. So their SE is "
        "far too high. Evaluate on the samples themselves, with EmpiricalSE(channel=samples), or leave one of each out."
    ] * bool(pairs)


def sample_statistics(channel: Tensor) -> tuple[Tensor, Fading, list[str]]:
    """The second moments of samples [N, ..., L, L, K, M], line of sight included, and what was done to get them."""
    if channel.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"channel must be complex64 or complex128, got {channel.dtype}.")
    if channel.ndim < 5 or channel.shape[-3] not in (1, channel.shape[-4]) or 0 in channel.shape:
        raise ValueError(
            f"channel must have shape [N, ..., L, L, K, M], with the samples first, got {list(channel.shape)}."
        )
    checks.check_finite("channel", channel)
    count, size, messages = len(channel), channel.shape[-1], []
    checks.check_size("The correlation", (*channel.shape[1:], size))
    if count < size:
        messages.append(
            f"There are {count} samples for {size} antennas, so each correlation matrix was shrunk towards I where the "
            "samples do not reach. More samples give a truer network."
        )
    if (cross_validate := not in_config_1()) and needs_gradient(channel):
        cross_validate = False
        messages.append("Cross-validation has no gradient, so the correlation is the samples' own, and overfits few.")
    identity = torch.eye(size, dtype=channel.dtype, device=channel.device)
    gains, matrices = [], []
    for part in channel.flatten(1, -2).split(how_many(max(count, size) * size, channel), dim=1):
        wide = part.movedim(0, -1).to(torch.complex128)
        gain = squared(wide).mean((-2, -1))
        unit = safe_divide(wide, as_matrix(safe_sqrt(gain)))
        matrix = _cross_validated(unit) if cross_validate and count > 1 else _shrunk(unit)
        matrix = torch.where(as_matrix(gain) > 0, matrix, identity)
        gains.append(gain.to(channel.dtype.to_real()))
        matrices.append(((matrix + matrix.mH) / 2).to(channel.dtype))
    fading = Correlated(
        torch.cat(matrices).reshape(*channel.shape[1:], size), eigenvalue_rounding(gains[0].dtype, size)
    )
    return torch.cat(gains).reshape(channel.shape[1:-1]), fading, messages


def fitted_mean(channel: Tensor, gains: Tensor, counts: Tensor | None = None) -> tuple[Tensor, Tensor, list[str]]:
    """The line of sight m of checked samples, the samples without it, and any warning.

    The mean of N samples has 1/N of their power by chance. A link whose mean is not well above that gets none.
    """
    count = torch.full_like(gains, len(channel)) if counts is None else counts.to(gains.dtype)
    mean = channel.sum(0) / count.unsqueeze(-1)
    unit = safe_divide(mean, safe_sqrt(gains).unsqueeze(-1))
    share = squared(unit).mean(-1)
    found = share * count > 8
    # Chance adds (1 − share)/N to the power of the mean.
    shrink = (safe_sqrt(safe_divide((share * count - 1) / (count - 1).clamp_min(1), share)) * found).unsqueeze(-1)
    text = (
        f"The {len(channel)} samples have no mean beyond chance, so the network has no line of sight. If there is "
        "one, its phase turns from sample to sample, and it is part of the correlation."
    )
    return unit * shrink, channel - mean * found.unsqueeze(-1), [] if found.sum() > 0.002 * found.numel() else [text]


def _cross_validated(samples: Tensor) -> Tensor:
    """The sample covariance of [..., M, N], with each eigenvalue taken from held-out samples.

    Its own eigenvalues are spread too far until N is many times M. Folds are contiguous, as neighbours can be alike.
    """
    size, count = samples.shape[-2:]
    whole, folds = samples @ samples.mH, samples.tensor_split(min(_FOLDS, count), dim=-1)
    *of_folds, vectors = eigh(torch.stack([*(whole - x @ x.mH for x in folds), whole]))[1]
    held_out = sum(squared(trained.mH @ x).sum(-1) for trained, x in zip(of_folds, folds, strict=True))
    # The directions that a fold's training samples do not reach have no order.
    unreached, powers = max(1, size - count + folds[0].shape[-1]), cast(Tensor, held_out)
    powers[..., :unreached] = powers[..., :unreached].mean(-1, keepdim=True)
    values = _isotonic(powers)
    return (vectors * safe_divide(values, values.mean(-1, keepdim=True)).unsqueeze(-2)) @ vectors.mH


def _isotonic(values: Tensor) -> Tensor:
    """The nearest rising sequence: at i, the largest over j ≤ i of the least over k ≥ i of mean(values[j … k])."""
    steps, sums = torch.arange(values.shape[-1], device=values.device), values.cumsum(-1)
    lengths = steps - steps.unsqueeze(-1) + 1
    means = ((sums.unsqueeze(-2) - (sums - values).unsqueeze(-1)) / lengths).masked_fill(lengths < 1, math.inf)
    return means.flip(-1).cummin(-1).values.flip(-1).masked_fill(lengths < 1, 0).amax(-2)


def _shrunk(samples: Tensor) -> Tensor:
    """The sample covariance, and for N < M its oracle approximating shrinkage (Chen, Wiesel, Eldar and Hero, 2010)."""
    size, count = samples.shape[-2:]
    matrix = samples @ samples.mH / count
    if count >= size:
        return matrix
    energy = squared(matrix).sum((-2, -1))
    shrinkage = (size**2 - energy / size) / ((count - 1 / size) * (energy - size).clamp_min(1e-12))
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    return matrix + as_matrix(shrinkage.clamp_max(1)) * (identity - matrix)
