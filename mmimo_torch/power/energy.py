"""The power that a network draws."""

from dataclasses import dataclass

from mmimo_torch.base import checks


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
