"""Spatial correlation of a half-wavelength uniform linear array."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.tensors import dense, tail


@guarded
def local_scattering(angles: Tensor, num_antennas: int, spread_deg: float = 10.0, approximate: bool = False) -> Tensor:
    """Gaussian local scattering (Björnson, Hoydis and Sanguinetti, Massive MIMO Networks).

    R[m, m'] = E exp(iπ·δ·sin(θ + ε)), with δ = m' − m and ε ~ N(0, σ²).
    The small-angle form is exp(iπ·δ·sin θ − (π·δ·σ·cos θ)²/2).

    Args:
        angles: θ [...], in radians from broadside.
        num_antennas: M.
        spread_deg: σ, in degrees. 0 gives rank one.
        approximate: use the small-angle form.

    Returns:
        [..., M, M], complex, of trace M.
    """
    theta, lag = _angles_and_lags(angles, num_antennas)
    spread = math.radians(checks.check_number("spread_deg", spread_deg, 0, 360))
    if approximate or spread == 0:
        row = torch.exp(1j * math.pi * lag * theta.sin() - (math.pi * spread * lag * theta.cos()).square() / 2)
        return _toeplitz(row, angles.dtype)
    # exp(iπδ·sin φ) has harmonics up to about πδ, and the Gaussian up to 8/σ, so this trapezoid rule is exact.
    # Its weights are positive, which keeps R semidefinite.
    step = 2 * math.pi / (math.pi * num_antennas + 12 * num_antennas ** (1 / 3) + 8 / spread)
    half = math.ceil(8 * spread / step)
    offsets = step * torch.arange(-half, half + 1, dtype=torch.float64, device=angles.device)
    weights = torch.softmax(-(offsets / spread).square() / 2, dim=0)
    row = torch.zeros((), dtype=torch.complex128, device=angles.device)
    for offset, weight in zip(offsets, weights, strict=True):
        phase = math.pi * lag * (theta + offset).sin()
        row = row + weight * torch.complex(phase.cos(), phase.sin())
    return _toeplitz(row, angles.dtype)


@guarded
def exponential_correlation(angles: Tensor, num_antennas: int, coefficient: float = 0.5) -> Tensor:
    """The exponential model, R[m, m'] = r^|δ|·exp(iπ·δ·sin θ), with δ = m' − m.

    Args:
        angles: θ [...], in radians from broadside.
        num_antennas: M.
        coefficient: r, from 0 (i.i.d. fading) to 1 (rank one).

    Returns:
        [..., M, M], complex, of trace M.
    """
    theta, lag = _angles_and_lags(angles, num_antennas)
    decay = checks.check_number("coefficient", coefficient, 0, 1) ** lag
    return _toeplitz(decay * torch.exp(1j * math.pi * lag * theta.sin()), angles.dtype)


def _angles_and_lags(angles: Tensor, num_antennas: int) -> tuple[Tensor, Tensor]:
    if not isinstance(angles, Tensor) or angles.dtype not in (torch.float32, torch.float64):
        raise TypeError("angles must be a float32 or float64 tensor, in radians. Use torch.as_tensor(angles).")
    checks.check_finite("angles", angles)
    if not checks.holds(angles.abs() <= 2 * math.pi + 1):
        checks.warn(f"The angles reach {angles.abs().max():.0f}, like degrees. They must be radians: use deg2rad().")
    checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS)
    checks.check_size("The correlation", (*angles.shape, num_antennas, num_antennas))
    return angles.double().unsqueeze(-1), torch.arange(num_antennas, dtype=torch.float64, device=angles.device)


def _toeplitz(first_row: Tensor, dtype: torch.dtype) -> Tensor:
    # Far lags decay to denormal numbers, which are slow and far below rounding.
    first_row = (first_row * (first_row.abs() > torch.finfo(dtype).eps ** 2)).to(dtype.to_complex())
    lags = torch.cat([tail(first_row, 1).flip(-1).conj(), first_row], dim=-1)
    return dense(lags.unfold(-1, first_row.shape[-1], 1).flip(-2))
