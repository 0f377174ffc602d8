"""How the fading of a moving user changes in time, after Jakes: over Δ symbols its correlation is J₀(2π·ν·Δ)."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.gradients import needs_gradient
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


def num_functions(doppler: Tensor, length: int) -> int:
    """How many functions `jakes_basis` has, by |J_q(x)| ≤ (x/2)^q/q!. It never needs more than one for each time."""
    most, limit = max(phase_turned(doppler, length), 1e-9), max(length, _MOST_TERMS)
    orders = range(max(2, math.floor(most) + 1), limit + 1)
    small = (q for q in orders if q * math.log(most / 2) - math.lgamma(q + 1) < math.log(_LEFT_OUT / 3) / 2)
    return next(small, limit + 1)


def jakes_basis(doppler: Tensor, length: int) -> Tensor:
    """f [..., Q, T] with Σ_q f_q[n]·f_q[m] = J₀(2π·ν·(n − m)), and f_0[n] = J₀(2π·ν·n).

    By Neumann's addition theorem, f_q[n] = √2·J_q(2π·ν·n) for q ≥ 1. These fall fast once q passes the argument.
    """
    shared = doppler.numel() > 1 and checks.has_values(doppler) and not needs_gradient(doppler)
    if shared and checks.holds(doppler == doppler.amax()):
        return jakes_basis(doppler.amax(), length).expand(*doppler.shape, -1, -1)
    x = 2 * math.pi * doppler.double().unsqueeze(-1) * torch.arange(length + 1, device=doppler.device)
    count = num_functions(doppler, length)
    checks.check_size("At this Doppler, the basis of the fading in time", (*doppler.shape, count, length))
    if count > max(length, _MOST_TERMS):
        return _by_cholesky(bessel_j0(x)).to(doppler.dtype)
    # Bessel's integral, J_q(x) = mean of cos(q·θ − x·sin θ) over θ from 0 to π
    angles = (torch.arange(count + 2, dtype=x.dtype, device=x.device) + 0.5) * (math.pi / (count + 2))
    orders = torch.arange(count, dtype=x.dtype, device=x.device).unsqueeze(-1)

    def at(times: Tensor) -> Tensor:
        turn = angles.sin().unsqueeze(-1) * times.unsqueeze(-2)
        bessel = ((orders * angles).cos() @ turn.cos() + (orders * angles).sin() @ turn.sin()) / len(angles)
        return (bessel * (1 + (orders > 0)).double().sqrt()).to(doppler.dtype)

    parts = x.narrow(-1, 1, length).split(how_many(doppler.numel() * count, x), -1)
    return torch.cat([at(times) for times in parts], -1)


def _by_cholesky(correlation: Tensor) -> Tensor:
    """For fading that changes within a few symbols: a function for each symbol, from the correlation at each lag."""
    times = torch.arange(size := correlation.shape[-1], device=correlation.device)
    matrix = add_to_diagonal(correlation[..., (times - times.unsqueeze(-1)).abs()], _LEFT_OUT / 10)
    return cholesky(matrix, "The correlation between symbols", "Check the Doppler.").mT.narrow(-1, 1, size - 1)
