"""What each user may spend, and a map from free controls onto the powers that respect it."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.network import Network, without_correlation
from mmimo_torch.network.powers import power_doubts
from mmimo_torch.power.inversion import channel_inversion

CONTROLS = ("joint", "pilot", "payload", "equal")
LOWEST = -40.0  # A control this low is 174 dB below the limit.


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on each user. With none given, a user may spend the energy that channel inversion would.

    Args:
        snr_db: the target of channel inversion, which is also the first baseline.
        energy: a common limit on B·p + (S − B)·τ, in the unit of the noise power times symbols.
        peak_watts: a common limit on p and on τ, in the unit of the noise power. It can be joined with `energy`.
        peak_dbm: the same in dBm, for a noise power in watts.
    """

    snr_db: float = 0.0
    energy: float | None = None
    peak_watts: float | None = None
    peak_dbm: float | None = None

    def __post_init__(self) -> None:
        for name in ("snr_db", "energy", "peak_watts", "peak_dbm"):
            value = getattr(self, name)
            if value is not None or name == "snr_db":
                (checks.check_decibels if "_db" in name else checks.check_positive)(name, value)
                object.__setattr__(self, name, float(value))
        if self.peak_watts is not None and self.peak_dbm is not None:
            raise ValueError("Give the peak once: as peak_watts or as peak_dbm.")

    def __str__(self) -> str:
        limits = [f"energy ≤ {self.energy:g}"] if self.energy else []
        limits += [f"peak ≤ {self.peak:.4g} W"] if self.peak else []
        return " and ".join(limits) or f"the energy of channel inversion at {self.snr_db:g} dB"

    @property
    def peak(self) -> float | None:
        return self.peak_watts if self.peak_dbm is None else 10 ** (self.peak_dbm / 10 - 3)


def block_energy(net: Network, pilot_power: PerUser, payload_power: PerUser) -> PerUser:
    return net.num_pilots * pilot_power + (net.coherence_symbols - net.num_pilots) * payload_power


class Limits:
    """A budget applied to a network.

    A control is the logarithm of a power over the most that the budget leaves for it, so every control ≤ 0 is
    feasible. Controls have shape [..., L·K·2], and powers [..., 2, L, K]. A power that is not controlled stays at
    `reference`.
    """

    def __init__(self, net: Network, budget: Budget, control: str) -> None:
        self.net, self.control = net, checks.check_choice("control", control, CONTROLS)
        self.pilots, self.payload = net.num_pilots, net.coherence_symbols - net.num_pilots
        inversion = channel_inversion(net, budget.snr_db)
        self.peak = budget.peak or math.inf
        if budget.energy is None and budget.peak is None:
            self.energy = net.coherence_symbols * inversion
        else:
            # A peak alone implies this energy. Twice that keeps it out of the way.
            implied = 2 * net.coherence_symbols * self.peak
            self.energy = min(budget.energy or implied, implied) * net.active.to(net.dtype)
        self.full = (self.energy / net.coherence_symbols).clamp_max(self.peak)
        self.reference = torch.minimum(inversion, self.full)

    def powers(self, controls: Tensor) -> Tensor:
        first, second = controls.exp().unflatten(-1, (*self.full.shape[-2:], 2)).unbind(-1)
        if self.control == "equal":
            return _pair(self.full * second, self.full * second)
        p = self.reference if self.control == "payload" else self._pilot_limit * first
        return _pair(p, self.reference if self.control == "pilot" else self._payload_limit(p) * second)

    def controls(self, powers: Tensor) -> Tensor:
        p, tau = powers.unbind(-3)
        most = self.full if self.control == "equal" else self._payload_limit(p)
        shares = torch.stack([p / self._pilot_limit, tau / most], -1)
        return torch.where(self.net.active.unsqueeze(-1), shares, 1).log().clamp(LOWEST, 0).flatten(-3)

    def at_level(self, level: PerUser) -> Tensor:
        """The controlled powers at one level, clipped at the limit."""
        if self.control == "pilot":
            return _pair(torch.minimum(level, self._pilot_limit), self.reference)
        if self.control == "payload":
            return _pair(self.reference, torch.minimum(level, self._payload_limit(self.reference)))
        return _pair(*[torch.minimum(level, self.full)] * 2)

    @property
    def inversion(self) -> Tensor:
        return _pair(self.reference, self.reference)

    @property
    def at_limit(self) -> Tensor:
        return self.at_level(torch.full_like(self.full, math.inf))

    @cached_property
    def _pilot_limit(self) -> PerUser:
        # A pilot that took all the energy would leave SE 0, whose logarithm is not finite.
        spare = self.energy - self.payload * self.reference if self.control == "pilot" else self.energy * (1 - 1e-6)
        return (spare / self.pilots).clamp_max(self.peak)

    def _payload_limit(self, p: PerUser) -> PerUser:
        return ((self.energy - self.pilots * p) / self.payload).clamp(0, self.peak)


def _pair(p: PerUser, tau: PerUser) -> Tensor:
    return torch.stack(torch.broadcast_tensors(p, tau), dim=-3)


def rounded_down(power: Tensor, dtype: torch.dtype) -> Tensor:
    """The power in `dtype`, a few ulps lower so that it passes a limit however the energy is summed."""
    return power.to(dtype) * (1 - 4 * torch.finfo(dtype).eps)


def budget_doubts(budget: Budget, net: Network) -> list[str]:
    plain = without_correlation(net).to(torch.float64)
    return power_doubts(plain, Limits(plain, budget, "joint").full, "At full power")
