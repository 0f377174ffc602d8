"""The downlink SE, by default by the hardening bound. With reciprocity each combiner g is a precoder w.

    SINR_u = ρ_u·|E w_uᴴh_u|² / (Σ_v ρ_v·E|w_vᴴh_u|² − ρ_u·|E w_uᴴh_u|² + σ²)

Here h_u is user u's channel to the base station of v. "block" takes w = g/‖g‖, and "mean" takes w = g/√E‖g‖².
"""

from collections.abc import Callable, Sequence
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
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Blocks, Statistic, Tile, over_blocks
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import check_combiners, is_distributed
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
    normalization: str = "block",
    *,
    bound: str = "hardening",
    standard_errors: bool = False,
) -> Any:
    """The downlink SE [..., L, K] of any precoders on the true channels, in bit/s/Hz.

    Args:
        vectors: g [N, ..., L, M, K], for N blocks and every base station.
        channel: h [N, ..., L, L, K, M].
        net: the network.
        downlink_power: ρ [..., L, K], which a base station spends on each of its users.
        normalization: "block" gives each precoder unit norm in each block, as in the textbook. "mean" gives it unit
            mean power.
        bound: "hardening", for users who know only the mean of their precoded channel. Or "estimation", for users
            who learn it from the payload, which is the higher unless the channel hardens well.
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    rho = _checked_rho(downlink_power, net)
    hardening = checks.check_choice("bound", bound, DOWNLINK_BOUNDS) == "hardening"
    use = partial(_se, standard_errors) if hardening else None
    found = _of_samples(vectors, channel, net, rho, normalization, use, standard_errors)
    return SampledEstimate(*found) if standard_errors else found[0]


@guarded
def duality_powers(vectors: Vectors, channel: Channel, net: Network, payload_power: Power) -> PerUser:
    """The ρ [..., L, K] at which `downlink_se(..., "mean")` equals `empirical_se` at τ. Then Σρ = Στ.

    Takes g [N, ..., L, M, K], the channel [N, ..., L, L, K, M] and τ [..., L, K].
    """
    tau = check_power("payload_power", payload_power, net)
    return _of_samples(vectors, channel, net, tau, "mean", _dual, False)[0]


class DownlinkSE(SimulatedSE):
    """The downlink SE by `downlink_se`, with precoders from the uplink's combiners at the powers p and τ.

    With our own parts under i.i.d. fading the cost does not grow with M, and MF and M-ZF are closed forms that draw
    nothing. The other arguments are those of `EmpiricalSE`.

    Args:
        precoder: a combiner's name, or any layer or function from (estimate, payload_power) to vectors. A list adds a
            first axis to the result, and shares the simulation.
        normalization: "block" or "mean", as for `downlink_se`.
        bound: "hardening" or "estimation", as for `downlink_se`. The second always simulates at the antennas.
    """

    def __init__(
        self,
        precoder: Combiners = "m-mmse",
        num_blocks: int | None = None,
        seed: Seed = 0,
        *,
        normalization: str = "block",
        bound: str = "hardening",
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        memory_gb: float | None = None,
    ) -> None:
        super().__init__(precoder, estimator, channel, pilot_book, num_blocks, seed, memory_gb)
        self.normalization = checks.check_choice("normalization", normalization, NORMALIZATIONS)
        self.bound = checks.check_choice("bound", bound, DOWNLINK_BOUNDS)
        self._in_model = estimator is None and channel is None

    def extra_repr(self) -> str:
        return f"normalization={self.normalization!r}, num_blocks={self.num_blocks}" + f", bound={self.bound!r}" * (
            self.bound != "hardening"
        )

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> PerUser:
        """Takes p, τ and ρ [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._average(net, _checked(net, pilot_power, payload_power, downlink_power), self._use(False))[0]

    @guarded
    def estimate(
        self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power
    ) -> SampledEstimate:
        """The same SE, with its standard errors. Here the cells are not independent."""
        powers = _checked(net, pilot_power, payload_power, downlink_power)
        return SampledEstimate(*self._average(net, powers, self._use(True), errors=True))

    @guarded
    def duality_powers(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """The ρ that gives each user the use-and-then-forget SINR which this layer's vectors give it in the uplink."""
        return self._average(net, check_powers(net, pilot_power, payload_power), _dual)[0]

    def _equal_shares(self, net: Network, tau: Tensor) -> Tensor:
        """The ρ at which each cell's users share the sum of their τ equally."""
        return safe_divide(tau.sum(-1, keepdim=True), net.active.sum(-1, keepdim=True).to(tau.dtype)) * net.active

    def _use(self, errors: bool) -> Use | None:
        """The estimation bound follows from no coupling."""
        return partial(_se, errors) if self.bound == "hardening" else None

    def _average(self, net: Network, powers: Sequence[Tensor], use: Use | None, errors: bool = False) -> list[Tensor]:
        require_still(net, "The downlink", _STILL)
        self._check_samples(net, self.num_blocks)
        blocks, layers = self._blocks(jackknife_groups(self.num_blocks, errors, self.channel, Links(net))), self._layers
        check_combiners(layers, net)
        if any(map(is_distributed, layers)):
            raise ValueError('The downlink takes centralised precoders. Use "m-mmse", "p-mmse", "p-rzf" or "mf".')
        with memory_bound(self.memory_gb), naming_precision(self, net):
            if use is not None:
                return self._stacked(couplings(self, use, blocks, net, powers))
            self._warn_of_few_blocks()
            source, unit_norm = antennas(net, self, layers), self.normalization == "block"
            return self._stacked(estimation_bound(source, len(layers), unit_norm, blocks, net, powers, errors))


@plain_form
def couplings(
    layer: DownlinkSE, use: Use, blocks: Blocks, net: Network, powers: Sequence[Tensor]
) -> list[list[Tensor]]:
    """What is wanted of each precoder's coupling, from a simulation at the antennas."""
    layer._warn_of_few_blocks()
    statistics = [_on_true_channels(net, n, layer.normalization == "block", use) for n in range(len(layer._layers))]
    return over_blocks(antennas(net, layer, layer._layers), statistics, blocks, net, powers)


def coupling_of(layer: DownlinkSE, net: Network, p: Tensor, tau: Tensor) -> Coupling:
    """For a search that tries many ρ on the same precoders."""
    return Coupling(*layer._average(net, (p, tau), lambda coupling, _: [part.squeeze(0) for part in coupling]))


def _se(errors: bool, coupling: Coupling, tile: Tile) -> list[Tensor]:
    return jackknife(coupling.nats(tile.powers[-1]), tile.net, errors)


def _dual(coupling: Coupling, tile: Tile) -> list[Tensor]:
    return [coupling.dual(tile.powers[-1]).squeeze(0).to(tile.net.dtype)]


def _of_samples(
    vectors: Vectors, channel: Channel, net: Network, power: Tensor, normalization: str, use: Use | None, errors: bool
) -> list[Tensor]:
    require_still(net, "The downlink", _STILL)
    unit_norm = checks.check_choice("normalization", normalization, NORMALIZATIONS) == "block"
    source, power = samples(vectors, channel, Links(net), power)
    blocks = Blocks(len(channel), groups=jackknife_groups(len(channel), errors, channel, Links(net)))
    warn_of_few_blocks(len(channel))
    if use is None:
        return estimation_bound(source, 1, unit_norm, blocks, net, [power], errors)[0]
    return over_blocks(source, [_on_true_channels(net, 0, unit_norm, use)], blocks, net, [power])[0]


def _on_true_channels(net: Network, number: int, unit_norm: bool, use: Use) -> Statistic:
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


def _checked(net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> Sequence[Tensor]:
    p, tau = check_powers(net, pilot_power, payload_power)
    rho = _checked_rho(downlink_power, net)
    checks.broadcast_batch(uplink_powers=p.shape[:-2], downlink_power=rho.shape[:-2])
    return torch.broadcast_tensors(p, tau, rho)


def _checked_rho(downlink_power: Power, net: Network) -> Tensor:
    rho = check_power("downlink_power", downlink_power, net)
    if is_cell_free(net) and net.num_stations > 1 and rho.shape[-3:] == net.gains.shape[-3:] != net.active.shape[-3:]:
        checks.warn(
            f"downlink_power has the shape of the gains, and is taken as a batch of {net.num_stations} allocations. A "
            "centralised precoder has one power for each user, [..., 1, U]."
        )
    return rho
