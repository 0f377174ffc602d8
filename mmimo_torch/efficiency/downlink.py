"""The downlink SE, by default by the hardening bound. With reciprocity each combiner g is a precoder w.

    SINR_u = ρ_u·|E w_uᴴh_u|² / (Σ_v ρ_v·E|w_vᴴh_u|² − ρ_u·|E w_uᴴh_u|² + σ²)

Here h_u is user u's channel to the base station of v. "block" takes w = g/‖g‖, and "mean" takes w = g/√E‖g‖².
efficiency/distributed.py has the form for base stations that precode alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Channel, PerUser, Power, Seed, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.efficiency.coupling import Coupling, Moments
from mmimo_torch.efficiency.distributed import check_link_power, distributed_se
from mmimo_torch.efficiency.estimation_bound import estimation_bound
from mmimo_torch.efficiency.sampling_layer import (
    Combiners,
    SampledEstimate,
    SimulatedSE,
    jackknife,
    jackknife_groups,
    warn_of_few_blocks,
)
from mmimo_torch.efficiency.sources import antennas, responses, samples
from mmimo_torch.efficiency.station_power import Shares, share_statistic
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Blocks, Source, Statistic, Tile, over_blocks
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import check_combiners, is_distributed, refuse_centralised
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.network.links import Links, check_power, check_powers
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, require_still

DOWNLINK_BOUNDS = ("hardening", "estimation")
_STILL = "net.replace(doppler=None), or the uplink"
NORMALIZATIONS = ("block", "mean")
Use: TypeAlias = Callable[[Coupling, Tile], Sequence[Tensor]]  # What is wanted of a coupling, at the last of the powers


@guarded
def downlink_se(
    vectors: Vectors,
    channel: Channel,
    net: Network,
    downlink_power: Power,
    normalization: str | None = None,
    *,
    bound: str = "hardening",
    distributed: bool = False,
    standard_errors: bool = False,
) -> Any:
    """The downlink SE [..., L, K] of any precoders on the true channels, in bit/s/Hz.

    Args:
        vectors: g [N, ..., L, M, K], for N blocks and every base station.
        channel: h [N, ..., L, L, K, M].
        net: the network.
        downlink_power: ρ [..., L, K], which a base station spends on each of its users. If `distributed`, there is
            one for each link, in the shape of `net.gains`, and a link that is not served sends nothing.
        normalization: "block" gives each precoder unit norm in each block, as in the textbook. "mean" gives it unit
            mean power. The default is "block", or "mean" if `distributed`, as in the cell-free book.
        bound: "hardening", for users who know only the mean of their precoded channel. Or "estimation", for users
            who learn it from the payload, which is the higher unless the channel hardens well.
        distributed: in a cell-free network, each base station normalises its part of a precoder alone.
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    unit_norm = _normalization(normalization, distributed) == "block"
    hardening = _bound(bound, distributed) == "hardening"
    if distributed:
        rho = check_link_power("downlink_power", downlink_power, net).squeeze(-2)
        source, blocks, rho = _of_samples(vectors, channel, net, rho, standard_errors)
        (found,) = distributed_se(source, 1, unit_norm, blocks, net, [rho], standard_errors)
    else:
        source, blocks, rho = _of_samples(vectors, channel, net, _checked_rho(downlink_power, net), standard_errors)
        if hardening:
            statistic = on_true_channels(net, 0, unit_norm, partial(_se, standard_errors))
            (found,) = over_blocks(source, [statistic], blocks, net, [rho])
        else:
            (found,) = estimation_bound(source, 1, unit_norm, blocks, net, [rho], standard_errors)
    return SampledEstimate(*found) if standard_errors else found[0]


@guarded
def duality_powers(vectors: Vectors, channel: Channel, net: Network, payload_power: Power) -> PerUser:
    """The ρ [..., L, K] at which `downlink_se(..., "mean")` equals `empirical_se` at τ. Then Σρ = Στ.

    Takes g [N, ..., L, M, K], the channel [N, ..., L, L, K, M] and τ [..., L, K].
    """
    source, blocks, tau = _of_samples(vectors, channel, net, check_power("payload_power", payload_power, net), False)
    return over_blocks(source, [on_true_channels(net, 0, False, _dual)], blocks, net, [tau])[0][0]


class DownlinkSE(SimulatedSE):
    """The downlink SE by `downlink_se`, with precoders from the uplink's combiners at the powers p and τ.

    With our own parts under i.i.d. fading the cost does not grow with M, and MF and M-ZF are closed forms that draw
    nothing. The other arguments are those of `EmpiricalSE`.

    Args:
        precoder: a combiner's name, or any layer or function from (estimate, payload_power) to vectors. A list adds a
            first axis to the result, and shares the simulation.
        normalization: "block" or "mean", as for `downlink_se`.
        bound: "hardening" or "estimation", as for `downlink_se`. The second always simulates at the antennas.
        distributed: in a cell-free network, give each link a power of its own, so that ρ has the shape of `net.gains`.
            "l-mmse" and "lp-mmse" always do. "mf" and a function of your own are centralised unless you set this.
    """

    def __init__(
        self,
        precoder: Combiners = "m-mmse",
        num_blocks: int | None = None,
        seed: Seed = 0,
        *,
        normalization: str | None = None,
        bound: str = "hardening",
        distributed: bool = False,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        memory_gb: float | None = None,
    ) -> None:
        super().__init__(precoder, estimator, channel, pilot_book, num_blocks, seed, memory_gb)
        self.distributed = bool(distributed)
        self.normalization, self.bound = _normalization(normalization, self._by_link()), _bound(bound, self._by_link())
        self._in_model = estimator is None and channel is None

    def extra_repr(self) -> str:
        others = f", bound={self.bound!r}" * (self.bound != "hardening") + ", distributed=True" * self.distributed
        return f"normalization={self.normalization!r}, num_blocks={self.num_blocks}{others}"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> PerUser:
        """Takes p, τ and ρ [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._rates(net, self._checked(net, pilot_power, payload_power, downlink_power), errors=False)[0]

    @guarded
    def estimate(
        self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power
    ) -> SampledEstimate:
        """The same SE, with its standard errors. Here the cells are not independent."""
        return SampledEstimate(*self._rates(net, self._checked(net, pilot_power, payload_power, downlink_power), True))

    @guarded
    def station_power(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> Tensor:
        """The mean power [..., A] that each base station spends.

        A centralised precoder spreads a user's ρ over its base stations, so there this is a mean over the blocks.
        """
        p, tau, rho = self._checked(net, pilot_power, payload_power, downlink_power)
        if self._by_link() or not is_cell_free(net):
            return self._stacked([[rho.sum(-1)]] * len(self._layers))[0]
        wanted = [share_statistic(n, self.normalization == "block", net) for n in range(len(self._layers))]
        with self._at_work(net) as blocks:
            found = over_blocks(antennas(net, self, self._layers), wanted, blocks, net, (p, tau))
        return self._stacked([[Shares(*shares).spent(rho).to(net.dtype)] for shares in found])[0]

    @guarded
    def duality_powers(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """The ρ that gives each user the use-and-then-forget SINR which this layer's vectors give it in the uplink."""
        if self._by_link():
            raise ValueError('duality_powers takes centralised precoders. Use "m-mmse", "p-mmse", "p-rzf" or "mf".')
        powers = check_powers(net, pilot_power, payload_power)
        with self._at_work(net) as blocks:
            return self._stacked(couplings(self, _dual, blocks, net, powers))[0]

    def _by_link(self) -> bool:
        """Whether ρ has a power for each link."""
        if self.distributed:
            refuse_centralised("distributed", self._layers)
        if len(kinds := {self.distributed or is_distributed(layer) for layer in self._layers}) > 1:
            raise ValueError("Centralised and distributed precoders take different ρ. Give each kind its own layer.")
        return kinds.pop()

    def _equal_shares(self, net: Network, tau: Tensor) -> Tensor:
        """The ρ that spends the sum of τ equally: in each cell, or else at each base station that precodes alone."""
        if not self._by_link():
            return safe_divide(tau.sum(-1, keepdim=True), net.active.sum(-1, keepdim=True).to(tau.dtype)) * net.active
        served = check_link_power("downlink_power", 1.0, net)
        shares = safe_divide(served, served.sum(-1, keepdim=True))
        return shares * (tau.sum(-1, keepdim=True).unsqueeze(-3) / shares.sum((-3, -1), keepdim=True))

    def _checked(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> list[Tensor]:
        """p, τ and ρ on the same leading axes. The ρ of the links is [..., A, U]."""
        p, tau = check_powers(net, pilot_power, payload_power)
        check_combiners(self._layers, net)
        if self._by_link():
            rho = check_link_power("downlink_power", downlink_power, net).squeeze(-2)
        else:
            rho = _checked_rho(downlink_power, net)
        batch = checks.broadcast_batch(uplink_powers=p.shape[:-2], downlink_power=rho.shape[:-2])
        return [power.expand(*batch, -1, -1) for power in (p, tau, rho)]

    @contextmanager
    def _at_work(self, net: Network, errors: bool = False) -> Iterator[Blocks]:
        require_still(net, "The downlink", _STILL)
        self._check_samples(net, self.num_blocks)
        check_combiners(self._layers, net)
        with memory_bound(self.memory_gb), naming_precision(self, net):
            yield self._blocks(jackknife_groups(self.num_blocks, errors, self.channel, Links(net)))

    def _rates(self, net: Network, powers: Sequence[Tensor], errors: bool) -> list[Tensor]:
        with self._at_work(net, errors) as blocks:
            if self._by_link():
                return self._stacked(rates_of_links(self, blocks, net, powers, errors))
            if self.bound == "hardening":
                return self._stacked(couplings(self, partial(_se, errors), blocks, net, powers))
            self._warn_of_few_blocks()
            source, unit_norm = antennas(net, self, self._layers), self.normalization == "block"
            return self._stacked(estimation_bound(source, len(self._layers), unit_norm, blocks, net, powers, errors))


@plain_form
def couplings(
    layer: DownlinkSE, use: Use, blocks: Blocks, net: Network, powers: Sequence[Tensor]
) -> list[list[Tensor]]:
    """What is wanted of each precoder's coupling, from a simulation at the antennas."""
    layer._warn_of_few_blocks()
    statistics = [on_true_channels(net, n, layer.normalization == "block", use) for n in range(len(layer._layers))]
    return over_blocks(antennas(net, layer, layer._layers), statistics, blocks, net, powers)


@plain_form
def rates_of_links(
    layer: DownlinkSE, blocks: Blocks, net: Network, powers: Sequence[Tensor], errors: bool
) -> list[list[Tensor]]:
    """Each distributed precoder's SE, from a simulation at the antennas."""
    layer._warn_of_few_blocks()
    source, unit_norm = antennas(net, layer, layer._layers), layer.normalization == "block"
    return distributed_se(source, len(layer._layers), unit_norm, blocks, net, powers, errors)


def _normalization(normalization: str | None, distributed: bool) -> str:
    usual = "mean" if distributed else "block"
    return checks.check_choice("normalization", usual if normalization is None else normalization, NORMALIZATIONS)


def _bound(bound: str, distributed: bool) -> str:
    if checks.check_choice("bound", bound, DOWNLINK_BOUNDS) != "hardening" and distributed:
        raise ValueError('The estimation bound has no form for distributed precoders. Use bound="hardening".')
    return bound


def _se(errors: bool, coupling: Coupling, tile: Tile) -> list[Tensor]:
    return jackknife(coupling.nats(tile.powers[-1]), tile.net, errors)


def _dual(coupling: Coupling, tile: Tile) -> list[Tensor]:
    return [coupling.dual(tile.powers[-1]).squeeze(0).to(tile.net.dtype)]


def _of_samples(
    vectors: Vectors, channel: Channel, net: Network, power: Tensor, errors: bool
) -> tuple[Source, Blocks, Tensor]:
    require_still(net, "The downlink", _STILL)
    source, power = samples(vectors, channel, Links(net), power)
    blocks = Blocks(len(channel), groups=jackknife_groups(len(channel), errors, channel, Links(net)))
    warn_of_few_blocks(len(channel))
    return source, blocks, power


def on_true_channels(net: Network, number: int, unit_norm: bool, use: Use) -> Statistic:
    return Statistic(
        lambda block: normalized_moments(unit_norm, *responses(block, number)),
        lambda sums, tile: use(Coupling.of(Moments.of(sums)), tile),
        varying=["own"],
        width=net.gains.shape[-2:].numel() ** 2,
    )


def normalized_moments(unit_norm: bool, own: Tensor, leaks: Tensor, norm: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """For w = g/‖g‖ or w = g, from the responses of g/scale."""
    scale = safe_divide(torch.ones_like(norm), safe_sqrt(norm)) if unit_norm else scale
    return {"own": own * scale, "leaks": leaks * scale.square().unsqueeze(-1), "norm": norm * scale.square()}


def _checked_rho(downlink_power: Power, net: Network) -> Tensor:
    rho = check_power("downlink_power", downlink_power, net)
    if is_cell_free(net) and net.num_stations > 1 and rho.shape[-3:] == net.gains.shape[-3:] != net.active.shape[-3:]:
        checks.warn(
            f"downlink_power has the shape of the gains, and is taken as a batch of {net.num_stations} allocations. A "
            "centralised precoder has one power for each user, [..., 1, U]. For one for each link, set distributed."
        )
    return rho
