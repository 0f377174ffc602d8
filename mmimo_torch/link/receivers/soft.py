"""Soft decisions, and the features that a receiver's MLPs read."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import as_real
from mmimo_torch.link.modulation import axis_scores

NOISIEST = 1e6
SIGNAL_ADVICE = "Check the units of the payload signal and of the powers."


def soft_decisions(symbols: Symbols, noise: Tensor, levels: Tensor) -> tuple[Symbols, Tensor]:
    """X = E[x | symbol], and v = var[x | symbol] as a mean over the block."""
    chances = axis_scores(symbols, noise.unsqueeze(-1), levels).softmax(0)
    mean, square = torch.tensordot(torch.stack([levels, levels.square()]), chances, dims=1)
    return torch.view_as_complex(mean), 2 * (square - mean.square()).flatten(-2).mean(-1).clamp_min(0)


def bounded(output: Tensor) -> Sequence[Tensor]:
    return (3 * torch.tanh(output / 3)).unbind(-1)


def symbol_power(symbols: Symbols) -> Tensor:
    return torch.linalg.vecdot(parts := as_real(symbols), parts) / symbols.shape[-1]


def level(power: Tensor) -> Tensor:
    return power.clamp(1e-6, 1e6).log() / 3
