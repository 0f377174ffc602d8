"""Transmit powers, checked against a network."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.network.network import Network, check_network


def check_power(name: str, power: Power, net: Network) -> PerUser:
    """A checked power [..., L, K] in which empty slots send nothing. One number stands for every user."""
    check_network(net)
    if isinstance(power, int | float):
        power = torch.full((), power, dtype=net.dtype, device=net.device)
    if isinstance(power, Tensor) and power.ndim == 0:
        power = power.expand(net.num_cells, net.users_per_cell)
    checks.check_tensor(name, power, (net.num_cells, net.users_per_cell), net.dtype, net.device)
    checks.broadcast_batch(**{"network": net.batch_shape, name: power.shape[:-2]})
    given, power = power.detach(), power * net.active
    strongest = net.gains.detach().amax(-3) / net.noise_power
    if not checks.holds((given >= 0) & (power.detach() * strongest <= 1e20)):  # One wait, and NaN fails both.
        checks.check_non_negative(name, given, " Powers are linear, not dB.")
        raise ValueError(f"{name} gives an SNR above 200 dB. Check the units of the power, the gains and the noise.")
    return power


def check_powers(net: Network, pilot_power: Power, payload_power: Power) -> tuple[PerUser, PerUser]:
    """Both powers, checked, with their leading axes broadcast."""
    p = check_power("pilot_power", pilot_power, net)
    tau = p if payload_power is pilot_power else check_power("payload_power", payload_power, net)
    checks.broadcast_batch(pilot_power=p.shape[:-2], payload_power=tau.shape[:-2])
    # Tensors come from inner loops, but a plain number was typed, and often in the wrong unit.
    if isinstance(payload_power, int | float) and payload_power > 0 and checks.has_values(tau):
        for doubt in power_doubts(net, tau, f"At a power of {payload_power:g}"):
            checks.warn(doubt)
    return torch.broadcast_tensors(p, tau)


def median_snr_db(net: Network, power: PerUser) -> float:
    snr = power.detach().double() * net.serving_gains.detach() / net.noise_power
    return 10 * float(torch.where(net.active, snr, math.nan).nanmedian().log10())


def snr_range_db(net: Network, power: Power) -> tuple[float, float]:
    """The lowest and the highest, over the drops, of the SNR of the median user that sends."""
    snr = (power * net.serving_gains / net.noise_power).detach()
    levels = 10 * torch.where(snr > 0, snr, math.nan).flatten(-2).nanmedian(-1).values.log10().flatten()
    found = [level for level in levels.tolist() if not math.isnan(level)]
    return min(found, default=math.inf), max(found, default=-math.inf)


def power_doubts(net: Network, power: PerUser, when: str) -> list[str]:
    level = median_snr_db(net, power)
    doubt = (
        f"{when} the median user has an SNR of {level:.0f} dB. Check the units of the power, the gains and the noise."
    )
    return [doubt] if level <= -30 or level >= 80 else []
