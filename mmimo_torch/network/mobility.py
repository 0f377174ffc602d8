"""How the fading of a moving user changes in time, after Jakes: over Δ symbols its correlation is J₀(2π·ν·Δ)."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal, cholesky

_LEFT_OUT = 1e-6  # The share of the fading's power that a basis may miss
_MOST_TERMS = 32


def bessel_j0(x: Tensor) -> Tensor:
    """J₀ in float64, to 1e-10. torch's own has neither that accuracy nor a gradient."""
    x = x.double().abs()
    angles = (torch.arange(16, dtype=x.dtype, device=x.device) + 0.5) * (math.pi / 32)
    near = (x.unsqueeze(-1) * angles.cos()).cos().mean(-1)  # Bessel's integral
    far = x.clamp_min(30)  # Hankel's expansion
    u, phase = (8 * far).reciprocal(), far - math.pi / 4
    even, odd = 1 - 4.5 * u**2 + 459.375 * u**4, u - 37.5 * u**3 + 7441.875 * u**5
    return torch.where(x < 30, near, (2 / math.pi / far).sqrt() * (even * phase.cos() + odd * phase.sin()))


def time_correlation(doppler: Tensor, symbol: float) -> Tensor:
    """ρ = J₀(2π·ν·n), between the fading at the pilots and at payload symbol n."""
    return bessel_j0(2 * math.pi * symbol * doppler.double()).to(doppler.dtype)


def aged_value(rho: Tensor, value: Tensor, mean: Tensor | None = None) -> Tensor:
    """h̄ + ρ·(x − h̄): what a channel or its estimate x at the pilots says of the channel at a later symbol."""
    return rho * value if mean is None else rho * value + (1 - rho) * mean


def aged_variance(rho: Tensor, variance: Tensor, prior: Tensor | float) -> Tensor:
    """ρ²·C + (1 − ρ²)·R: the error of that, for the error C at the pilots and the fading's own covariance R."""
    return rho.square() * variance + (1 - rho.square()) * prior


def phase_turned(doppler: Tensor, symbols: int) -> float:
    """2π·ν·n of the fastest user, which says how much the fading changes in this many symbols."""
    return (
        2 * math.pi * symbols * float(doppler.detach().abs().max())
        if checks.has_values(doppler) and doppler.numel()
        else 1.0
    )


def jakes_basis(doppler: Tensor, length: int) -> Tensor:
    """f [..., Q, T] with Σ_q f_q[n]·f_q[m] = J₀(2π·ν·(n − m)), and f_0[n] = J₀(2π·ν·n).

    By Neumann's addition theorem, f_q[n] = √2·J_q(2π·ν·n) for q ≥ 1. These fall fast once q passes the argument.
    """
    x = 2 * math.pi * doppler.double().unsqueeze(-1) * torch.arange(length + 1, device=doppler.device)
    most = max(phase_turned(doppler, length), 1e-9)
    # |J_q(x)| ≤ (x/2)^q/q!
    small = (
        q for q in range(2, _MOST_TERMS) if q > most and 3 * ((most / 2) ** q / math.factorial(q)) ** 2 < _LEFT_OUT
    )
    if (count := next(small, None)) is None:
        return _by_cholesky(bessel_j0(x)).to(doppler.dtype)
    # Bessel's integral, J_q(x) = mean of cos(q·θ − x·sin θ) over θ from 0 to π
    angles = (torch.arange(count + 2, dtype=x.dtype, device=x.device) + 0.5) * (math.pi / (count + 2))
    orders = torch.arange(count, dtype=x.dtype, device=x.device).unsqueeze(-1)

    def at(times: Tensor) -> Tensor:
        turn = angles.sin().unsqueeze(-1) * times.unsqueeze(-2)
        bessel = ((orders * angles).cos() @ turn.cos() + (orders * angles).sin() @ turn.sin()) / len(angles)
        return (bessel * (1 + (orders > 0)).double().sqrt()).to(doppler.dtype)

    return torch.cat([at(times) for times in x.narrow(-1, 1, length).split(512, -1)], -1)  # Parts bound the memory.


def _by_cholesky(correlation: Tensor) -> Tensor:
    """For fading that changes within a few symbols: a function for each symbol, from the correlation at each lag."""
    times = torch.arange(size := correlation.shape[-1], device=correlation.device)
    checks.check_size("At this Doppler, the correlation between symbols", (*correlation.shape, size))
    matrix = add_to_diagonal(correlation[..., (times - times.unsqueeze(-1)).abs()], _LEFT_OUT / 10)
    return cholesky(matrix, "The correlation between symbols", "Check the Doppler.").mT.narrow(-1, 1, size - 1)
