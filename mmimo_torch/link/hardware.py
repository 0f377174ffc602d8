"""Imperfect transmitters and converters, and the ideal network that is equivalent to them after Bussgang."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shapes import Seed
from mmimo_torch.base.tensors import as_complex, as_real, safe_divide, safe_sqrt, squared
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import with_gains

_SMOOTHING = 0.03  # of a quantiser's steps in the backward pass, relative to the rms of its input
_draws: ContextVar[tuple[int, Sequence[int], Iterator[int]] | None] = ContextVar("draws", default=None)


class Distortion(nn.Module):
    """A transmitter's distortion: x + EVM·√P·CN(0, 1), with P the mean power along the last axis.

    It caps the SINR at 1/EVM². Takes what the users send, [..., L, K, n].

    Args:
        evm: the error vector magnitude, as a ratio: 0.08 for 8%.
        seed: for a call of your own. Inside our layers it draws from their seed.
    """

    def __init__(self, evm: float, *, seed: Seed = 0) -> None:
        super().__init__()
        self.evm, self.seed = checks.check_number("evm", evm, 0, 1), seed

    def extra_repr(self) -> str:
        return f"evm={self.evm:g}"

    @guarded
    def forward(self, signal: Tensor) -> Tensor:
        _check_signal(signal)
        seed, drops, calls = _draws.get() or (self.seed, (), count())
        stream, shape = RandomStream(seed, signal, "distortion", next(calls)), list(signal.shape)
        if drops and len(shape) >= 3 + len(drops):
            shape[-3 - len(drops) : -3] = stream.over(shape[-3 - len(drops) : -3])
        return signal + self.evm * safe_sqrt(squared(signal).mean(-1, keepdim=True)) * stream.normal(*shape)


class Quantizer(nn.Module):
    """Converters of a few bits for the real and the imaginary part, behind an automatic gain control.

    The gain follows the mean power over the last two axes, a base station's antennas and samples. The step is the best
    uniform one for a Gaussian (Max, 1960). The output is α·y + e, with α = 1 − `error` and e uncorrelated with y. Takes
    what the base stations receive, [..., J, M, n].

    A staircase has no useful slope, so the gradient is a surrogate: that of steps which are smoothed over 3% of the
    input's rms. Averaged over blocks, it follows the slope of the mean SE.

    Args:
        bits: from 1 to 16.

    Attributes:
        error: the share of a Gaussian's power that is lost.
    """

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = checks.check_count("bits", bits, 16)
        self._step, self.error = _best_step(self.bits)

    def extra_repr(self) -> str:
        return f"bits={self.bits}"

    @guarded
    def forward(self, signal: Tensor) -> Tensor:
        _check_signal(signal)
        parts, top = as_real(signal), 2 ** (self.bits - 1)
        size = safe_sqrt(parts.square().mean(tuple(range(-min(2, parts.ndim), 0)), keepdim=True))
        unit = safe_divide(parts, size)
        levels = ((unit.detach() / self._step).floor().clamp(-top, top - 1) + 0.5) * self._step
        if needs_gradient(signal):
            levels = levels + _smoothed_slope(unit.detach(), self._step, top) * (unit - unit.detach())
        return as_complex(size * levels)


def _smoothed_slope(x: Tensor, step: float, top: int) -> Tensor:
    """The slope of the staircase, once each of its 2·top − 1 steps is smoothed into a Gaussian distribution
    function.
    """
    if step < 1.5 * _SMOOTHING:  # The steps merge into a clipper.
        return torch.special.ndtr(((top - 0.5) * step - x.abs()) / _SMOOTHING)
    reach = min(top - 1, round(4 * _SMOOTHING / step))
    edges = (x / step).round().clamp(1 - top, top - 1).unsqueeze(-1) + torch.arange(-reach, reach + 1, device=x.device)
    distances = ((x.unsqueeze(-1) - step * edges) / _SMOOTHING).square().clamp_max(100)  # Far ones would be denormal.
    return (torch.exp(-distances / 2) * (edges.abs() < top)).sum(-1) * (step / _SMOOTHING / math.sqrt(2 * math.pi))


@cache
def _best_step(bits: int) -> tuple[float, float]:
    """For a real Gaussian of variance 1, with its mean square error. There E Q·x = E Q², which falls with the step."""
    edges = torch.arange(2 ** (bits - 1), dtype=torch.float64, device="cpu")
    low, high = 0.0, 2.0
    for _ in range(60):
        step = (low + high) / 2
        x, rises = edges * step, torch.where(edges > 0, step, step / 2)
        gain = 2 * float((rises * torch.exp(-x.square() / 2)).sum()) / math.sqrt(2 * math.pi)
        power = 2 * float((torch.where(edges > 0, 2 * edges, 0.25) * step**2 * torch.special.ndtr(-x)).sum())
        low, high = (step, high) if gain > power else (low, step)
    return step, 1 - 2 * gain + power


def _check_signal(signal: Tensor) -> None:
    if not isinstance(signal, Tensor) or not signal.is_complex() or not signal.ndim:
        raise TypeError("The signal must be a complex tensor [..., n].")


def through(
    name: str, part: Callable[[Tensor], Tensor] | None, signal: Tensor, seed: int, drops: Sequence[int]
) -> Tensor:
    """Apply any part. A `Distortion` inside it draws from this seed."""
    if part is None:
        return signal
    token = _draws.set((seed, drops, count()))
    try:
        result = part(signal)
    finally:
        _draws.reset(token)
    if not isinstance(result, Tensor) or result.shape != signal.shape or result.dtype != signal.dtype:
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return what it gets, {signal.dtype} {list(signal.shape)}, got {found}.")
    checks.check_finite(f"The output of {name}", result)
    return result


def linear_gain(before: Tensor, after: Tensor) -> Tensor:
    """The complex factor [..., 1] that best explains what a part made of each row: Σ after·before* / Σ |before|²."""
    size = before.detach().abs().amax(-1, keepdim=True)
    before, after = safe_divide(before, size), safe_divide(after, size)
    return safe_divide((after * before.conj()).sum(-1, keepdim=True), squared(before).sum(-1, keepdim=True))


class Bussgang(NamedTuple):
    """What is known of the hardware. Distortion and quantisation error count as more white noise."""

    distortion: float  # EVM²
    error: float

    @classmethod
    def of(cls, transmitter: Any, front_end: Any) -> "Bussgang | None":
        distortion = transmitter.evm**2 if isinstance(transmitter, Distortion) else 0.0
        error = front_end.error if isinstance(front_end, Quantizer) else 0.0
        return cls(distortion, error) if distortion or error else None

    def equivalent(self, net: Network, power: Tensor, pilots: bool) -> tuple[Network, Tensor]:
        """A network with ideal hardware and weaker gains, and the factor [..., J, 1, 1] that takes signals there."""
        heard = (net.gains / net.noise_power * power.unsqueeze(-3)).sum((-2, -1), keepdim=True)
        noise = 1 + self.error / (1 - self.error) * (1 + (1 + self.distortion) * heard)
        # Distortion spreads over all pilots. In the payload it arrives along each user's own channel.
        noise = noise + self.distortion * heard if pilots else noise / (1 + self.distortion)
        return with_gains(net, net.gains / noise), noise.rsqrt() / (1 - self.error)

    def symbol_noise(self, noise: Tensor) -> Tensor:
        """Of equalised symbols, from that in the equivalent network."""
        return noise * (1 + self.distortion) + self.distortion


def hardware_of(adc_bits: int | None, evm: float | None) -> dict[str, Any]:
    """The parts that the options of these names stand for."""
    parts: dict[str, Any] = {} if evm is None else {"transmitter": Distortion(evm)}
    return parts if adc_bits is None else parts | {"front_end": Quantizer(checks.check_count("adc_bits", adc_bits, 16))}
