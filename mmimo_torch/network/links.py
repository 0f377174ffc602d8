"""The links from all users to the base stations that listen: their law, who serves whom, and the powers sent on them.

Users lie on one axis of length U = L·K.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.checks import check_count
from mmimo_torch.base.linalg import without_rounding
from mmimo_torch.base.products import mix, outer_sum, responses_of, unit_columns, without_scale
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.base.tensors import as_matrix, nan_median, safe_sqrt, scaled, take, times_identity
from mmimo_torch.network.clusters import Clusters, Listing
from mmimo_torch.network.fading import Fading, scattered_share
from mmimo_torch.network.network import Network, check_network, fading_of

Stations: TypeAlias = int | Sequence[int] | None


class Links:
    """A network as some of its base stations hear it."""

    def __init__(self, net: Network, stations: Stations = None) -> None:
        self.net = net
        self.stations: tuple[int, ...] | None = None
        if stations is not None:
            listed: Any = stations if isinstance(stations, Sequence) or getattr(stations, "ndim", False) else [stations]
            self.stations = tuple(check_count("A station", j, net.num_stations - 1, least=0) for j in listed)
            if not self.stations:
                raise ValueError("stations is empty. List at least one base station, or pass None for all.")
        self.numbers = self.stations or tuple(range(net.num_stations))
        self.num_stations = len(self.numbers)
        self.gains = self.select(net.gains, -3).flatten(-2)  # [..., J, U]
        self._line_of_sight = None if net.line_of_sight is None else self.select(net.line_of_sight, -4)
        self.scattered = self.gains  # The part of each gain that fades
        if self._line_of_sight is not None:
            self.scattered = self.gains * scattered_share(self._line_of_sight).flatten(-2)
        self.pilots = net.pilots.flatten(-2).unsqueeze(-2)  # [..., 1, U]
        self.service = Cells(self.select) if net.serving is None else Clusters(self.select, net.serving)
        self.served = self.of_served(user_numbers(net.gains))  # [J, K], or [1, U] without cells
        self.active = self.service.heard(net.active)

    def select(self, tensor: Tensor, dim: int) -> Tensor:
        """The listening base stations' part of an axis of all of them."""
        if self.stations is None:
            return tensor
        first, count = self.stations[0], len(self.stations)
        if self.stations == tuple(range(first, first + count)):
            return tensor.narrow(dim, first, count)
        return torch.cat([tensor.narrow(dim, j, 1) for j in self.stations], dim)

    def of_served(self, per_user: Tensor, dim: int = -2) -> Tensor:
        """[J, K] in place of the axes [L, K] that start at `dim`: the values of each base station's own users."""
        return self.service.rows(per_user, dim)

    @cached_property
    def served_users(self) -> Listing:
        """The users [..., J, S] that each base station serves: its cell's, or its part of the clusters."""
        return self.service.users if isinstance(self.service, Clusters) else Listing(self.served, self.active)

    def serves(self) -> Tensor:
        """[J, U]: True for each base station's own users."""
        return self.service.serves(self.net.gains)

    def snr(self, power: Tensor, gains: Tensor | None = None) -> Tensor:
        """[..., J, U]: power·d/σ², where d is the network's own unless `gains` is given."""
        return (self.gains if gains is None else gains) / self.net.noise_power * power.flatten(-2).unsqueeze(-2)

    def own(self, per_link: Tensor) -> Tensor:
        """[..., J, K]: each base station's own users, out of [..., J, U]."""
        return take(per_link, self.served)

    def foreign(self, per_link: Tensor) -> Tensor:
        """[..., J, U], with each base station's own users set to 0."""
        return per_link.scatter(-1, self.served.expand(*per_link.shape[:-1], -1), 0)

    @cached_property
    def fading(self) -> Fading:
        """The law of these links, for a gain of 1."""
        return fading_of(self.net).of_links(self.net.gains.shape[-3:]).map(lambda x, rank: self.select(x, -rank))

    @property
    def ageing(self) -> Tensor | None:
        """ρ [..., 1, U]: each user's correlation with the time of the pilots, if the network is at a later instant."""
        return None if self.net._ageing is None else self.net._ageing.flatten(-2).unsqueeze(-2)

    def mean(self) -> Tensor | None:
        """h̄ [..., J, U, M], or None if it is 0."""
        mean = self.fading.mean() if self._line_of_sight is None else self._line_of_sight
        return None if mean is None else mean.flatten(-3, -2) * safe_sqrt(self.gains).unsqueeze(-1)

    def without_mean(self) -> Self:
        """The links of the scattering alone, under Rayleigh fading."""
        other = copy.copy(self)
        other.gains, other._line_of_sight = self.scattered, None
        return other

    def covariance(self, power: Tensor) -> Tensor:
        """R [..., J, U, M, M] with the gain, in float64, and fit for signals that are sent at about this power."""
        matrices = without_rounding(self.correlation(), self.high_snr(self.snr(100 * power)))
        return matrices.to(torch.complex128) * as_matrix(self.scattered)

    def draw(self, white: Tensor) -> Tensor:
        """The channel less its mean, [..., J, L, K, M], from values of CN(0, 1) in that shape."""
        return scaled(self.fading.draw(white), safe_sqrt(self.scattered).unflatten(-1, (*white.shape[-3:-1], 1)))

    def correlation(self, users: Tensor | None = None) -> Tensor:
        """R [..., J, U, M, M] for a gain of 1; or that of some users, built in float64."""

        def some(values: Tensor, rank: int) -> Tensor:
            assert users is not None
            chosen = values.flatten(1 - rank, 2 - rank).index_select(2 - rank, users)
            return chosen.unsqueeze(1 - rank).to(torch.promote_types(values.dtype, torch.float64))

        return self._matrices(self.fading if users is None else self.fading.map(some)).flatten(-4, -3)

    def _matrices(self, fading: Fading) -> Tensor:
        return fading.covariance()

    def outer_mean(self, weights: Tensor) -> Tensor:
        """Σ w·E[hhᴴ] [..., J, M, M], in the precision of the weights [..., J, U]."""
        size, wide, scattered = self.net.num_antennas, weights.dtype.to_complex(), weights * self.scattered
        if self.fading.white:
            total = times_identity(scattered.sum(-1), size)
        else:
            total = mix(scattered.unsqueeze(-2), self.correlation().to(wide)).squeeze(-3)
        mean = self.mean()
        return total if mean is None else total + outer_sum(mean.to(wide), weights)

    def high_snr(self, snr: Tensor) -> Tensor:
        """The links whose SNR is so high that the rounding error in R nears the noise."""
        return snr.detach() * fading_of(self.net).rounding > 0.1


def user_numbers(gains: Tensor) -> Tensor:
    """[L, K]: each user's number among all L·K."""
    return torch.arange(gains.shape[-2:].numel(), device=gains.device).unflatten(0, gains.shape[-2:])


class Cells:
    """Base station j serves the K users of cell j. `select` keeps the listening ones of an axis of base stations."""

    def __init__(self, select: Callable[[Tensor, int], Tensor]) -> None:
        self.select = select

    def rows(self, per_user: Tensor, dim: int) -> Tensor:
        """The users that are listened to, of the axes [L, K] that start at `dim`."""
        return self.select(per_user, dim)

    def heard(self, active: Tensor) -> Tensor:
        """Which of those exist."""
        return self.rows(active, -2)

    def serves(self, gains: Tensor) -> Tensor:
        """[..., J, U]: True where a base station serves a user."""
        return unit_columns(self.select(user_numbers(gains), -2), gains.shape[-2:].numel()).any(-1)

    def masked(self, vectors: Tensor) -> Tensor:
        """Vectors [..., J, M, K], with 0 where a base station does not serve the user."""
        return vectors

    def without_scale(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's vector over its largest part, and that part."""
        return without_scale(vectors)

    def summed(self, per_station: Tensor) -> Tensor:
        """Values [..., J, K] that add up over each user's base stations."""
        return per_station

    def combined(self, vectors: Tensor, signals: Tensor) -> Tensor:
        """Σ gᴴy [..., rows, K, n], for masked vectors and signals [..., J, M, n]."""
        return responses_of(vectors, signals)


def check_power(name: str, power: Power, net: Network) -> PerUser:
    """A checked power [..., L, K] in which absent users send nothing. One number stands for every user."""
    check_network(net)
    if isinstance(power, int | float):
        power = torch.full((), power, dtype=net.dtype, device=net.device)
    if isinstance(power, Tensor) and power.ndim == 0:
        power = power.expand(net.num_cells, net.users_per_cell)
    checks.check_tensor(name, power, (net.num_cells, net.users_per_cell), net.dtype, net.device)
    checks.broadcast_batch(**{"network": net.batch_shape, name: power.shape[:-2]})
    given, power = power.detach(), power * net.active
    strongest = net.gains.detach().amax(-3) / net.noise_power
    # Above this SNR, the rounding of a nearly singular R in float32 is itself a channel that can be heard.
    trusted = 3e7 if net.dtype == torch.float32 and fading_of(net).rounding > 0 else 1e20
    snr = power.detach() * strongest
    if not checks.holds((given >= 0) & (snr <= trusted)):  # One wait, and NaN fails both.
        checks.check_non_negative(name, given, " Powers are linear, not dB.")
        if not checks.holds(snr <= 1e20):
            raise ValueError(
                f"{name} gives an SNR above 200 dB. Check the units of the power, the gains and the noise."
            )
        checks.warn(
            f"{name} gives a correlated link an SNR above 75 dB, where float32 can be wrong by tenths of a bit/s/Hz. "
            "Build the network in float64."
        )
    return power


def check_link_power(name: str, power: Power, net: Network) -> Tensor:
    """A checked ρ [..., A, 1, U], with 0 where a base station does not serve the user. A number is each link's."""
    check_network(net)
    if net.serving is None:
        raise ValueError("Distributed precoding is for cell-free networks. In cells, leave distributed out.")
    shape = net.gains.shape[-3:]
    if isinstance(power, Tensor) and power.ndim:
        if power.shape[-3:] != shape:
            raise ValueError(
                f"A distributed precoder has a power for each link, so {name} must have the shape of the gains, "
                f"[..., {shape[0]}, 1, {shape[2]}], got {list(power.shape)}."
            )
        checks.broadcast_batch(**{"network": net.batch_shape, name: power.shape[:-3]})
        stacked = power.reshape((1,) * (net.gains.ndim - power.ndim) + power.shape).movedim(-3, 0)
        return check_power(name, stacked, net).movedim(0, -3) * net.serving.unsqueeze(-2)
    return check_power(name, power, net).unsqueeze(-3) * net.serving.unsqueeze(-2)


def check_powers(net: Network, pilot_power: Power, payload_power: Power) -> tuple[PerUser, PerUser]:
    """Both powers, checked, with their leading axes broadcast."""
    p = check_power("pilot_power", pilot_power, net)
    tau = p if payload_power is pilot_power else check_power("payload_power", payload_power, net)
    checks.broadcast_batch(pilot_power=p.shape[:-2], payload_power=tau.shape[:-2])
    # Tensors come from inner loops, but a plain number was typed, and often in the wrong unit.
    if isinstance(payload_power, int | float) and payload_power > 0 and checks.has_values(tau):
        for warning in power_warnings(net, tau, f"At a power of {payload_power:g}"):
            checks.warn(warning)
    return torch.broadcast_tensors(p, tau)


def median_snr_db(net: Network, power: PerUser) -> float:
    snr = power.detach().double() * net.serving_gains.detach() / net.noise_power
    return 10 * float(torch.where(net.active, snr, math.nan).nanmedian().log10())


def power_warnings(net: Network, power: PerUser, when: str) -> list[str]:
    level = median_snr_db(net, power)
    warning = (
        f"{when} the median user has an SNR of {level:.0f} dB. Check the units of the power, the gains and the noise."
    )
    return [warning] if level <= -30 or level >= 80 else []


def matrix_entries(net: Network) -> int:
    """The entries of one base station's correlation matrices."""
    return 0 if net._fading.white else net.gains.shape[-2:].numel() * net.num_antennas**2


def snr_range_db(net: Network, power: Power) -> tuple[float, float]:
    """The lowest and the highest, over the drops, of the SNR of the median user that sends."""
    snr = (power * net.serving_gains / net.noise_power).detach()
    levels = 10 * nan_median(torch.where(snr > 0, snr, math.nan).flatten(-2)).log10().flatten()
    found = [level for level in levels.tolist() if not math.isnan(level)]
    return min(found, default=math.inf), max(found, default=-math.inf)


def clusters_of(links: Links) -> Clusters:
    """Who serves whom, for the links of a cell-free network."""
    return cast(Clusters, links.service)
