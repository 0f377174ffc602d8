"""Statistical channel inversion."""

import torch

from mmimo_torch.base.checks import check_decibels, holds
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.network import Network, check_network


def channel_inversion(net: Network, snr_db: float = 0.0) -> PerUser:
    """Powers ρ·σ²/d [..., L, K], which give each user the SNR ρ per antenna at its base station. Absent users get 0."""
    check_network(net)
    strength = torch.where(net.active, net.serving_gains / net.noise_power, 1)
    power = check_decibels("snr_db", snr_db) / strength * net.active
    if not holds(power.isfinite()):
        raise ValueError(f"A serving gain is too small to invert in {net.dtype}. Use float64, or set that gain to 0.")
    return power
