"""Soft decisions, and the features that a receiver's MLPs read."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import as_real
from mmimo_torch.link.modulation import axis_scores

NOISIEST = 1e6  # Stands for an infinite noise, whose gradient would be NaN.
SILENT = 1e4  # From this noise on, a user's decisions are left out.
SIGNAL_ADVICE = "Check the units of the payload signal and of the powers."


def soft_symbols(symbols: Symbols, noise: Tensor, levels: Tensor) -> tuple[Symbols, Tensor]:
    """E[x | symbol] and var[x | symbol]. The real and the imaginary part are each one of the levels."""
    chances = axis_scores(symbols, noise, levels).softmax(0)
    mean, square = torch.tensordot(torch.stack([levels, levels.square()]), chances, dims=1)
    real, imaginary = (square - mean.square()).unbind(-1)
    return torch.view_as_complex(mean), (real + imaginary).clamp_min(0)


def soft_decisions(symbols: Symbols, noise: Tensor, levels: Tensor) -> tuple[Symbols, Tensor]:
    """`soft_symbols` for one noise in a block, with the variance as a mean over the block."""
    decisions, variance = soft_symbols(symbols, noise.unsqueeze(-1), levels)
    return decisions, variance.mean(-1)


def bounded(output: Tensor) -> Sequence[Tensor]:
    """An MLP's outputs within ±3, so that no factor that they set is beyond 20."""
    return (3 * torch.tanh(output / 3)).unbind(-1)


def symbol_power(symbols: Symbols) -> Tensor:
    return torch.linalg.vecdot(parts := as_real(symbols), parts) / symbols.shape[-1]


def level(power: Tensor) -> Tensor:
    """A power as a feature of about unit size: 1 is 13 dB."""
    return power.clamp(1e-6, 1e6).log() / 3
