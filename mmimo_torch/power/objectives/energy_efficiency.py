"""The most bits for each joule that the network draws, by its `Consumption`."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from mmimo_torch.network.links import Links
from mmimo_torch.power.limits import block_energy, by_user
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.classical import by_weighted_mmse
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.plan import Plan, Row


class EnergyEfficiency(Objective):
    name, title, axis = "energy-efficiency", "energy efficiency", "Energy efficiency (bit/J)"
    unit, rival, exponent = "the energy efficiency in bit/J", "Dinkelbach's method", 1.0
    has_column = takes_targets = counts_watts = True

    def bits(self, se: Tensor) -> Tensor:
        return self.consumption.bandwidth_hz * se.sum((-2, -1))

    def watts(self, se: Tensor, powers: Tensor) -> Tensor:
        use, net, (p, payload) = self.consumption, self.net, by_user(powers)
        radiated = payload if self.downlink else block_energy(net, p, payload) / net.coherence_symbols
        station = use.station_watts + use.antenna_watts * net.num_antennas
        fixed = station * net.num_stations + use.user_watts * net.active.sum((-2, -1)).to(se.dtype)
        fronthaul = use.watts_per_gbps * self.bits(self._stations_of_users * se) / 1e9
        return radiated.sum((-2, -1)) / use.efficiency + fixed + fronthaul

    def value(self, se: Tensor, powers: Tensor) -> Tensor:
        return self.bits(se) / self.watts(se, powers)

    def surrogate(self, se: Tensor, powers: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Dinkelbach's (1967): the bits less the watts at the present efficiency. Whatever raises it raises that."""
        bits, price = self.bits(se), self.value(se, powers)
        return lambda se, powers: (self.bits(se) - price * self.watts(se, powers)) / bits

    @staticmethod
    def classical(plan: Plan, drops: Drops, start: Tensor) -> Row:
        return by_weighted_mmse(plan, drops, start, most_surrogates=20)

    @cached_property
    def _stations_of_users(self) -> Tensor:
        return Links(self.net).serves().sum(-2).unflatten(-1, self.net.active.shape[-2:])
