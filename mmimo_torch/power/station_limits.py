"""A limit on the power of each base station, for the two ways in which precoders spend it.

Powers are [..., 2, L, K], with the uplink's pilot power first and ρ second. Where each link has its own ρ, they are
[..., 1 + A, 1, U].
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import product

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.base.tensors import as_matrix, group_sum, safe_divide, take
from mmimo_torch.efficiency.bounds import dual_powers, station_power
from mmimo_torch.efficiency.moment_table import MomentTable
from mmimo_torch.efficiency.moments import as_rows
from mmimo_torch.network.clusters import Listing
from mmimo_torch.network.links import Links, check_link_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.budget import SAFE_ERRORS, Budget, station_limits
from mmimo_torch.power.limits import LOWEST, Limits, payload_rows, pilot_row, refuse_excess

_CENTRE = -10.0  # Of the parts, which only matter relative to one another.
_FIRST = [n / 10 for n in (*range(11), *range(-10, 0))]  # The exponents of the gain that are tried first
_NORM = 400  # Of the norm that stands for the largest load. For 10 equal loads it is 0.6% above it.


class StationLimits(Limits, ABC):
    """The precoders come from the uplink at the power `held`. `total` [..., A] is the limit.

    Attributes:
        rules: the names of the baselines. The last is `fractional` with its best exponents.
        exponents: those to try first. The first give equal powers.
        reach: how far apart the values of each exponent are that are tried next.
    """

    rules: tuple[str, str, str]
    exponents: list[tuple[float, float, float]]
    reach = (0.4, 0.4, 0.4)

    def __init__(self, net: Network, budget: Budget, held_power: str) -> None:
        super().__init__(net, budget, "payload", held_power)
        self.links = Links(net).serves().unflatten(-1, net.active.shape[-2:]) & net.active.unsqueeze(-3)
        self.total = station_limits(self, budget)

    @abstractmethod
    def spent(self, rho: Tensor) -> Tensor:
        """[..., A]: what each base station surely spends of ρ [..., rows, L, K]."""

    @abstractmethod
    def fractional(self, alpha: Tensor, gamma: Tensor, delta: Tensor) -> Tensor:
        """The ρ [..., n, rows, L, K] of a family of rules at the limit, for exponents [..., n, 1, 1, 1]."""

    @abstractmethod
    def known_rule(self, table: MomentTable) -> Tensor:
        """The ρ of the second baseline, which has nothing to tune."""

    @property
    def first_rule(self) -> Tensor:
        return self.joined(self.fractional(*self.held.new_zeros(3, 1, 1, 1, 1)))

    def joined(self, rho: Tensor) -> Tensor:
        return torch.cat([self.held.unsqueeze(-3).expand(*rho.shape[:-3], 1, -1, -1), rho], -3)

    def fitted(self, rho: Tensor) -> Tensor:
        """Scaled by one factor, so that the most loaded base station is at its limit."""
        return rho / as_matrix(self.loads(rho).amax(-1, keepdim=True))

    def curvature(self, stakes: PerUser) -> Tensor:
        return stakes.new_ones(())

    def loads(self, rho: Tensor) -> Tensor:
        return self.spent(rho) / self.total

    def scaled(self, variables: Tensor, step: PerUser) -> Tensor:
        return self.variables(self.powers(variables) * step.exp().unsqueeze(-3))

    def filled(self, variables: Tensor, step: PerUser) -> Tensor:
        return self.variables(self.joined(self.fitted(payload_rows(self.powers(variables)) * step.exp().unsqueeze(-3))))

    def checked(self, p: Tensor | None, tau: Tensor) -> Tensor:
        if p is not None and not torch.allclose(p, self.held, rtol=1e-5, atol=0):
            raise ValueError("In the downlink the precoders come from held_power, so give ρ alone, without p.")
        rho = tau if tau.ndim > self.held.ndim else tau.unsqueeze(-3)
        spent, limit = self.least_spent(rho).unsqueeze(-1), self.total.unsqueeze(-1)
        refuse_excess(self.net, "the power of a base station", spent, limit)
        return self.joined(rho)

    def least_spent(self, rho: Tensor) -> Tensor:
        return self.spent(rho)


class LocalLimits(StationLimits):
    """Each base station divides its power among the S users that it serves: in cells, or with distributed precoders.

    It has S + 1 variables: the logarithm of the share of its limit that it spends, then each user's part of that.
    """

    exponents = [(-alpha, 0.0, 0.0) for alpha in _FIRST]

    @abstractmethod
    def by_station(self, rho: Tensor) -> Tensor:
        """[..., A, S] from ρ [..., rows, L, K]."""

    @abstractmethod
    def from_stations(self, parts: Tensor) -> Tensor:
        """The way back, with 0 where there is no such user."""

    def spent(self, rho: Tensor) -> Tensor:
        return self.by_station(rho).sum(-1)

    def blank(self) -> tuple[Tensor, Tensor]:
        powers = self.joined(self.from_stations(self._served))
        return torch.zeros_like(self.variables(powers)), torch.zeros_like(powers)

    def powers(self, variables: Tensor) -> Tensor:
        spent, parts = variables.unflatten(-1, (self.net.num_stations, -1)).tensor_split([1], -1)
        return self.joined(self.spending(parts.exp(), spent.exp()))

    def variables(self, powers: Tensor) -> Tensor:
        rho = self.by_station(payload_rows(powers))
        spent, parts = rho.sum(-1, True) / self.total.unsqueeze(-1), safe_divide(rho, rho.amax(-1, keepdim=True))
        return torch.cat([_log(spent), _log(parts) + _CENTRE], -1).clamp(LOWEST, 0).flatten(-2)

    def spending(self, parts: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """The ρ at which each base station spends this share of its limit, in proportion to the parts [..., A, S]."""
        parts = parts * self._served
        return self.from_stations(self.total.unsqueeze(-1) * share * safe_divide(parts, parts.sum(-1, keepdim=True)))

    def fractional(self, alpha: Tensor, gamma: Tensor, delta: Tensor) -> Tensor:
        """ρ_au ∝ d_au^α / (Σ_a d_au)^γ at each base station. What it spends goes with the sum of those to the δ."""
        alpha, gamma, delta = (exponent.squeeze(-1) for exponent in (alpha, gamma, delta))
        logs = (alpha * self._gains.log() - gamma * self._log_sums).masked_fill(self._served == 0, -1e4)
        totals = logs.logsumexp(-1, keepdim=True)
        share = (delta * totals).masked_fill(self._served.sum(-1, keepdim=True) == 0, -math.inf)
        return self.spending((logs - totals).exp(), (share - share.amax(-2, keepdim=True)).exp())

    def dependence(self, variables: Tensor, values: PerUser) -> Tensor:
        """A link's share of a signal is that of its amplitude √(ρ·d)."""
        amplitudes = self.from_stations((self.by_station(payload_rows(self.powers(variables))) * self._gains).sqrt())
        parts = self.by_station(values.unsqueeze(-3) * safe_divide(amplitudes, amplitudes.sum(-3, keepdim=True)))
        return torch.cat([parts.sum(-1, keepdim=True), parts], -1).flatten(-2)

    def places(self, users: Tensor) -> Tensor:
        numbers = torch.arange(users.shape[-2] * (users.shape[-1] + 1), device=users.device)
        spent, parts = numbers.reshape(users.shape[-2], -1).tensor_split([1], -1)
        return torch.stack([spent.expand_as(parts), parts], -1)

    @cached_property
    def _log_sums(self) -> Tensor:
        """ln Σ_a d_au over each user's own base stations, at its links."""
        links = self.from_stations(self._gains * self._served)
        return self.by_station(links.sum(-3, keepdim=True).expand_as(links)).clamp_min(1e-300).log()

    @cached_property
    def _served(self) -> Tensor:
        return (self._gains_of_links > 0).to(self.net.dtype)

    @cached_property
    def _gains(self) -> Tensor:
        return torch.where(self._gains_of_links > 0, self._gains_of_links / self.net.noise_power, 1)

    @property
    @abstractmethod
    def _gains_of_links(self) -> Tensor: ...


class CellLimits(LocalLimits):
    rules = ("equal power", "duality, scaled to fit", "fractional, best exponent")
    reach = (0.4, 0.0, 0.4)  # A user has one gain, so γ would do what α does.

    def by_station(self, rho: Tensor) -> Tensor:
        return rho.squeeze(-3)

    def from_stations(self, parts: Tensor) -> Tensor:
        return parts.unsqueeze(-3)

    def known_rule(self, table: MomentTable) -> Tensor:
        return self.fitted(dual_powers(table, as_rows(self.held)).reshape(self.held.shape).unsqueeze(-3))

    @property
    def _gains_of_links(self) -> Tensor:
        return self.net.serving_gains


class LinkLimits(LocalLimits):
    """For distributed precoders. `width` is the most users that any base station of the search serves."""

    rules = ("equal shares", "the book's rule", "fractional, best exponent")

    def __init__(self, net: Network, budget: Budget, held_power: str, width: int) -> None:
        super().__init__(net, budget, held_power)
        links = self.links.squeeze(-2)
        self.users = Listing.of(links, links.new_ones(width))

    def by_station(self, rho: Tensor) -> Tensor:
        return take(rho.squeeze(-2), self.users.numbers) * self.users.valid

    def from_stations(self, parts: Tensor) -> Tensor:
        return group_sum(parts, self.users.numbers, self.net.users_per_cell).unsqueeze(-2)

    def known_rule(self, table: MomentTable) -> Tensor:
        """ρ ∝ √d at each base station."""
        return self.spending(self._gains.sqrt())

    @staticmethod
    def apart(powers: Tensor) -> tuple[Tensor, Tensor]:
        return pilot_row(powers), payload_rows(powers)

    def check_shape(self, name: str, power: Power, net: Network) -> Tensor:
        return check_link_power(name, power, net)

    @cached_property
    def _gains_of_links(self) -> Tensor:
        return self.by_station(self.net.gains)


class PooledLimits(StationLimits):
    """For centralised precoders, of which each base station sends a share.

    `table` gives the moments for the uplink's power, and is called only when needed. The variables are those of
    one base station of `LocalLimits`, whose load is the largest of all.
    """

    rules = ("equal power", "the book's rule", "fractional, best exponent")

    exponents = [(alpha, gamma, delta) for delta, gamma, alpha in product((0.0, 1.0), (0.0, 0.5, 1.0), _FIRST)]

    def __init__(self, net: Network, budget: Budget, held_power: str, table: Callable[[Tensor], MomentTable]) -> None:
        super().__init__(net, budget, held_power)
        self.table = cache(partial(table, self.held))

    def spent(self, rho: Tensor) -> Tensor:
        return station_power(self.table(), rho.squeeze(-3), SAFE_ERRORS)

    def least_spent(self, rho: Tensor) -> Tensor:
        """A user's rule was fitted on other blocks, so it is refused only where it surely passes a limit."""
        return station_power(self.table(), rho.squeeze(-3), -2 * SAFE_ERRORS)

    def checked(self, p: Tensor | None, tau: Tensor) -> Tensor:
        powers, load = super().checked(p, tau), float((station_power(self.table(), tau) / self.total).max())
        if load > 1.01:
            checks.warn(
                f"On the blocks that score it, a rule takes a base station {load - 1:.1%} over its limit. That may be "
                "sampling error, but it flatters the rule. Fit the rule on more blocks, or scale it down."
            )
        return powers

    def blank(self) -> tuple[Tensor, Tensor]:
        return self.held.new_zeros(len(self.held), 1 + self.net.users_per_cell), torch.zeros_like(self.inversion)

    def powers(self, variables: Tensor) -> Tensor:
        spent, parts = variables.exp().unflatten(-1, (1, 1, -1)).tensor_split([1], -1)
        parts = parts * self.net.active.unsqueeze(-3)
        return self.joined(parts * spent / self._largest_load(parts))

    def variables(self, powers: Tensor) -> Tensor:
        rho = payload_rows(powers)
        parts = _log(safe_divide(rho, rho.amax(-1, keepdim=True))) + _CENTRE
        return torch.cat([self._largest_load(rho).log(), parts], -1).clamp(LOWEST, 0).flatten(-3)

    def known_rule(self, table: MomentTable) -> Tensor:
        return self._book(-0.5, 0.5, 1.0)

    def fractional(self, alpha: Tensor, gamma: Tensor, delta: Tensor) -> Tensor:
        return self.fitted(self._book(alpha, gamma, delta))

    def dependence(self, variables: Tensor, values: PerUser) -> Tensor:
        return torch.cat([values.sum(-1, keepdim=True), values], -1).flatten(-2)

    def places(self, users: Tensor) -> Tensor:
        return torch.stack([0 * users, 1 + users], -1)

    def _book(self, alpha: Tensor | float, gamma: Tensor | float, delta: Tensor | float) -> Tensor:
        """ρ_u ∝ (Σ_a d_au)^α / ω_u^γ with ω_u = max_a E‖w_au‖², over its base stations' largest Σ ρ·ω to the δ."""
        active, omega = self.net.active.unsqueeze(-3), self.table().shares.amax(-1).unsqueeze(-2).unsqueeze(-2)
        gains = torch.where(active, self.net.serving_gains.unsqueeze(-3) / self.net.noise_power, 1)
        rho = safe_divide(gains**alpha * active, omega**gamma)
        loads = (rho * omega * self.links).sum(-1, keepdim=True) / as_matrix(self.total)
        return safe_divide(rho, (loads * self.links).amax(-3, keepdim=True) ** delta)

    def _largest_load(self, rho: Tensor) -> Tensor:
        """A smooth bound on it, [..., 1, 1, 1], since at the optimum several base stations are at their limits."""
        loads = self.loads(rho)
        largest = loads.detach().amax(-1, keepdim=True)
        return as_matrix(largest * (loads / largest).pow(_NORM).sum(-1, keepdim=True) ** (1 / _NORM))


def limits_of_stations(
    net: Network, budget: Budget, held_power: str, by_link: bool, table: Callable[[Tensor], MomentTable], width: int = 0
) -> StationLimits:
    """Those of this kind of network and precoder. Only centralised ones need the `table`."""
    if by_link:
        return LinkLimits(net, budget, held_power, max(width, Links(net).served_users.numbers.shape[-1]))
    return PooledLimits(net, budget, held_power, table) if is_cell_free(net) else CellLimits(net, budget, held_power)


def _log(share: Tensor) -> Tensor:
    """With a finite slope where there is no link."""
    return share.clamp_min(1e-30).log()
