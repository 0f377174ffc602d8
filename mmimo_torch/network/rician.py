"""The line of sight of a half-wavelength linear array, and its Rician factor."""

import math

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.network.plausibility import warn_of_degrees


@guarded
def line_of_sight(
    angles: Tensor, num_antennas: int, k_factor: Tensor | float, *, phases: Tensor | None = None
) -> Tensor:
    """The line of sight m = √(κ/(1 + κ))·a of each link, as `Network` takes it, with a[n] = exp(iφ − iπ·n·sin θ).

    Args:
        angles: θ [...], in radians from broadside, such as `net.angles`.
        num_antennas: M.
        k_factor: κ, the power in the line of sight over that in the scattering. It is linear, not dB: one number, or
            a tensor that broadcasts with the angles. `math.inf` leaves no scattering.
        phases: φ in radians, which broadcasts with the angles; 0 by default. A cell-free network needs them, such as
            −2π·distance/wavelength or uniform draws, since its base stations add up their signals.

    Returns:
        [..., M], complex.
    """
    if not isinstance(angles, Tensor) or not angles.is_floating_point():
        raise TypeError("angles must be a real tensor, in radians. A network from a layout has them as net.angles.")
    checks.check_finite("angles", angles)
    warn_of_degrees(angles)
    steps = torch.arange(checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS), device=angles.device)
    k = torch.as_tensor(k_factor, dtype=torch.float64, device=angles.device)
    if not checks.holds(k >= 0):
        raise ValueError("k_factor must be at least 0. It is linear: convert dB with 10**(x/10).")
    checks.check_size("The line of sight", (*checks.broadcast_batch(angles=angles.shape, k_factor=k.shape), len(steps)))
    amplitude = safe_sqrt(1 - (1 + k).reciprocal()).unsqueeze(-1)
    turn = steps * (-math.pi * angles.double().sin().unsqueeze(-1))
    if phases is not None:
        checks.check_tensor("phases", phases, (), angles.dtype, angles.device)
        checks.check_finite("phases", phases)
        checks.broadcast_batch(angles=angles.shape, k_factor=k.shape, phases=phases.shape)
        turn = turn + phases.unsqueeze(-1)
    return torch.polar(*torch.broadcast_tensors(amplitude, turn)).to(angles.dtype.to_complex())


def of_layout(
    angles: np.ndarray,
    distance: np.ndarray,
    num_antennas: int,
    k_factor: float | str,
    seed: int,
    phases: Tensor | None = None,
) -> Tensor | None:
    """For links [..., L, L, K].

    "3gpp" is the rule of Özdogan, Björnson and Larsson (2019), on the distance in metres. We split the power
    as κ : 1, as textbooks do. Their code splits it as √κ : 1, which lowers the sum SE by 3% to 5%.
    """
    if k_factor == 0:
        return None
    if not isinstance(k_factor, str):
        return line_of_sight(torch.as_tensor(angles), num_antennas, k_factor, phases=phases)
    checks.check_choice("k_factor, unless it is a number,", k_factor, ("3gpp",))
    streams = (
        np.random.default_rng(derive_seed(seed, "line of sight", n)) for n in range(math.prod(distance.shape[:-3]))
    )
    chance = np.array([stream.random(distance.shape[-3:]) for stream in streams]).reshape(distance.shape)
    k = (chance < 1 - distance / 300) * 10 ** (1.3 - 0.003 * distance)
    return line_of_sight(torch.as_tensor(angles), num_antennas, torch.as_tensor(k), phases=phases)
