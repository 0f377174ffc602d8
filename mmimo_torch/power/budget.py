"""What each user may spend, and a map from free variables onto the powers that respect it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.efficiency.bounds import station_power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.moments import Moments, check_downlink_power
from mmimo_torch.link.block_loop import Powers
from mmimo_torch.network.links import Links, check_power, check_powers, power_warnings
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, user_name, without_correlation
from mmimo_torch.power.inversion import channel_inversion

CONTROLS = ("joint", "pilot", "payload", "equal")
HELD_POWERS = ("inversion", "full")
STATION_LIMITS = ("station_watts", "station_dbm")
LIMITS = ("energy", "peak_watts", "peak_dbm", *STATION_LIMITS)
LOWEST = -40.0  # A variable this low is 174 dB below the limit.
SAFE_ERRORS = 3.0  # Standard errors between a sampled power and its limit.


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on each user. With none given, a user may spend the energy that channel inversion would.

    A limit is one number for all users, or a tensor [..., L, K].

    Args:
        snr_db: the target of channel inversion, the first baseline. With no other limit, each user may spend what it
            would spend there.
        energy: a limit on B·p + (S − B)·τ, in the unit of the noise power times symbols.
        peak_watts: a limit on p and on τ, in the unit of the noise power. It can be joined with energy.
        peak_dbm: the same in dBm, for a noise power in watts.
        station_watts: in the downlink, a limit on the power of each base station. By default they share equally what
            the users send in the uplink, where the other limits then apply. From Python also one for each, [..., L].
        station_dbm: the same in dBm, for a noise power in watts.
    """

    snr_db: float = 0.0
    energy: Any = None
    peak_watts: Any = None
    peak_dbm: Any = None
    station_watts: Any = None
    station_dbm: Any = None

    def __post_init__(self) -> None:
        checks.check_decibels("snr_db", self.snr_db)
        object.__setattr__(self, "snr_db", float(self.snr_db))
        for name in LIMITS:
            if (value := getattr(self, name)) is not None:
                check = checks.check_decibels if "_db" in name else checks.check_positive
                object.__setattr__(self, name, one_or_each(name, value, check))
        if self.peak_watts is not None and self.peak_dbm is not None:
            raise ValueError("Give the peak once: as peak_watts or as peak_dbm.")
        if self.station_watts is not None and self.station_dbm is not None:
            raise ValueError("Give the base stations' limit once: as station_watts or as station_dbm.")

    def __str__(self) -> str:
        def shown(limit: Any, spec: str) -> str:
            return "each user's own" if isinstance(limit, Tensor) else format(limit, spec)

        limits = [] if self.energy is None else [f"energy ≤ {shown(self.energy, 'g')}"]
        limits += [] if self.peak is None else [f"peak ≤ {shown(self.peak, '.4g')} W"]
        return " and ".join(limits) or f"the energy of channel inversion at {self.snr_db:g} dB"

    def clip(self, net: Network, pilot_power: PerUser, payload_power: PerUser) -> tuple[PerUser, PerUser]:
        """Make powers [..., L, K] feasible, differentiably. Those that keep the budget stay as they are.

        Each power is clipped to the range from 0 to the peak. A user who still spends too much energy then has both
        scaled down. A clipped power has no slope, so a policy learns best if it starts below the limits.
        """
        if self._station is not None:
            checks.warn(
                "clip limits the users' p and τ, and leaves the base stations' limit out. For ρ use clip_downlink."
            )
        given = (x.clamp_min(0) if isinstance(x, Tensor) else x for x in (pilot_power, payload_power))
        limits = Limits(net, self, "joint")
        p, tau = (power.minimum(limits.peak) for power in check_powers(net, *given))
        share = _fitting(block_energy(net, p, tau), limits.energy)
        return p * share, tau * share

    @guarded
    def clip_downlink(
        self, net: Network, downlink_power: Power, *, se: DownlinkSE | None = None, held_power: str | None = None
    ) -> Tensor:
        """Make ρ feasible, differentiably. A base station that is over its limit has all its powers scaled down.

        Args:
            net: the network.
            downlink_power: ρ [..., L, K], or in the shape of the gains for distributed precoders.
            se: the layer of centralised precoders in a cell-free network, which says what each base station sends of
                them. A user is then scaled like the most loaded of its base stations, with three standard errors to
                spare if the layer samples.
            held_power: as in `optimize_power`. It sets the precoders, and the limit if the budget has none.
        """
        return within_budget(self, net, downlink_power, se, None, held_power)

    @property
    def peak(self) -> Any:
        return self.peak_watts if self.peak_dbm is None else 10 ** (self.peak_dbm / 10 - 3)

    @property
    def _station(self) -> Any:
        return self.station_watts if self.station_dbm is None else 10 ** (self.station_dbm / 10 - 3)


def within_budget(
    budget: Budget,
    net: Network,
    rho: Power,
    se: DownlinkSE | None,
    uplink: Powers | None,
    held_power: str | None = None,
) -> Tensor:
    """`clip_downlink`, for precoders from these `uplink` powers or from the held ones."""
    limits = Limits(net, budget, "payload", held_power or usual_power(net))
    by_link = is_cell_free(net) and (se is None or se._by_link())
    if se is None and by_link and isinstance(rho, Tensor) and rho.ndim and rho.shape[-3:] != net.gains.shape[-3:]:
        raise ValueError(
            "With one ρ for each user, what a base station spends depends on the precoders. Pass their DownlinkSE "
            f"as se. For distributed ones, give ρ the shape of the gains, {list(net.gains.shape)}."
        )
    rho = check_downlink_power(rho.clamp_min(0) if isinstance(rho, Tensor) else rho, net, by_link)
    if se is None or by_link or not is_cell_free(net):
        rho = rho * _fitting(rho.sum(-1), station_limits(limits, budget)).unsqueeze(-1)
        return rho.unsqueeze(-2) if by_link else rho
    return within_limits(rho, se._moments(net, uplink or dict.fromkeys(("p", "tau"), limits.held)), limits, budget)


def usual_power(net: Network) -> str:
    """What users send in the field's studies of this kind of network."""
    return "full" if is_cell_free(net) else "inversion"


def station_limits(limits: "Limits", budget: Budget) -> Tensor:
    """[..., A]. Without a limit in the budget, the base stations that serve anyone share what the users hold."""
    net = limits.net
    serving = (Links(net).serves() & net.active.flatten(-2).unsqueeze(-2)).any(-1)
    usual = limits.held.sum(-1).sum(-1, keepdim=True) / serving.sum(-1, keepdim=True)
    return (usual if budget._station is None else on_device(net, budget._station)).expand(serving.shape)


def pinned(budget: Budget, net: Network, held_power: str | None, downlink: bool) -> Budget:
    """With its default limits written out. They depend on the clusters, which may differ from row to row."""
    limits = Limits(net, budget, "payload", held_power or usual_power(net))
    if budget.energy is None and budget.peak is None:
        budget = replace(budget, energy=torch.where(net.active, limits.energy, 1))
    return (
        replace(budget, station_watts=station_limits(limits, budget))
        if downlink and budget._station is None
        else budget
    )


def within_limits(
    rho: Tensor, moments: Moments, limits: "Limits", budget: Budget, errors: float = SAFE_ERRORS
) -> Tensor:
    """The ρ [..., 1, U] of centralised precoders, each scaled like the most loaded base station that sends it."""
    table = moments._earliest
    factors = _fitting(station_power(table, rho.double(), errors), station_limits(limits, budget))
    return rho * torch.where(table.shares > 0, factors.unsqueeze(-2), 1).amin(-1).unsqueeze(-2).to(rho.dtype)


def _fitting(spent: Tensor, limit: Tensor) -> Tensor:
    """The factor that brings what is spent within its limit."""
    return torch.where(over := spent > limit, limit, 1) / torch.where(over, spent, 1)


def one_or_each(name: str, value: Any, check: Callable[[str, Any], float]) -> Tensor | float:
    """One number, or float64 numbers on the CPU of which the extremes pass the check."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        check(name, value)
        return float(value)
    each = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    for extreme in each.aminmax():
        check(name, extreme)
    return each


def for_drops(name: str, value: Tensor | float, net: Network, axes: int = 2) -> Tensor:
    """One row for each drop, of a value for each user, or with one axis for each base station."""
    shape = net.active.shape if axes == 2 else net.gains.shape[:-2]
    each = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    if each.ndim and (each.ndim < axes or checks.broadcast_batch(**{name: each.shape, "network": shape}) != shape):
        raise ValueError(f"{name} must be one number or have shape {list(shape)}, got {list(each.shape)}.")
    return each.expand(shape).reshape(-1, *shape[-axes:])


def budget_of_drops(budget: Budget, net: Network, rows: Tensor | slice = slice(None)) -> Budget:
    """For some of the flattened drops."""
    each: dict[str, Any] = {
        name: for_drops(name, value, net, 1 if name in STATION_LIMITS else 2)[rows]
        for name in LIMITS
        if isinstance(value := getattr(budget, name), Tensor)
    }
    return replace(budget, **each) if each else budget


def block_energy(net: Network, pilot_power: PerUser, payload_power: PerUser) -> PerUser:
    return net.num_pilots * pilot_power + (net.coherence_symbols - net.num_pilots) * payload_power


class Limits:
    """A budget applied to a network.

    A variable is the logarithm of a power over the most that the budget leaves for it, so every variable ≤ 0 is
    feasible. Variables have shape [..., L·K·2], and powers [..., 2, L, K]. A power that is not controlled stays at
    `held`: channel inversion within the budget, or full power.
    """

    def __init__(self, net: Network, budget: Budget, control: str, held_power: str = "inversion") -> None:
        self.net, self.control = net, checks.check_choice("control", control, CONTROLS)
        self.pilots, self.payload = net.num_pilots, net.coherence_symbols - net.num_pilots
        inversion = channel_inversion(net, budget.snr_db)
        self.peak = on_device(net, math.inf if budget.peak is None else budget.peak)
        if budget.energy is None and budget.peak is None:
            self.energy = net.coherence_symbols * inversion
        else:
            # A peak alone implies this energy. Twice that keeps it out of the way.
            implied = 2 * net.coherence_symbols * self.peak
            self.energy = (
                implied if budget.energy is None else implied.minimum(on_device(net, budget.energy))
            ) * net.active
        self.full = (self.energy / net.coherence_symbols).clamp_max(self.peak)
        self.inverted = torch.minimum(inversion, self.full)
        self.held = self.full if held_power == "full" else self.inverted

    def blank(self) -> tuple[Tensor, Tensor]:
        """Zeros in the shapes of the variables and of the powers."""
        powers = torch.zeros_like(self.inversion)
        return torch.zeros_like(powers.flatten(-3)), powers

    def powers(self, variables: Tensor) -> Tensor:
        first, second = variables.exp().unflatten(-1, (*self.full.shape[-2:], 2)).unbind(-1)
        if self.control == "equal":
            return pair(self.full * second, self.full * second)
        p = self.held if self.control == "payload" else self._pilot_limit * first
        return pair(p, self.held if self.control == "pilot" else self._payload_limit(p) * second)

    def variables(self, powers: Tensor) -> Tensor:
        p, tau = powers.unbind(-3)
        most = self.full if self.control == "equal" else self._payload_limit(p)
        shares = torch.stack([p / self._pilot_limit, tau / most], -1)
        return torch.where(self.net.active.unsqueeze(-1), shares, 1).log().clamp(LOWEST, 0).flatten(-3)

    def on_variables(self, values: PerUser) -> Tensor:
        """Each user's value at the variable of its payload power, or else of its pilot power, and 0 at the others."""
        zeros = torch.zeros_like(values)
        return torch.stack([values, zeros] if self.control == "pilot" else [zeros, values], -1).flatten(-3)

    def scaled(self, variables: Tensor, step: PerUser) -> Tensor:
        """With each user's power times exp(step), as far as the limit allows."""
        return (variables + self.on_variables(step)).clamp(LOWEST, 0)

    def filled(self, variables: Tensor, step: PerUser) -> Tensor:
        """With each user's power times exp(step), and then all times the factor that takes the first to its limit."""
        sending, variables = self.on_variables(self.net.active), variables + self.on_variables(step)
        highest = variables.masked_fill(~sending, -math.inf).amax(-1, keepdim=True)
        return (variables - highest * sending).clamp(LOWEST, 0)

    def dependence(self, variables: Tensor, values: PerUser) -> Tensor:
        """For each variable, the sum of the users' values, each weighted by the share of its signal that it sets."""
        return self.on_variables(values)

    def places(self, users: Tensor) -> Tensor:
        """The numbers [..., J, S, 2] of the two variables that set each link's power, for the served users."""
        return torch.stack([2 * users, 2 * users + 1], -1)

    def with_pilots_of(self, powers: Tensor) -> "Limits":
        """The limits on the payload alone, at these pilot powers, where both were free."""
        if self.control != "joint":
            return self
        other = copy.copy(self)
        other.control, other.held = "payload", powers.select(-3, 0)
        return other

    def at_level(self, level: PerUser) -> Tensor:
        """The controlled powers at one level, clipped at the limit."""
        if self.control == "pilot":
            return pair(torch.minimum(level, self._pilot_limit), self.held)
        if self.control == "payload":
            return pair(self.held, torch.minimum(level, self._payload_limit(self.held)))
        return pair(*[torch.minimum(level, self.full)] * 2)

    @property
    def inversion(self) -> Tensor:
        return pair(*(self.held if self.control == other else self.inverted for other in ("payload", "pilot")))

    @property
    def at_limit(self) -> Tensor:
        return self.at_level(torch.full_like(self.full, math.inf))

    def check_shape(self, name: str, power: Power, net: Network) -> Tensor:
        """A user's payload powers for the network as it was given."""
        return check_power(name, power, net)

    def checked(self, p: Tensor | None, tau: Tensor) -> Tensor:
        """A user's powers [n, L, K] as a pair, if they keep the budget. Without p, it is τ."""
        p = tau if p is None else p
        refuse_excess(self.net, "its peak power", torch.maximum(p, tau), self.peak)
        refuse_excess(self.net, "its energy", block_energy(self.net, p, tau), self.energy)
        return pair(p, tau)

    def plain_rules(self) -> dict[int, Tensor]:
        """The baselines that need no tuning, by their numbers."""
        return {0: self.inversion, 2: self.at_limit}

    @cached_property
    def _pilot_limit(self) -> PerUser:
        # A pilot that took all the energy would leave SE 0, whose logarithm is not finite.
        spare = self.energy - self.payload * self.held if self.control == "pilot" else self.energy * (1 - 1e-6)
        return (spare / self.pilots).clamp_max(self.peak)

    def _payload_limit(self, p: PerUser) -> PerUser:
        return ((self.energy - self.pilots * p) / self.payload).clamp_min(0).clamp_max(self.peak)


def refuse_excess(net: Network, what: str, spent: Tensor, limit: Tensor) -> None:
    """For values [n, L, K] of the users, or [n, L, 1] of the base stations."""
    ratio = torch.where(spent > 0, spent / limit, 0)
    if (worst := float(ratio.max())) > 1 + 1e-5:
        drop, cell, slot = map(int, np.unravel_index(int(ratio.argmax()), ratio.shape))
        cure = "Budget.clip" if ratio.shape == net.active.shape and "station" not in what else "Budget.clip_downlink"
        who = user_name(net, drop, cell, slot) if ratio.shape == net.active.shape else f"base station {cell}"
        raise ValueError(
            f"It breaks the budget {int((ratio > 1 + 1e-5).sum())} times. In drop {drop}, {who} is {worst - 1:.1%} "
            f"over the limit on {what}. Clip the rule with {cure}, or raise the budget."
        )


def on_device(net: Network, limit: Tensor | float) -> Tensor:
    return torch.as_tensor(limit, dtype=net.dtype, device="cpu").to(net.device)


def pair(p: PerUser, tau: PerUser) -> Tensor:
    return torch.stack(torch.broadcast_tensors(p, tau), dim=-3)


def payload_rows(powers: Tensor) -> Tensor:
    """All that follows p, as [..., rows, L, K]: one row of τ or ρ, or one for each base station if links have a ρ."""
    return powers.narrow(-3, 1, powers.shape[-3] - 1)


def by_user(powers: Tensor) -> tuple[PerUser, PerUser]:
    """p and τ of a pair. Where a downlink has a power for each link, τ is each user's sum."""
    return powers.select(-3, 0), payload_rows(powers).sum(-3)


def rounded_down(power: Tensor, dtype: torch.dtype) -> Tensor:
    """The power in `dtype`, a few ulps lower so that it passes a limit however the energy is summed."""
    return power.to(dtype) * (1 - 4 * torch.finfo(dtype).eps)


def budget_warnings(budget: Budget, net: Network) -> list[str]:
    plain = without_correlation(net).to(torch.float64)
    return power_warnings(plain, Limits(plain, budget, "joint").full, "At full power")
