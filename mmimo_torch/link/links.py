"""The links from all users to the base stations that listen. Users lie on one axis of length U = L·K."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_count
from mmimo_torch.base.tensors import take
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.serving import service_of, user_numbers

Stations: TypeAlias = int | Sequence[int] | None


class Links:
    """A network as some of its base stations hear it."""

    def __init__(self, net: Network, stations: Stations = None, any_basis: bool = False) -> None:
        """With `any_basis`, the antennas may be rotated so that the correlation is real."""
        self.net, self.fading = net, fading_of(net)
        self._matrices = self.fading.real_matrices if any_basis and self.fading.mirrored else self.fading.matrices
        self.stations: tuple[int, ...] | None = None
        if stations is not None:
            listed: Any = stations if isinstance(stations, Sequence) or getattr(stations, "ndim", False) else [stations]
            self.stations = tuple(check_count("A station", j, net.num_stations - 1, least=0) for j in listed)
            if not self.stations:
                raise ValueError("stations is empty. List at least one base station, or pass None for all.")
        self.numbers = self.stations or tuple(range(net.num_stations))
        self.num_stations = len(self.numbers)
        self.gains = self.select(net.gains, -3).flatten(-2)  # [..., J, U]
        self.pilots = net.pilots.flatten(-2).unsqueeze(-2)  # [..., 1, U]
        self.service = service_of(net.serving, self.select)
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

    def correlation(self, users: Tensor | None = None) -> Tensor:
        """R [..., J, U, M, M]; or that of some users, built in float64."""

        def some(values: Tensor, axis: int) -> Tensor:
            assert users is not None
            chosen = self.select(values, axis).flatten(axis + 1, axis + 2).index_select(axis + 2, users)
            return chosen.unsqueeze(axis + 1).to(torch.promote_types(values.dtype, torch.float64))

        return self._matrices(self.net.gains.shape[-3:], self.select if users is None else some).flatten(-4, -3)


def members_by_pilot(pilots: Tensor, active: Tensor, num_pilots: int) -> Tensor:
    """The users [..., B, G] on each pilot, in their order, for pilots [..., U]. The number U fills the empty seats."""
    nobody = pilots.shape[-1]
    keys, order = torch.where(active, pilots, num_pilots).sort(dim=-1, stable=True)
    seat = torch.arange(nobody, device=keys.device) - torch.searchsorted(keys, keys)
    size = int(seat.masked_fill(keys == num_pilots, 0).max()) + 1
    table = keys.new_full((*keys.shape[:-1], (num_pilots + 1) * size), nobody)
    return table.scatter(-1, keys * size + seat.clamp_max(size - 1), order).unflatten(-1, (-1, size))[..., :-1, :]
