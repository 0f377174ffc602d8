"""Spatial correlation of half-wavelength uniform arrays."""

import math
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.network.fading import Toeplitz, eigenvalue_rounding, toeplitz
from mmimo_torch.network.plausibility import warn_of_degrees


@guarded
def local_scattering(
    angles: Tensor,
    num_antennas: int,
    spread_deg: Tensor | float = 10.0,
    approximate: bool = False,
    *,
    compact: bool = False,
) -> Any:
    """Gaussian local scattering (Björnson, Hoydis and Sanguinetti, Massive MIMO Networks).

    R[m, m'] = E exp(iπ·δ·sin(θ + ε)), with δ = m' − m and ε ~ N(0, σ²).
    The small-angle form is exp(iπ·δ·sin θ − (π·δ·σ·cos θ)²/2).

    Args:
        angles: θ [...], in radians from broadside.
        num_antennas: M.
        spread_deg: σ, in degrees. 0 gives rank one. A tensor gives each link its own, broadcasts with the angles, and
            can be learned.
        approximate: use the small-angle form.
        compact: return only each first row, in a form that `Network` takes as its `correlation`.

    Returns:
        [..., M, M], complex, of trace M.
    """
    theta, lag = _angles_and_lags(angles, num_antennas, compact)
    spread = _spreads(spread_deg, angles)
    if approximate:
        row = torch.exp(1j * math.pi * lag * theta.sin() - (math.pi * spread * lag * theta.cos()).square() / 2)
        return _result(row, angles.dtype, compact)
    return _result(_mean_phase(theta, lag, spread), angles.dtype, compact)


def elevated_scattering(azimuth: Tensor, elevation: Tensor, num_antennas: int, spread_deg: float) -> Toeplitz:
    """R[m, m'] = E exp(iπ·δ·sin φ·cos θ) on a linear array, with one Gaussian spread σ in φ and in θ.

    sin φ·cos θ is the mean of sin(φ + θ) and sin(φ − θ). Those angles are independent, each with the spread √2·σ.
    """
    (phi, lag), theta = _angles_and_lags(azimuth, num_antennas, True), elevation.unsqueeze(-1)
    spread = math.sqrt(2) * math.radians(checks.check_number("spread_deg", spread_deg, 0, 360))
    row = _mean_phase(phi + theta, lag / 2, spread) * _mean_phase(phi - theta, lag / 2, spread)
    return _result(row, azimuth.dtype, True)


def _spreads(spread_deg: Tensor | float, angles: Tensor) -> Tensor | float:
    """In radians, and a tensor with an axis for the lags."""
    if not isinstance(spread_deg, Tensor):
        return math.radians(checks.check_number("spread_deg", spread_deg, 0, 360))
    if spread_deg.is_complex() or not checks.holds((spread_deg >= 0) & (spread_deg <= 360)):
        raise ValueError("Each spread_deg must be a number from 0 to 360. To learn them, take an exponential.")
    checks.broadcast_batch(angles=angles.shape, spread_deg=spread_deg.shape)
    return spread_deg.to(angles.device, torch.float64).deg2rad().unsqueeze(-1)


def check_scattering_size(*shape: int) -> None:
    """For a layout, before it draws anything. The integral over the angles holds four arrays of this shape."""
    checks.check_size("The work on the correlation", (4, *shape))


def _mean_phase(theta: Tensor, lag: Tensor, spread: Tensor | float) -> Tensor:
    """E exp(iπ·δ·sin(θ + ε)), for lags δ below their count and ε ~ N(0, σ²)."""
    widest = spread if isinstance(spread, float) else float(spread.detach().max()) if spread.numel() else 0.0
    if widest == 0:
        return torch.exp(1j * math.pi * lag * (theta + 0 * spread).sin())
    # exp(iπδ·sin φ) has harmonics up to about πδ, and the Gaussian up to 8/σ, so this trapezoid rule is exact.
    # Its weights are positive, which keeps R semidefinite. A narrower spread takes the same rule, scaled down.
    step = 2 * math.pi / (math.pi * len(lag) + 12 * len(lag) ** (1 / 3) + 8 / widest)
    half = math.ceil(8 * widest / step)
    offsets = step * torch.arange(-half, half + 1, dtype=torch.float64, device=theta.device)
    weights = torch.softmax(-(offsets / widest).square() / 2, dim=0)
    row = torch.zeros((), dtype=torch.complex128, device=theta.device)
    for offset, weight in zip(offsets, weights, strict=True):
        phase = math.pi * lag * (theta + offset * (spread / widest)).sin()
        row = row + weight * torch.complex(phase.cos(), phase.sin())
    return row


@guarded
def exponential_correlation(
    angles: Tensor, num_antennas: int, coefficient: float = 0.5, *, compact: bool = False
) -> Any:
    """The exponential model, R[m, m'] = r^|δ|·exp(iπ·δ·sin θ), with δ = m' − m.

    Args:
        angles: θ [...], in radians from broadside.
        num_antennas: M.
        coefficient: r, from 0 (i.i.d. fading) to 1 (rank one).
        compact: return only each first row, in a form that `Network` takes as its `correlation`.

    Returns:
        [..., M, M], complex, of trace M.
    """
    theta, lag = _angles_and_lags(angles, num_antennas, compact)
    decay = checks.check_number("coefficient", coefficient, 0, 1) ** lag
    return _result(decay * torch.exp(1j * math.pi * lag * theta.sin()), angles.dtype, compact)


@guarded
def planar_scattering(
    azimuth: Tensor,
    elevation: Tensor,
    rows: int,
    columns: int,
    azimuth_spread_deg: float = 10.0,
    elevation_spread_deg: float = 5.0,
    polarizations: int = 1,
) -> Tensor:
    """Gaussian local scattering on a planar array, in the small-angle form.

    R[m, m'] = E exp(iπ·(δ_c·sin φ·cos θ + δ_r·sin θ)), for antennas δ_r rows and δ_c columns apart.

    Args:
        azimuth: φ [...], in radians from broadside.
        elevation: θ, which broadcasts with it, in radians from the horizontal.
        rows: of the array.
        columns: of the array.
        azimuth_spread_deg: the standard deviation of φ.
        elevation_spread_deg: that of θ.
        polarizations: 1, or 2 that fade independently.

    Returns:
        [..., M, M], complex, of trace M. Antennas are ordered by polarisation, then row, then column.
    """
    size = checks.check_count("rows", rows, 256) * checks.check_count("columns", columns, 256)
    whole = size * checks.check_count("polarizations", polarizations, 2)
    (phi, index), (theta, _) = (_angles_and_lags(angles, whole, False) for angles in (azimuth, elevation))
    if not checks.holds(elevation.abs() <= math.pi / 2 + 1e-6):
        checks.warn(
            f"The elevation reaches {elevation.abs().max():.2f} rad, and from the horizontal it is at most π/2. Ray "
            "tracers give the angle from the zenith under that name: pass π/2 − angle."
        )
    phi, theta = phi.unsqueeze(-1), theta.unsqueeze(-1)
    layer, down, across = (x - x.unsqueeze(-1) for x in (index // size, index % size // columns, index % columns))
    slopes = {
        "azimuth_spread_deg": (azimuth_spread_deg, across * phi.cos() * theta.cos()),
        "elevation_spread_deg": (elevation_spread_deg, down * theta.cos() - across * phi.sin() * theta.sin()),
    }
    decay = sum(
        (math.pi * math.radians(checks.check_number(name, spread, 0, 360)) * slope).square()
        for name, (spread, slope) in slopes.items()
    )
    phase = math.pi * (across * phi.sin() * theta.cos() + down * theta.sin())
    return _without_denormals(torch.exp(1j * phase - decay / 2) * (layer == 0), azimuth.dtype)


def _angles_and_lags(angles: Tensor, num_antennas: int, compact: bool) -> tuple[Tensor, Tensor]:
    if not isinstance(angles, Tensor) or angles.dtype not in (torch.float32, torch.float64):
        raise TypeError("angles must be a float32 or float64 tensor, in radians. Use torch.as_tensor(angles).")
    checks.check_finite("angles", angles)
    warn_of_degrees(angles)
    checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS)
    checks.check_size("The correlation", (*angles.shape, num_antennas, 1 if compact else num_antennas))
    return angles.double().unsqueeze(-1), torch.arange(num_antennas, dtype=torch.float64, device=angles.device)


def _result(first_row: Tensor, dtype: torch.dtype, compact: bool) -> Any:
    rows = _without_denormals(first_row, dtype)
    if not compact:
        return toeplitz(rows)
    return Toeplitz(rows, eigenvalue_rounding(dtype, rows.shape[-1]))


def _without_denormals(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Far lags decay to denormal numbers, which are slow and far below rounding."""
    return (values * (values.abs() > torch.finfo(dtype).eps ** 2)).to(dtype.to_complex())
