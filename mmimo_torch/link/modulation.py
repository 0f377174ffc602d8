"""Square QAM with unit energy and the Gray labels of 3GPP TS 38.211. An LLR is ln P(1)/P(0), as in Sionna."""

import math
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.tensors import dense
from mmimo_torch.link.receivers.silence import ordinary


def check_bits_per_symbol(bits_per_symbol: int) -> int:
    if checks.check_count("bits_per_symbol", bits_per_symbol, 1024) not in (2, 4, 6, 8):
        raise ValueError(f"bits_per_symbol must be 2, 4, 6 or 8 (QPSK to 256-QAM), got {bits_per_symbol}.")
    return int(bits_per_symbol)


def _amplitude(bits: Tensor) -> Tensor:
    """One axis of the constellation, from its bits [..., m] as reals."""
    count = bits.shape[-1]
    level: Tensor | float = 0.0
    for n in reversed(range(count)):
        level = (1 - 2 * bits.select(-1, n)) * (2 ** (count - 1 - n) - level)
    return cast(Tensor, level) / math.sqrt(2 * (4**count - 1) / 3)


def axis_labels(bits_per_symbol: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The amplitudes [n] on one axis, and their bits [n, m/2]."""
    half = bits_per_symbol // 2
    numbers = torch.arange(2**half, device=like.device).unsqueeze(-1)
    bits = (numbers // 2 ** torch.arange(half, device=like.device) % 2).to(like.dtype.to_real())
    return _amplitude(bits), bits


def axis_scores(symbols: Tensor, noise: Tensor, levels: Tensor) -> Tensor:
    """Log-likelihoods [n, ..., 2] of the levels, for the real and the imaginary part, up to a constant."""
    parts = torch.view_as_real(symbols.resolve_conj())
    levels = levels.reshape(-1, *[1] * parts.ndim)  # Levels lead, because a short last axis does not vectorise.
    precision = noise.reciprocal().unsqueeze(-1)
    return torch.addcmul(-levels.square() * precision, 2 * levels, precision * parts)


class Mapper(nn.Module):
    """Bits [..., n·m] to symbols [..., n]. Even bits of a symbol set its real part; QPSK 00 is (1 + i)/√2.

    Float64 bits give complex128 symbols, and all others complex64.

    Args:
        bits_per_symbol: m = 2, 4, 6 or 8.
    """

    def __init__(self, bits_per_symbol: int) -> None:
        super().__init__()
        self.bits_per_symbol = check_bits_per_symbol(bits_per_symbol)

    @guarded
    def forward(self, bits: Tensor) -> Tensor:
        if not isinstance(bits, Tensor) or bits.is_complex():
            raise TypeError("bits must be a real, integer or boolean tensor.")
        if bits.ndim == 0 or bits.shape[-1] % self.bits_per_symbol:
            raise ValueError(f"The last axis of bits must be a multiple of {self.bits_per_symbol}: {list(bits.shape)}.")
        bits = bits if bits.dtype == torch.float64 else bits.float()
        if not checks.holds(torch.addcmul(bits, bits, bits, value=-1).abs().sum() == 0):
            raise ValueError("bits must all be 0 or 1.")
        pairs = bits.unflatten(-1, (bits.shape[-1] // self.bits_per_symbol, self.bits_per_symbol // 2, 2))
        # With each bit's values side by side, the arithmetic vectorises.
        return torch.view_as_complex(dense(_amplitude(dense(pairs.movedim(-2, 0)).movedim(0, -1))))


class Demapper(nn.Module):
    """Symbols [..., n] in complex Gaussian noise to exact LLRs [..., n·m].

    Args:
        bits_per_symbol: m = 2, 4, 6 or 8.
    """

    def __init__(self, bits_per_symbol: int) -> None:
        super().__init__()
        self.bits_per_symbol = check_bits_per_symbol(bits_per_symbol)

    @guarded
    def forward(self, symbols: Tensor, noise: Tensor | float) -> Tensor:
        """`noise` is the variance: one number, [...] as `Equalizer` gives it, or [..., n]. Infinity gives LLR 0."""
        if not isinstance(symbols, Tensor) or not symbols.is_complex() or symbols.ndim == 0:
            raise TypeError("symbols must be a complex tensor [..., n].")
        checks.check_finite("symbols", symbols)
        if not isinstance(noise, Tensor):
            least = torch.finfo(symbols.dtype).tiny
            noise = symbols.real.new_full((), max(checks.check_positive("noise", noise), least))
        noise = ordinary(noise)
        checks.check_tensor("noise", noise, (), symbols.dtype.to_real(), symbols.device)
        if noise.ndim == symbols.ndim - 1:
            noise = noise.unsqueeze(-1)
        if noise.ndim not in (0, symbols.ndim):
            raise ValueError(f"noise must have the axes of symbols {list(symbols.shape)}, or all but the last one.")
        checks.broadcast_batch(symbols=symbols.shape, noise=noise.shape)
        if not checks.holds(noise > 0):
            raise ValueError("noise must be a positive variance, got 0, a negative value or NaN.")

        # Near the least number, the LLRs saturate instead of overflowing, and so would their slope in the noise.
        least = torch.finfo(noise.dtype).tiny
        noise = torch.where(noise > 1e3 * least**0.5, noise, noise.detach().clamp_min(1e5 * least))
        levels, _ = axis_labels(self.bits_per_symbol, symbols)
        half = self.bits_per_symbol // 2
        scores = axis_scores(symbols, noise, levels).unbind()
        ratios = []
        for bit in range(half):
            zero, one = (
                reduce(torch.logaddexp, (score for n, score in enumerate(scores) if n >> bit & 1 == value))
                for value in (0, 1)
            )
            ratios.append(one - zero)
        return torch.stack(ratios, dim=-2).flatten(-3)
