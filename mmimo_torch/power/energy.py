"""The objectives that count energy: the least that the users send, and the most bits for each joule that is drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.power.limits import block_energy, by_user
from mmimo_torch.power.objectives import Objective


@dataclass(frozen=True, kw_only=True)
class Consumption:
    """The power that a network draws, for its energy efficiency in bit/J. The transmit powers must be in watts.

    The efficiency is W·ΣSE / P, after Ngo, Tran, Duong, Matthaiou and Larsson (2018), with

        P = radiated/efficiency + A·(station_watts + M·antenna_watts) + U·user_watts + watts_per_gbps·traffic

    In the downlink Σρ is radiated, and in the uplink each block's energy over its S symbols. A base station's traffic
    is the sum of the rates of the users that it serves. The defaults are those of that paper, for one antenna.
    Base stations never sleep: one that sends nothing draws its circuit power all the same.

    Args:
        bandwidth_hz: W.
        efficiency: of the amplifiers, above 0 and at most 1.
        station_watts: what each of the A base stations draws, whatever it sends. It is no limit, unlike the budget's.
        user_watts: the same for each of the U users.
        watts_per_gbps: what a base station's fronthaul draws for each Gbit/s.
        antenna_watts: the circuit power of each of its M antennas. Mai, Ngo and Tran (2022) take 0.2, with
            station_watts=0.825.
    """

    bandwidth_hz: float = 20e6
    efficiency: float = 0.4
    station_watts: float = 1.025
    user_watts: float = 0.0
    watts_per_gbps: float = 0.25
    antenna_watts: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("bandwidth_hz", "efficiency"):
                checks.check_positive(name, value)
            object.__setattr__(self, name, checks.check_number(name, value, 0, 1 if name == "efficiency" else 1e15))

    def __str__(self) -> str:
        antennas = f"{self.antenna_watts:g} W for each antenna, " * bool(self.antenna_watts)
        return (
            f"{self.bandwidth_hz / 1e6:g} MHz, amplifiers of efficiency {self.efficiency:g}, {self.station_watts:g} W "
            f"for each base station, {antennas}{self.user_watts:g} W for each user, and "
            f"{self.watts_per_gbps:g} W for each Gbit/s"
        )


class EnergyEfficiency(Objective):
    """In bit/J."""

    def __init__(self, weights: PerUser, net: Network, consumption: Consumption, downlink: bool) -> None:
        super().__init__("energy-efficiency", weights)
        self.net, self.use, self.downlink, self.exponent = net, consumption, downlink, 1.0
        self.stations = Links(net).serves().sum(-2).unflatten(-1, weights.shape[-2:])  # of each user

    def bits(self, se: PerUser) -> Tensor:
        return self.use.bandwidth_hz * se.sum((-2, -1))

    def watts(self, se: PerUser, powers: Tensor) -> Tensor:
        use, net, (p, payload) = self.use, self.net, by_user(powers)
        radiated = payload if self.downlink else block_energy(net, p, payload) / net.coherence_symbols
        station = use.station_watts + use.antenna_watts * net.num_antennas
        fixed = station * net.num_stations + use.user_watts * net.active.sum((-2, -1)).to(se.dtype)
        return (
            radiated.sum((-2, -1)) / use.efficiency + fixed + use.watts_per_gbps * self.bits(self.stations * se) / 1e9
        )

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        return self.bits(se) / self.watts(se, powers)

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        return self.value(se, powers).log()

    def surrogate(self, se: PerUser, powers: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Dinkelbach's (1967): the bits less the watts at the present efficiency. Whatever raises it raises that."""
        bits, price = self.bits(se), self.value(se, powers)
        return lambda se, powers: (self.bits(se) - price * self.watts(se, powers)) / bits


class LeastEnergy(Objective):
    """The energy of the mean user in one block. It needs targets."""

    def __init__(self, weights: PerUser, net: Network) -> None:
        super().__init__("min-energy", weights)
        self.net, self.users, self.exponent = net, weights.sum((-2, -1)), -1.0

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        return block_energy(self.net, *by_user(powers)).sum((-2, -1)) / self.users

    def signed_value(self, se: PerUser, powers: Tensor) -> Tensor:
        return -self.value(se, powers).log()

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        return self.signed_value(se, powers)

    def stakes(self, se: PerUser, powers: Tensor) -> tuple[PerUser, PerUser]:
        """Every target binds, and its multiplier is near twice the user's share of the energy."""
        energy = block_energy(self.net, *by_user(powers))
        shares = energy / energy.sum((-2, -1), keepdim=True)
        return 2 * shares, shares + 0.02 / torch.as_tensor(self.users)[..., None, None]
