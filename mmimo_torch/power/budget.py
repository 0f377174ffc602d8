"""What each user and each base station may spend, and how to clip powers to that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power, Vectors
from mmimo_torch.efficiency.bounds import station_power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.moments import Moments, check_downlink_power
from mmimo_torch.link.block_loop import Powers
from mmimo_torch.link.sinr import check_vectors
from mmimo_torch.network.links import Links, check_powers, power_warnings
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import is_cell_free, without_correlation
from mmimo_torch.power.limits import Limits, block_energy, on_device, usual_power
from mmimo_torch.power.precoder_limits import PrecoderLimits

STATION_LIMITS = ("station_watts", "station_dbm")
LIMITS = ("energy", "peak_watts", "peak_dbm", *STATION_LIMITS)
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
        antenna_watts: for a `Precoder`, a limit on each antenna in each block: one number, [J] or [J, M]. Power control
            cannot keep it, and refuses it.
    """

    snr_db: float = 0.0
    energy: Any = None
    peak_watts: Any = None
    peak_dbm: Any = None
    station_watts: Any = None
    station_dbm: Any = None
    antenna_watts: Any = None

    def __post_init__(self) -> None:
        checks.check_decibels("snr_db", self.snr_db)
        object.__setattr__(self, "snr_db", float(self.snr_db))
        for name in (*LIMITS, "antenna_watts"):
            if (value := getattr(self, name)) is not None:
                check = checks.check_decibels if "_db" in name else checks.check_positive
                object.__setattr__(self, name, one_or_each(name, value, check))
        if self.antenna_watts is None:  # The stored formats hold vars(budget), and have this one only where it is set.
            object.__delattr__(self, "antenna_watts")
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

    @guarded
    def clip_precoders(self, net: Network, vectors: Vectors) -> Vectors:
        """Bring vectors [..., J, M, K] within `station_watts` and `antenna_watts`, differentiably.

        A base station that is over a limit scales all its vectors by one factor, since clipping single antennas would
        destroy the nulls. Without cells all base stations share the factor, and links that are not served become 0.
        """
        check_network(net)
        check_vectors(vectors, (net.num_stations, net.num_antennas, net.users_per_cell), net)
        links = Links(net)
        served = links.service.masked(vectors) * links.active.unsqueeze(-2)
        return self._on_precoders(net).scaled(served, is_cell_free(net))

    def _on_precoders(self, net: Network) -> PrecoderLimits:
        return PrecoderLimits.of(self._station, self.antenna_watts, net)

    def _refuse_antennas(self) -> None:
        if self.antenna_watts is not None:
            raise ValueError(
                "antenna_watts limits the vectors of each block, and this job sets only a power for each user. Leave "
                "it out, or use a Precoder, such as WeightedMMSE."
            )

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
    budget._refuse_antennas()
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


def station_limits(limits: Limits, budget: Budget) -> Tensor:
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
    pins = downlink and budget._station is None
    return replace(budget, station_watts=station_limits(limits, budget)) if pins else budget


def within_limits(rho: Tensor, moments: Moments, limits: Limits, budget: Budget, errors: float = SAFE_ERRORS) -> Tensor:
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


def budget_warnings(budget: Budget, net: Network) -> list[str]:
    plain = without_correlation(net).to(torch.float64)
    return power_warnings(plain, Limits(plain, budget, "joint").full, "At full power")
