"""A map from free variables onto the powers that keep a budget, and how a search holds those powers."""

import copy
import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, user_name
from mmimo_torch.power.inversion import channel_inversion

CONTROLS = ("joint", "pilot", "payload", "equal")
HELD_POWERS = ("inversion", "full")
LOWEST = -40.0  # A variable this low is 174 dB below the limit.


class UserBudget(Protocol):
    """The part of a `Budget` that limits the users."""

    @property
    def snr_db(self) -> float: ...

    @property
    def energy(self) -> Any: ...

    @property
    def peak(self) -> Any: ...


def usual_power(net: Network) -> str:
    """What users send in the field's studies of this kind of network."""
    return "full" if is_cell_free(net) else "inversion"


def block_energy(net: Network, pilot_power: PerUser, payload_power: PerUser) -> PerUser:
    return net.num_pilots * pilot_power + (net.coherence_symbols - net.num_pilots) * payload_power


class Limits:
    """A budget applied to a network.

    A variable is the logarithm of a power over the most that the budget leaves for it, so every variable ≤ 0 is
    feasible. Variables have shape [..., L·K·2], and powers [..., 2, L, K]. A power that is not controlled stays at
    `held`: channel inversion within the budget, or full power.
    """

    def __init__(self, net: Network, budget: UserBudget, control: str, held_power: str = "inversion") -> None:
        self.net, self.control = net, checks.check_choice("control", control, CONTROLS)
        self.pilots, self.payload = net.num_pilots, net.coherence_symbols - net.num_pilots
        self.snr_db, inversion = budget.snr_db, channel_inversion(net, budget.snr_db)
        self.peak = on_device(net, math.inf if budget.peak is None else budget.peak)
        if budget.energy is None and budget.peak is None:
            self.energy = net.coherence_symbols * inversion
        else:
            # A peak alone implies this energy. Twice that keeps it out of the way.
            implied = 2 * net.coherence_symbols * self.peak
            limit = implied if budget.energy is None else implied.minimum(on_device(net, budget.energy))
            self.energy = limit * net.active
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

    def curvature(self, stakes: PerUser) -> Tensor:
        """A guess for each variable: a user's own bend the objective about as much as that user counts in it."""
        return stakes.flatten(-2).repeat_interleave(2, -1)

    def places(self, users: Tensor) -> Tensor:
        """The numbers [..., J, S, 2] of the two variables that set each link's power, for the served users."""
        return torch.stack([2 * users, 2 * users + 1], -1)

    def with_pilots_of(self, powers: Tensor) -> "Limits":
        """The limits on the payload alone, at these pilot powers, where both were free."""
        if self.control != "joint":
            return self
        other = copy.copy(self)
        other.control, other.held = "payload", pilot_row(powers)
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

    @property
    def first_rule(self) -> Tensor:
        """The powers of the first baseline, which needs no tuning."""
        return self.inversion if usual_power(self.net) == "inversion" else self.at_limit

    @staticmethod
    def apart(powers: Tensor) -> tuple[Tensor, Tensor]:
        """The pilot and the payload powers, as a result holds them."""
        return by_user(powers)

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
        drop, cell, place = map(int, np.unravel_index(int(ratio.argmax()), ratio.shape))
        cure = "Budget.clip" if ratio.shape == net.active.shape and "station" not in what else "Budget.clip_downlink"
        who = user_name(net, drop, cell, place) if ratio.shape == net.active.shape else f"base station {cell}"
        raise ValueError(
            f"It breaks the budget {int((ratio > 1 + 1e-5).sum())} times. In drop {drop}, {who} is {worst - 1:.1%} "
            f"over the limit on {what}. Clip the rule with {cure}, or raise the budget."
        )


def on_device(net: Network, limit: Tensor | float) -> Tensor:
    return torch.as_tensor(limit, dtype=net.dtype, device="cpu").to(net.device)


def pair(p: PerUser, tau: PerUser) -> Tensor:
    return torch.stack(torch.broadcast_tensors(p, tau), dim=-3)


def pilot_row(powers: Tensor) -> PerUser:
    return powers.select(-3, 0)


def payload_rows(powers: Tensor) -> Tensor:
    """All that follows p, as [..., rows, L, K]: one row of τ or ρ, or one for each base station if links have a ρ."""
    return powers.narrow(-3, 1, powers.shape[-3] - 1)


def by_user(powers: Tensor) -> tuple[PerUser, PerUser]:
    """p and τ of a pair. Where a downlink has a power for each link, τ is each user's sum."""
    return pilot_row(powers), payload_rows(powers).sum(-3)


def rounded_down(power: Tensor, dtype: torch.dtype) -> Tensor:
    """The power in `dtype`, a few ulps lower so that it passes a limit however the energy is summed."""
    return power.to(dtype) * (1 - 4 * torch.finfo(dtype).eps)
