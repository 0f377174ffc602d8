"""Channel samples of one drop from Sionna's TR 38.901 models."""

import math
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.random import cpu_generator
from mmimo_torch.base.tensors import squared
from mmimo_torch.network.legacy.configs import before_config_4

# Samples [N, L, U, M] with users in the order of their sectors, and places
Drop: TypeAlias = tuple[Tensor, Tensor, Tensor]

_SPEED = 3 / 3.6  # m/s, from Table 7.2-1
_DOWNTILT = math.radians(12)  # From Table 7.8-1
_INTERVAL = 10.0  # Seconds between samples. The geometry stands still, so they only turn the rays' phases.
BAND_HZ = 100e6


def on_cpu() -> dict[str, str]:
    """Sionna turns a distance into a phase of many thousand radians, so in float32 a drop differs between CPUs."""
    return {"precision": "single" if before_config_4() else "double", "device": "cpu"}


def standard_drop(scenario: str, shape: tuple[int, ...], carrier_hz: float, seed: int, dtype: torch.dtype) -> Drop:
    model, layouts = standard_model(scenario, shape, carrier_hz, seed)
    rings = 1 if shape[1] == 21 else 2
    topology = list(layouts.gen_tr38901_multicell_topology(scenario, 1, shape[3], carrier_hz, rings, **on_cpu()))
    topology[3][..., 1] = _DOWNTILT
    generator = cpu_generator(seed, "heading")
    heading = 2 * math.pi * torch.rand(topology[4].shape[:-1], generator=generator, dtype=torch.float32, device="cpu")
    heading = heading.to(topology[4].dtype)
    topology[4] = _SPEED * torch.stack([heading.cos(), heading.sin(), 0 * heading], -1)
    model.set_topology(*topology)
    model._cir_sampler._step_11 = partial(_sum_of_rays, model._cir_sampler)
    samples = model(shape[0], 1 / _INTERVAL)[0][0, :, :, :, 0, 0].permute(3, 0, 2, 1)
    order = matched_users(squared(samples[: shape[0] // 2]).double().sum((0, -1)), shape[3])
    # Sionna counts along a panel's columns first.
    antennas = torch.arange(shape[-1], device="cpu").reshape(2, -1, 4).mT.flatten()
    samples = samples[:, :, order][..., antennas].to(dtype.to_complex())
    return samples, topology[0][0, order, :2], topology[1][0, :, :2]


def _sum_of_rays(
    sampler: Any, phi: Tensor, topology: Any, k: Tensor, rays: Any, t: Tensor, _: Any
) -> tuple[Tensor, Tensor]:
    """Step 11 of the standard, with sample n at time t[n] and at its own subcarrier, as one path.

    Sionna's own form holds every ray on every antenna at every time, which is half a gigabyte for each.
    """
    # [links, rays, M]
    first = sampler._step_11_nlos(phi, topology, rays, t[:1]).flatten(-3).flatten(3, 4).flatten(0, 2)
    doppler = sampler._step_11_doppler_matrix(topology, rays.aoa, rays.aod, rays.zoa, rays.zod, t[1:2]).angle()
    delay = 2 * math.pi * BAND_HZ / (len(t) - 1) * rays.delays.unsqueeze(-1)
    turns = (doppler.squeeze(-1) - delay).remainder(2 * math.pi).reshape(len(first), -1, 1)  # From sample to sample
    steps, size = torch.arange(len(t), device="cpu"), how_many(turns.shape[1] * len(t), first)
    parts = zip(first.split(size), turns.split(size), strict=True)
    direct = sampler._step_11_los(topology, t)
    scattered = torch.cat([some.mT @ torch.complex((x := turn * steps).cos(), x.sin()) for some, turn in parts])
    k = (k * topology.los).reshape(*k.shape, 1, 1, 1, 1)
    return (k.sqrt() * direct + scattered.reshape(direct.shape)) * (1 + k).rsqrt(), rays.delays[..., :1]


def standard_model(scenario: str, shape: tuple[int, ...], carrier_hz: float, seed: int) -> tuple[Any, Any]:
    try:
        import sionna.sys
        from sionna.phy import config
        from sionna.phy.channel import tr38901
    except ImportError as error:
        raise ImportError(
            '38.901 channels need Sionna: install this project with its extra, pip install ".[sionna]".'
        ) from error
    config.seed = seed
    panel = tr38901.PanelArray(4, shape[-1] // 8, "dual", "cross", "38.901", carrier_hz, **on_cpu())
    handset = tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_hz, **on_cpu())
    kind = tr38901.UMa if scenario == "uma" else tr38901.UMi
    return kind(carrier_hz, "low", handset, panel, "uplink", **on_cpu()), sionna.sys


def matched_users(gains: Tensor, users_per_cell: int) -> Tensor:
    """The order of the users that gives each sector K of them, with the largest product of gains [L, U]."""
    from scipy.optimize import linear_sum_assignment  # Here, so that importing the layers needs only torch.

    strength = gains.log().repeat_interleave(users_per_cell, 0)
    order = torch.from_numpy(linear_sum_assignment(strength.numpy(), maximize=True)[1])
    # A sector's rows are equal, so rounding decides the order within it.
    return order if before_config_4() else order.reshape(-1, users_per_cell).sort().values.flatten()
