"""Soft decisions, and the features that a receiver's MLPs read."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import as_complex, as_real
from mmimo_torch.link.modulation import axis_scores
from mmimo_torch.link.receivers.silence import marked, ordinary

NOISIEST = 1e6
SILENT = 1e4  # From this noise on, a user's decisions are left out.
_SPAN = 2.5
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
    return (3 * torch.tanh(output / 3)).unbind(-1)


def symbol_power(symbols: Symbols) -> Tensor:
    return torch.linalg.vecdot(parts := as_real(symbols), parts) / symbols.shape[-1]


def level(power: Tensor) -> Tensor:
    return power.clamp(1e-6, 1e6).log() / 3


def clearness(snr: Tensor) -> Tensor:
    """1 from just below 0 dB on, so that its kink is not at the usual power."""
    return (snr / 0.95).clamp_max(1)


def linear_where_faint(
    aided: tuple[Symbols, Tensor], linear: tuple[Symbols, Tensor], snr: Tensor
) -> tuple[Symbols, Tensor]:
    """A data-aided receiver's symbols and noise, but the linear receiver's for a user too faint to decide on.

    Decisions on noise confirm themselves, and then look sure. So the linear receiver takes over within 4 dB, from an
    SINR of −6 dB down. A user whose `snr` for each antenna is 0 dB or more is hidden by interference rather than by
    noise. Cancelling can free it, so it keeps the aided symbols down to −18 dB. One that is also 10 dB weaker than the
    strongest of its cell loses them from 4 dB down.
    """
    (symbols, noise), (linear_symbols, linear_noise) = aided, (linear[0], ordinary(linear[1]))
    standing = snr / snr.amax(-1, keepdim=True).clamp(1e-12, 1)
    onset = (4 * clearness(snr).clamp_min(0.4)) ** 3 * (standing / 0.3).clamp(0.3, 1) ** 2
    onset = onset.unsqueeze(-1) if noise.ndim == symbols.ndim else onset
    bounded_noise = linear_noise.clamp(onset, _SPAN * onset)
    share = (bounded_noise / onset).log() / math.log(_SPAN)
    weight = share.repeat_interleave(2, -1) if noise.ndim == symbols.ndim else share.unsqueeze(-1)
    mixed = torch.lerp(as_real(symbols), as_real(linear_symbols), weight)
    return as_complex(mixed), marked(
        torch.where(linear_noise >= _SPAN * onset, linear_noise, torch.lerp(noise, bounded_noise, share))
    )
