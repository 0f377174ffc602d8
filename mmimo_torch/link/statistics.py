"""What the base stations know before any fading is drawn. Every SE method and every combiner starts here.

Users lie on one axis of length U = L·K. All quantities are ratios to the noise, so no unit of power enters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch._checks import check_count
from mmimo_torch._numerics import group_sum, sum_of_others, take
from mmimo_torch.network.network import Network

Stations: TypeAlias = int | Sequence[int] | None


class View:
    """A network as some of its base stations hear it."""

    def __init__(self, net: Network, stations: Stations = None) -> None:
        self.net = net
        self.stations: tuple[int, ...] | None = None
        cells = torch.arange(net.num_cells, device=net.device)
        if stations is not None:
            listed: Any = stations if isinstance(stations, Sequence) or getattr(stations, "ndim", False) else [stations]
            self.stations = tuple(check_count("A station", j, net.num_cells - 1, least=0) for j in listed)
            if not self.stations:
                raise ValueError("stations is empty. List at least one base station, or pass None for all.")
            cells = self.select(cells, -1)
        self.num_stations = len(cells)
        self.gains = self.select(net.gains, -3).flatten(-2)  # [..., J, U]
        self.pilots = net.pilots.flatten(-2).unsqueeze(-2)  # [..., 1, U]
        self.served = cells.unsqueeze(-1) * net.users_per_cell + torch.arange(net.users_per_cell, device=net.device)
        self.active = self.select(net.active, -2)  # [..., J, K]

    def select(self, tensor: Tensor, dim: int) -> Tensor:
        """The listening base stations' part of an axis of length L."""
        if self.stations is None:
            return tensor
        parts = [tensor.narrow(dim, j, 1) for j in self.stations]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim)

    def snr(self, power: Tensor) -> Tensor:
        """[..., J, U]: power·d/σ²."""
        return self.gains / self.net.noise_power * power.flatten(-2).unsqueeze(-2)

    def own(self, per_link: Tensor) -> Tensor:
        """[..., J, K]: each base station's own users, out of [..., J, U]."""
        return take(per_link, self.served)

    def foreign(self, per_link: Tensor) -> Tensor:
        """[..., J, U], with each base station's own users set to 0."""
        return per_link.scatter(-1, self.served.expand(*per_link.shape[:-1], -1), 0)


@dataclass(frozen=True)
class Knowledge:
    """How much of each channel the pilots reveal. An estimate is √(d·known) times the direction that it lies along."""

    known: Tensor  # φ/d, [..., J, U]
    unknown: Tensor  # c/d, [..., J, U]
    direction: Tensor  # the number of each user's direction, [..., 1, U]
    num_directions: int


def pilot_knowledge(view: View, pilot_power: Tensor) -> Knowledge:
    """The variances φ = p·d²·B·α and c = d − φ of the paper's MMSE estimate and of its error, over d."""
    snr = view.snr(pilot_power * view.net.num_pilots)
    rest = 1 + sum_of_others(snr, view.pilots, view.net.num_pilots)
    total = rest + snr
    return Knowledge(snr / total, rest / total, view.pilots, view.net.num_pilots)


@dataclass(frozen=True)
class Loads:
    """The payload power along each estimated direction, relative to the white floor n = σ² + Σ τ·c."""

    weights: Tensor  # a, [..., J, D]
    signal: Tensor  # s, [..., J, K]
    contamination: Tensor  # i = a − s, [..., J, K]
    index: Tensor  # the direction of each served user, [..., J, K]
    active: Tensor  # [..., J, K]
    floor: Tensor  # n/σ², [..., J, 1]
    cell_floor: Tensor  # (σ² + Z)/n, the floor that S-MMSE assumes, [..., J, 1]

    def own_directions(self) -> Tensor:
        """[..., J, D]: True where a served user lies."""
        return group_sum(self.active.long(), self.index, self.weights.shape[-1]) > 0

    def own_last(self) -> "Loads":
        """The same loads, with the served users' directions moved to the last min(K, D) places."""
        order = self.own_directions().to(torch.uint8).argsort(dim=-1, stable=True)
        first = max(0, order.shape[-1] - self.index.shape[-1])
        index = take(order.argsort(dim=-1), self.index).clamp_min(first)
        return replace(self, weights=take(self.weights, order), index=index)


def payload_loads(view: View, knowledge: Knowledge, payload_power: Tensor, white: bool = True) -> Loads:
    """The loads for these payload powers. Unless `white`, the errors are held apart in a covariance, and n = σ²."""
    snr = view.snr(payload_power)
    along = snr * knowledge.known
    floor = 1 + (snr * knowledge.unknown).sum(-1, keepdim=True) if white else torch.ones_like(along.narrow(-1, 0, 1))
    index = view.own(knowledge.direction)
    own = view.own(along)
    outside = group_sum(view.foreign(along), knowledge.direction, knowledge.num_directions)
    return Loads(
        weights=(outside + group_sum(own, index, knowledge.num_directions)) / floor,
        signal=own / floor,
        contamination=(take(outside, index) + sum_of_others(own, index, knowledge.num_directions)) / floor,
        index=index.expand(own.shape),
        active=view.active.expand(own.shape),
        floor=floor,
        cell_floor=1 + outside.sum(-1, keepdim=True) / floor,
    )


def network_loads(net: Network, pilot_power: Tensor, payload_power: Tensor) -> Loads:
    """The loads at every base station under i.i.d. fading, for checked powers."""
    view = View(net)
    return payload_loads(view, pilot_knowledge(view, pilot_power), payload_power)
