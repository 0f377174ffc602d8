"""The network: gains, pilots and the constants of a coherence block."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.batches import drop_numbers, pick_drops
from mmimo_torch.base.extras import Extras
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, own_links
from mmimo_torch.base.tensors import compactly, moved_like
from mmimo_torch.network.constructors import Constructors
from mmimo_torch.network.fading import OUR_LAWS, Fading, as_fading
from mmimo_torch.network.inputs import (
    checked_angles,
    checked_doppler,
    checked_extras,
    checked_gains,
    checked_line_of_sight,
    checked_pilots,
    checked_positions,
    checked_serving,
    own_copy,
)
from mmimo_torch.network.labels import Labels
from mmimo_torch.network.mobility import jakes_basis
from mmimo_torch.network.plausibility import gain_warnings, phase_warnings

# The tensors that follow the drops, with the number of axes that one drop has.
PER_DROP = {"gains": 3, "pilots": 2, "serving": 2, "angles": 3, "line_of_sight": 4, "doppler": 2, "_ageing": 2}


class Network(Constructors):
    """L cells of up to K single-antenna users, with any leading batch axes ("drops").

    The channel from user k of cell l to base station j is CN(0, d·R), where d is gains[j, l, k] and R is I or
    `correlation`. With a line of sight m it is √d·m + CN(0, d·(1 − ‖m‖²/M)·R), so d stays the whole mean gain.
    A cell-free network is one cell that has A base stations: see `cell_free`.
    A user whose serving gain is 0 is absent: it sends nothing, gets SE 0 and counts in no statistic.
    A network is checked once and cannot be changed; `replace`, `to` and indexing give new ones. It copies the
    tensors that it is given. Only one that is being trained stays shared, and is checked again after each change.

    Args:
        gains: [..., L, L, K], linear, float32 or float64. The axes are base station, cell and user.
        pilots: [..., L, K], integers from 0. Any allocation, also shared inside a cell.
        num_pilots: B, the number of orthogonal pilots and their length.
        num_antennas: M, at each base station.
        coherence_symbols: S, pilots included.
        noise_power: σ², in the unit of the transmit powers.
        correlation: [..., L, L, K, M, M] or a shape that broadcasts to it; Hermitian, semidefinite, of trace M.
        line_of_sight: m [..., L, L, K, M], with ‖m‖² ≤ M, as the function `line_of_sight` gives it. The base stations
            know it, and it does not age.
        doppler: ν, each user's Doppler shift times the symbol time: one number, or [..., L, K]. The pilots are at time
            0 and the payload at the times 1 to S − B. Over Δ symbols the fading has the correlation J₀(2π·ν·Δ).
            Like a line of sight, it is stored as None if it is all 0 and has no gradient.
        serving: [..., A, U] for a cell-free network, whose gains are [..., A, 1, U]. None for cells.
        clusters_by_rule: whether `serving` came from the cell-free book's rule, which depends on the pilots. It is then
            chosen again wherever we choose pilots. `select_stations` and `cell_free_network` set it.
        angles: [..., L, L, K], the direction of each user from each base station in radians, for your own parts. The
            layouts give them.
        extras: tensors of your own by name, each with the leading axes of the drops first. They follow the drops
            through indexing, chunks, devices, batches and files, so a part of yours finds its drops' values there.
        user_positions: [..., L, K, 2], for maps only.
        station_positions: [L, 2], or with the leading axes, for maps only.
        labels: the names of users and cells, for reports only.
        warn: of gains that look like path losses, or like swapped axes.
    """

    gains: Tensor
    pilots: Tensor
    num_pilots: int
    num_antennas: int
    coherence_symbols: int
    noise_power: float
    line_of_sight: Tensor | None = None
    doppler: Tensor | None = None
    serving: Tensor | None = None
    clusters_by_rule: bool = False
    angles: Tensor | None = None
    user_positions: Tensor | None
    station_positions: Tensor | None
    labels: Labels | None
    batch_shape: torch.Size
    _fading: Fading
    _extras = Extras({})
    _at_one_instant = False  # A view in which time stands still. It keeps its Doppler, for the user's parts to read.
    _ageing: Tensor | None = None  # In a view at one instant of the payload: each user's correlation with time 0
    _checked_versions: tuple[int, ...]

    @guarded
    def __init__(
        self,
        gains: Tensor | np.ndarray,
        pilots: Tensor | np.ndarray,
        num_pilots: int,
        num_antennas: int,
        coherence_symbols: int = 300,
        noise_power: float = 1.0,
        *,
        correlation: Tensor | np.ndarray | Fading | None = None,
        line_of_sight: Tensor | np.ndarray | None = None,
        doppler: Tensor | np.ndarray | float | None = None,
        serving: Tensor | np.ndarray | None = None,
        angles: Tensor | np.ndarray | None = None,
        extras: Mapping[str, Tensor | np.ndarray] | Extras | None = None,
        user_positions: Tensor | np.ndarray | None = None,
        station_positions: Tensor | np.ndarray | None = None,
        labels: Labels | None = None,
        warn: bool = True,
        clusters_by_rule: bool = False,
    ) -> None:
        num_pilots = checks.check_count("num_pilots", num_pilots, checks.MAX_PILOT_SYMBOLS)
        num_antennas = checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS)
        coherence_symbols = checks.check_count("coherence_symbols", coherence_symbols, checks.MAX_SYMBOLS)
        if num_pilots >= coherence_symbols:
            raise ValueError(
                f"num_pilots must be below coherence_symbols to leave room for payload, got {num_pilots} pilots and "
                f"{coherence_symbols} symbols. Use fewer pilots or a longer block."
            )
        noise_power = checks.check_positive("noise_power", noise_power)
        gains = checked_gains(own_copy(gains), noise_power)
        serving = checked_serving(serving, gains)
        pilots = checked_pilots(own_copy(pilots, gains.device), gains, num_pilots)
        if correlation is not None and not isinstance(correlation, Fading):
            correlation = own_copy(correlation, gains.device)
        fading = as_fading(correlation, gains, num_antennas)
        optional = {
            "serving": serving,
            "line_of_sight": checked_line_of_sight(line_of_sight, gains, num_antennas, fading),
            "doppler": checked_doppler(doppler, gains),
        }
        leading = {name: x.shape[: -PER_DROP[name]] for name, x in optional.items() if x is not None}
        batch_shape = checks.broadcast_batch(
            gains=gains.shape[:-3], pilots=pilots.shape[:-2], correlation=fading.batch_shape, **leading
        )
        users = (*batch_shape, *pilots.shape[-2:])
        stations = (*(batch_shape if np.ndim(station_positions) > 2 else ()), gains.shape[-3])  # type: ignore[arg-type]
        if labels is not None and (labels.users.shape != users[-labels.users.ndim :] or len(labels.cells) != users[-2]):
            raise ValueError(f"The labels do not fit users of shape {list(users)}. Pass labels=None to drop them.")
        self.__dict__.update(
            gains=gains,
            pilots=pilots,
            num_pilots=num_pilots,
            num_antennas=num_antennas,
            coherence_symbols=coherence_symbols,
            noise_power=noise_power,
            **optional,
            clusters_by_rule=bool(clusters_by_rule) and serving is not None,
            angles=checked_angles(angles, gains, batch_shape),
            _extras=checked_extras(extras, gains, batch_shape),
            user_positions=checked_positions("user_positions", user_positions, users),
            station_positions=checked_positions("station_positions", station_positions, stations),
            labels=labels,
            batch_shape=batch_shape,
            _fading=fading,
            _checked_versions=_versions(gains, fading),
        )
        for warning in (
            gain_warnings(gains, self.serving_gains) + phase_warnings(self.line_of_sight, serving) if warn else ()
        ):
            checks.warn(warning)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Network cannot be changed in place. Use net.replace({name}=...).")

    def __repr__(self) -> str:
        sizes = (
            f"cells={self.num_cells}, users_per_cell"
            if self.serving is None
            else f"cell-free, stations={self.num_stations}, users"
        )
        return (
            f"Network(batch={list(self.batch_shape)}, {sizes}={self.users_per_cell}, "
            f"pilots={self.num_pilots}, antennas={self.num_antennas}, symbols={self.coherence_symbols}, "
            f"noise_power={self.noise_power:g}, correlated={not self._fading.white}, "
            + "line of sight, " * (self.line_of_sight is not None)
            + "moving, " * (self.doppler is not None)
            + f"dtype={self.dtype})"
        )

    @property
    def num_cells(self) -> int:
        return self.gains.shape[-2]

    @property
    def num_stations(self) -> int:
        return self.gains.shape[-3]

    @property
    def users_per_cell(self) -> int:
        return self.gains.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.gains.dtype

    @property
    def device(self) -> torch.device:
        return self.gains.device

    @property
    def correlation(self) -> Tensor | None:
        """R [..., L, L, K, M, M], or None under i.i.d. fading."""
        return None if self._fading.white else self._fading.of_links(self.gains.shape[-3:]).covariance()

    @property
    def extras(self) -> dict[str, Tensor]:
        """Your own tensors by name, each with the leading axes of this network's drops."""
        return self._extras.of_batch(self.batch_shape)

    @property
    def prelog(self) -> float:
        """1 − B/S, the share of a block that carries payload."""
        return 1 - self.num_pilots / self.coherence_symbols

    @property
    def serving_gains(self) -> PerUser:
        """Each user's gain to its own base station, or the sum over those that serve it."""
        gains, serving = self.gains, self.serving
        own = own_links(gains) if serving is None else (gains * serving.unsqueeze(-2)).sum(-3)
        return own.expand(*self.batch_shape, -1, -1)

    @property
    def active(self) -> Tensor:
        """[..., L, K], False for an absent user."""
        return self.serving_gains > 0

    def time_basis(self, num_symbols: int | None = None) -> Tensor:
        """The real functions f_q[n], [..., L, K, Q, T], by which the payload's fading is h[n] = Σ_q f_q[n]·h_q.

        h_0 is the fading at the pilots, so f_0[n] = J₀(2π·ν·n). The other h_q are independent copies of it. The times n
        go from 1 to T, by default S − B. Without a Doppler, f_0 = 1 is the only function.
        """
        length = self.coherence_symbols - self.num_pilots if num_symbols is None else num_symbols
        checks.check_count("num_symbols", length, checks.MAX_SYMBOLS)
        if self.doppler is None or self._at_one_instant:
            return self.gains.new_ones(self.num_cells, self.users_per_cell, 1, length)
        return jakes_basis(self.doppler, length)

    def replace(self, **changes: Any) -> "Network":
        """A checked copy with some constructor arguments changed. Angles that no longer fit the gains are left out."""
        kept = {name: value for name, value in vars(self).items() if name != "batch_shape" and name[0] != "_"}
        kept |= {"correlation": self._fading, "extras": self._extras, "warn": False}
        if "gains" in changes and ("user_positions" in changes or np.shape(changes["gains"]) != self.gains.shape):
            kept["angles"] = None
        if "serving" in changes:
            kept["clusters_by_rule"] = False
        other = Network(**(kept | changes))
        for warning in phase_warnings(other.line_of_sight, other.serving) if "line_of_sight" in changes else ():
            checks.warn(warning)
        return other

    def to(self, *args: Any, **kwargs: Any) -> "Network":
        """A copy on another device or in another real precision. Takes the arguments of `Tensor.to`."""
        gains = self.gains.to(*args, **kwargs)
        if gains.dtype != self.dtype:
            checked_gains(gains, self.noise_power)
        other = mapped(self, lambda x, _: gains if x is self.gains else compactly(x, partial(moved_like, like=gains)))
        if gains.dtype != self.dtype and not checks.holds(other.active == self.active.to(gains.device)):
            raise ValueError(f"Some serving gains underflow in {gains.dtype}. Scale the gains and the noise up.")
        return other

    def __getitem__(self, index: Any) -> "Network":
        """Some of the drops: indexes the leading axes alone."""
        if not self.batch_shape:
            raise IndexError("This network is a single drop: it has no leading axis to index.")
        parts = index if isinstance(index, tuple) else (index,)
        on_host = tuple(
            np.array(part.tolist()) if isinstance(part, Tensor) and part.numel() else part for part in parts
        )
        return some_drops(self, np.asarray(drop_numbers(self.batch_shape)[on_host]))

    def __len__(self) -> int:
        """The length of the first leading axis, so that a network is a dataset of its drops."""
        if not self.batch_shape:
            raise TypeError("This network is a single drop: it has no length.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def flatten(self) -> "Network":
        """The same drops on exactly one leading axis."""
        return self if len(self.batch_shape) == 1 else some_drops(self, drop_numbers(self.batch_shape).ravel())

    def _with(self, **changes: Any) -> "Network":
        """A copy with changes that need no check."""
        other = copy.copy(self)
        other.__dict__.update(changes)
        other.__dict__["_checked_versions"] = _versions(other.gains, other._fading)
        return other


def check_network(net: Any) -> None:
    if not isinstance(net, Network):
        raise TypeError(f"net must be a Network, got {type(net).__name__}. Check the order of the arguments.")
    if (versions := _versions(net.gains, net._fading)) != net._checked_versions:
        checked_gains(net.gains, net.noise_power)
        if _is_trained(net._fading.values):
            as_fading(net.correlation if type(net._fading) in OUR_LAWS else net._fading, net.gains, net.num_antennas)
        net.__dict__["_checked_versions"] = versions


def mapped(net: Network, function: Callable[[Tensor, int], Tensor], **changes: Any) -> Network:
    """An unchecked copy, with a function of each tensor that follows the drops and of one drop's number of axes."""
    tensors = {name: function(x, rank) for name, rank in PER_DROP.items() if (x := getattr(net, name)) is not None}
    return net._with(**tensors, _fading=net._fading.map(function), _extras=net._extras.map(function), **changes)


def tensors_of(net: Network) -> list[Tensor]:
    """All that a gradient can flow to."""
    own = (getattr(net, name) for name in PER_DROP)
    return [*(x for x in own if x is not None), net._fading.values, *(x for x, _ in net._extras.tensors.values())]


def some_drops(net: Network, drops: np.ndarray) -> Network:
    """The drops of these numbers, in their shape."""
    pick = partial(pick_drops, batch=net.batch_shape, drops=drops)
    return mapped(
        net,
        pick,
        user_positions=_if_any(net.user_positions, lambda x: pick(x, 3)),
        station_positions=_if_any(net.station_positions, lambda x: pick(x, 2) if x.ndim > 2 else x),
        labels=net.labels and net.labels.of_drops((*net.batch_shape, *net.pilots.shape[-2:]), drops),
        batch_shape=torch.Size(drops.shape),
    )


def to_bits(nats: Tensor, net: Network) -> Tensor:
    """The SE in bit/s/Hz, pre-log included, from ln(1 + SINR)."""
    return (nats * (net.prelog / math.log(2))).to(net.dtype)


def fading_of(net: Network) -> Fading:
    return net._fading


def _if_any(tensor: Tensor | None, function: Callable[[Tensor], Tensor]) -> Tensor | None:
    return None if tensor is None else function(tensor)


def _is_trained(tensor: Tensor) -> bool:
    return tensor.requires_grad and (tensor if tensor._base is None else tensor._base).is_leaf


def _versions(gains: Tensor, fading: Fading) -> tuple[int, ...]:
    return tuple(tensor._version for tensor in (gains, fading.values) if _is_trained(tensor))
