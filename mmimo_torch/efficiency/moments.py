"""The moments of a combiner's vectors as users get them, for algorithms of their own."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.base.tensors import group_sum, power_of, safe_divide, safe_sqrt
from mmimo_torch.efficiency.ageing import Instants, instants_of
from mmimo_torch.efficiency.bounds import LSFD, decoding_weights, downlink_sinr, uplink_sinr
from mmimo_torch.efficiency.moment_table import MomentTable, Use
from mmimo_torch.link.block_loop import Tile
from mmimo_torch.network.links import Links, check_link_power, check_power, clusters_of
from mmimo_torch.network.network import Network, to_bits
from mmimo_torch.network.views import at_instant, is_cell_free, is_moving

# What is wanted of each combiner's table, for the network at one instant
Tables: TypeAlias = Callable[[Use, Network], Sequence[Sequence[Tensor]]]


class Moments:
    """The two moments of wᴴh that give the SE of fixed vectors w at any power, in both directions.

    Take them from `layer.moments(net, p, tau)`, where the layer is a `DownlinkSE`, or an `EmpiricalSE` or `ExactSE`
    with the use-and-then-forget bound. They are differentiable in whatever that layer is.

    Let w_av be the vector of base station a for user v, scaled to unit mean power, and let the channels be over σ.
    `mean` and `variance` are those of w_avᴴh_au, on the axes [..., a, v, u]. Users are numbered cell by cell. Each
    base station has an a of its own where the vectors are distributed. In cells, and for centralised vectors, a user
    has one vector, and that axis has the length 1. So for ρ [a, v] the hardening bound is

        coherent = torch.einsum("av,avu->vu", rho.sqrt() + 0j, moments.mean).abs().square()
        signal = coherent.diagonal()
        sinr = signal / (coherent.sum(0) - signal + torch.einsum("av,avu->u", rho, moments.variance) + 1)

    If the users move, both have one more axis before a, for the `instants`.

    Attributes:
        instants: the payload symbols that stand for the whole payload, each with its weight in the SE.
    """

    _several = False

    def __init__(
        self, table: MomentTable, net: Network, instants: Instants, by_link: bool, lsfd: str, several: bool = False
    ) -> None:
        """The table has the instants on its last leading axis, and with `several` the combiners on its first."""
        self._several = several
        self._table, self._net, self.instants, self._by_link, self._lsfd = table, net, instants, by_link, lsfd

    def __repr__(self) -> str:
        kind = "for each link" if self._by_link else "for each user"
        return (
            f"Moments(batch={list(self._table.norm.shape[:-3])}, users={self._table.norm.shape[-2]}, a vector {kind})"
        )

    @property
    def mean(self) -> Tensor:
        """E w_avᴴh_au/σ, complex [..., a, v, u]. It is 0 where a does not serve v."""
        return self._by_station(self._table.mean).to(self._net.dtype.to_complex())

    @property
    def variance(self) -> Tensor:
        """The variance of w_avᴴh_au/σ, [..., a, v, u]."""
        return self._by_station(self._table.variance).to(self._net.dtype)

    @guarded
    def downlink_se(self, downlink_power: Power) -> PerUser:
        """The SE [..., L, K] by the hardening bound, for ρ as `DownlinkSE` takes it."""
        rho = check_downlink_power(downlink_power, self._net, self._by_link)
        return self._se(downlink_sinr(self._beside(self._table, rho), as_rows(rho, self._by_link).unsqueeze(-3)))

    @guarded
    def uplink_se(self, payload_power: Power, lsfd: str | None = None) -> PerUser:
        """The SE [..., L, K] by the use-and-then-forget bound, for τ [..., L, K].

        Args:
            payload_power: τ. The vectors stay those of the powers that the moments were taken at.
            lsfd: the large-scale fading decoding of distributed vectors: "optimal", "partial", or "none" for equal
                weights. By default it is the layer's own, or "optimal" if that is a `DownlinkSE`.
        """
        return self._se(uplink_sinr(*self._decoded(self._table, payload_power, lsfd)))

    @guarded
    def decoding_weights(self, payload_power: Power, lsfd: str | None = None) -> Tensor:
        """The weights x [..., A, U] of large-scale fading decoding, which `Equalizer` takes.

        A user's symbol is then Σ_a x_a*·g_aᴴy_a, for the combiner's own g. Those of moving users are for the middle of
        the payload. The arguments are those of `uplink_se`.
        """
        if not self._by_link:
            raise ValueError("Decoding weights are for distributed vectors. Give the layer lsfd, or such a combiner.")
        table = self._typical.map(lambda part: part.unsqueeze(self._typical.norm.ndim - 2))
        table, _, weights = self._decoded(table, payload_power, lsfd)
        weights = safe_divide(weights + 0j, safe_sqrt(table.norm))
        weights = safe_divide(weights, safe_sqrt(power_of(weights).sum(-1, keepdim=True)))
        return (
            group_sum(weights, table.stations, self._net.num_stations).squeeze(-3).mT.to(self._net.dtype.to_complex())
        )

    def _decoded(
        self, table: MomentTable, payload_power: Power, lsfd: str | None
    ) -> tuple[MomentTable, Tensor, Tensor]:
        """The table, τ and the weights, as the bounds take them."""
        tau = check_power("payload_power", payload_power, self._net)
        table = self._beside(table, tau)
        lsfd = checks.check_choice("lsfd", lsfd or self._lsfd, LSFD)
        if lsfd != "none" and is_cell_free(self._net) and not self._by_link:
            raise ValueError(
                f'lsfd="{lsfd}" weighs the base stations, and these vectors are centralised. Take the moments from a '
                "layer that has lsfd or distributed set."
            )
        neighbours = clusters_of(Links(self._net)).neighbours.unsqueeze(-3) if self._by_link else None
        tau = as_rows(tau).unsqueeze(-3)
        return table, tau, decoding_weights(table, tau, lsfd, neighbours)

    def _beside(self, table: MomentTable, power: Tensor) -> MomentTable:
        """A list of combiners stays in front of all axes of the powers, as in the layers."""
        drops = table.norm.shape[self._several : -3]
        more = len(checks.broadcast_batch(moments=drops, power=power.shape[:-2])) - len(drops)
        return table.map(lambda x: x.reshape(len(x), *[1] * more, *x.shape[1:])) if self._several else table

    def _downlink_se(self, rho: Tensor) -> PerUser:
        """For a checked ρ."""
        return self._se(downlink_sinr(self._table, as_rows(rho, self._by_link).unsqueeze(-3)))

    def _se(self, sinr: Tensor) -> PerUser:
        at_instants = zip(self.instants, sinr.squeeze(-2).log1p().unbind(-2), strict=True)
        nats = reduce(torch.add, (weight * nats for (_, weight), nats in at_instants))
        return to_bits(nats.unflatten(-1, self._net.gains.shape[-2:]), self._net)

    @cached_property
    def _earliest(self) -> MomentTable:
        return self._at(0)

    @cached_property
    def _typical(self) -> MomentTable:
        """The table of the instant that is nearest the middle of the payload."""
        middle = sum(symbol * weight for symbol, weight in self.instants)
        return self._at(min(range(len(self.instants)), key=lambda n: abs(self.instants[n][0] - middle)))

    def _at(self, instant: int) -> MomentTable:
        axis = self._table.norm.ndim - 3
        return self._table.map(lambda part: part.select(axis, instant))

    def _by_station(self, values: Tensor) -> Tensor:
        count, places = self._net.num_stations if self._by_link else 1, self._table.stations.unsqueeze(-1)
        dense = values.new_zeros((*values.shape[:-2], count, values.shape[-1]))
        dense = dense.scatter_add(-2, places.expand_as(values), values).transpose(-3, -2)
        return dense if is_moving(self._net) else dense.squeeze(-4)


def moments_of(
    tables: Tables, net: Network, by_link: bool, lsfd: str, several: bool, instants: Instants | None = None
) -> Moments:
    """The whole tables at each instant. With `several`, the combiners lie on a first axis."""
    width = clusters_of(Links(net)).stations.numbers.shape[-1] if by_link else 1
    instants = instants or instants_of(net)

    def whole(table: MomentTable, tile: Tile) -> list[Tensor]:
        return [part.squeeze(0) for part in table.widened(width)]

    def at(symbol: float) -> MomentTable:
        found = [MomentTable(*parts) for parts in tables(whole, at_instant(net, symbol) if is_moving(net) else net)]
        return MomentTable.stacked(found) if several else found[0]

    in_time = [at(symbol) for symbol, _ in instants]
    return Moments(MomentTable.stacked(in_time, in_time[0].norm.ndim - 2), net, instants, by_link, lsfd, several)


def uplink_nats(table: MomentTable, tile: Tile, lsfd: str | None) -> Tensor:
    """ln(1 + SINR) [..., J, K] of a tile's table."""
    links, tau = Links(tile.net, tile.stations), as_rows(tile.powers["tau"])
    weights = decoding_weights(table, tau, lsfd or "none", clusters_of(links).neighbours if lsfd == "partial" else None)
    return uplink_sinr(table, tau, weights).squeeze(-2).log1p().unflatten(-1, links.served.shape)


def downlink_nats(table: MomentTable, tile: Tile, by_link: bool) -> Tensor:
    """ln(1 + SINR) [..., L, K] of a tile's table."""
    sinr = downlink_sinr(table, as_rows(tile.powers["rho"], by_link))
    return sinr.squeeze(-2).log1p().unflatten(-1, tile.net.gains.shape[-2:])


def as_rows(power: Tensor, by_link: bool = False) -> Tensor:
    """As the bounds take it: [..., A, U] stays, and [..., L, K] becomes [..., 1, U]."""
    return power.double() if by_link else power.double().flatten(-2).unsqueeze(-2)


def check_downlink_power(power: Power, net: Network, by_link: bool) -> Tensor:
    """A checked ρ [..., L, K], or [..., A, U] with one for each link."""
    if by_link:
        return check_link_power("downlink_power", power, net).squeeze(-2)
    rho = check_power("downlink_power", power, net)
    if is_cell_free(net) and net.num_stations > 1 and rho.shape[-3:] == net.gains.shape[-3:] != net.active.shape[-3:]:
        checks.warn(
            f"downlink_power has the shape of the gains, and is taken as a batch of {net.num_stations} allocations. A "
            "centralised precoder has one power for each user, [..., 1, U]. For one for each link, set distributed."
        )
    return rho
