"""The most bits for each joule that the network draws, by its `Consumption`."""

from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.network.links import Links
from mmimo_torch.power.limits import block_energy, by_user
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.classical import by_weighted_mmse, rounds
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.plan import Phase, Plan, Row
from mmimo_torch.power.with_targets import WithTargets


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

    @staticmethod
    def classical(plan: Plan, drops: Drops, start: Tensor) -> Row:
        return by_weighted_mmse(plan, drops, start, dinkelbach)

    @cached_property
    def _stations_of_users(self) -> Tensor:
        return Links(self.net).serves().sum(-2).unflatten(-1, self.net.active.shape[-2:])


def dinkelbach(drops: Drops, phase: Phase, variables: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Maximise the bits less the watts at the present efficiency, again and again (Dinkelbach, 1967)."""
    goal, ended = drops.objective, torch.zeros_like(variables[:, 0], dtype=torch.bool)
    use, powers = cast(EnergyEfficiency, getattr(goal, "inner", goal)), drops.limits.powers(variables)
    rates = phase.se(drops, powers)

    def surplus(se: Tensor, powers: Tensor) -> Tensor:
        penalty = goal.penalty(se) if isinstance(goal, WithTargets) else 0
        return (use.bits(se) - price * use.watts(se, powers)) / bits - penalty

    for _ in range(20):
        bits, price = use.bits(rates), use.value(rates, powers)
        before = surplus(rates, powers)
        variables = torch.where(ended.unsqueeze(-1), variables, rounds(drops, phase, variables, most, surplus)[0])
        rates = phase.se(drops, powers := drops.limits.powers(variables))
        if checks.holds(ended := ended | (surplus(rates, powers) - before <= 5 * max(phase.tolerance, 2e-5))):
            break
    return variables, ended
