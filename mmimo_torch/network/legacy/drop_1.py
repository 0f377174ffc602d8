"""The 38.901 drop that a config of format 1 stands for."""

import math

import torch

from mmimo_torch.base.tensors import squared
from mmimo_torch.network.sionna_drops import BAND_HZ, Drop, matched_users, on_cpu, standard_model


def drop_of_config_1(scenario: str, shape: tuple[int, ...], carrier_hz: float, seed: int, dtype: torch.dtype) -> Drop:
    """Every user is at 1.5 m, and the samples are the subcarriers of one instant."""
    model, layouts = standard_model(scenario, shape, carrier_hz, seed)
    topology = layouts.gen_hexgrid_topology(1, 1 if shape[1] == 21 else 2, shape[3], scenario, **on_cpu())
    model.set_topology(*topology)
    taps, delays = model(1, 1.0)
    taps, delays = taps[0, :, :, :, 0, :, 0].transpose(1, 2), delays[0].double()
    order = matched_users(squared(taps).double().sum((-2, -1)), shape[3])
    frequencies = torch.linspace(-BAND_HZ / 2, BAND_HZ / 2, shape[0], dtype=torch.float64, device="cpu")
    phases = torch.exp(-2j * math.pi * frequencies[:, None, None, None] * delays[:, order]).to(dtype.to_complex())
    samples = torch.einsum("jump,njup->njum", taps[:, order].to(phases.dtype), phases)
    return samples, topology[0][0, order, :2], topology[1][0, :, :2]
