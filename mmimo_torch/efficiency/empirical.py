"""The SE on the true channels, which holds for any estimator, combiner and channel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many, memory_bound
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.shapes import Channel, PerUser, Power, Seed, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, squared
from mmimo_torch.efficiency.ageing import over_time
from mmimo_torch.efficiency.bounds import use_and_then_forget
from mmimo_torch.efficiency.lsfd import check_lsfd, decoding_of, measured_weights, sums_of_drop, warn_of_fitted_weights
from mmimo_torch.efficiency.moment_table import Form, MomentTable, Use
from mmimo_torch.efficiency.moments import Moments, moments_of, uplink_nats
from mmimo_torch.efficiency.sampled_moments import moment_statistic
from mmimo_torch.efficiency.sampling_layer import (
    Combiners,
    SampledEstimate,
    SimulatedSE,
    jackknife,
    jackknife_groups,
    warn_of_few_blocks,
)
from mmimo_torch.efficiency.sources import TrueBlocks, antennas, responses, samples
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Blocks, Powers, Statistic, Tile, over_blocks, uplink_powers
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import check_combiners, refuse_centralised
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.network.links import Links, Stations, check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_instant, is_moving, require_still

BOUNDS = ("uatf", "genie")


@guarded
def empirical_se(
    vectors: Vectors,
    channel: Channel,
    net: Network,
    payload_power: Power,
    bound: str = "uatf",
    *,
    lsfd: str | None = None,
    stations: Stations = None,
    standard_errors: bool = False,
) -> Any:
    """The uplink SE [..., J, K] of any combining vectors on the true channels, in bit/s/Hz.

    uatf:  SINR = τ·|E gᴴh|² / (Σ_v τ_v·E|gᴴh_v|² − τ·|E gᴴh|² + σ²·E‖g‖²), the use-and-then-forget lower bound
    genie: E log₂(1 + τ·|gᴴh|² / (Σ_{v ≠ u} τ_v·|gᴴh_v|² + σ²·‖g‖²)), for a decoder that knows every gᴴh

    Args:
        vectors: g [N, ..., J, M, K], for N blocks. The first bound depends on how g is scaled from block to block.
        channel: h [N, ..., J, L, K, M].
        net: the network.
        payload_power: τ [..., L, K].
        bound: "uatf" or "genie".
        lsfd: in a cell-free network, gᴴh is the sum over the base stations that serve the user. If each found its
            part of g alone, this weighs them by large-scale fading decoding: "optimal", "partial", or "none" for
            equal weights. It takes the base stations as independent, so it is no bound for a centralised g.
        stations: the J base stations that listen; all L by default.
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    tau, links = check_power("payload_power", payload_power, net), Links(net, stations)
    require_still(net, "empirical_se, whose samples have no time axis,", "EmpiricalSE")
    checks.check_choice("bound", bound, BOUNDS)
    check_lsfd(lsfd, bound, net)
    source, tau = samples(vectors, channel, links, tau)
    groups = _affordable(jackknife_groups(len(channel), standard_errors, channel, links), [lsfd], net)
    blocks = Blocks(len(channel), groups=groups)
    if bound == "uatf":
        warn_of_few_blocks(len(channel))
    if lsfd in ("optimal", "partial"):
        warn_of_fitted_weights(len(channel), net)
    (found,) = over_blocks(
        source, [_bound(bound, lsfd, 0, standard_errors, Links(net, stations))], blocks, net, {"tau": tau}, stations
    )
    return SampledEstimate(*found) if standard_errors else found[0]


class EmpiricalSE(SimulatedSE):
    """The uplink SE on the true channels, by `empirical_se`. No estimator, combiner or channel can fool it.

    It works in chunks, so memory does not grow with the blocks. The parts see some drops and stations at a time.
    All drops see the same draws, as in `MonteCarloSE`.

    Args:
        combiner: a name, or any `Combiner` or function from (estimate, payload_power) to vectors. A list adds a first
            axis to the result, and shares the simulation.
        estimator: from (pilot_signal, net, p, *, stations) to a `ChannelEstimate`. `MMSEEstimator` by default.
        channel: from (net, num_blocks, *, seed, stations) to [num_blocks, ..., J, L, K, M], or a tensor of samples
            [N, ..., L, L, K, M]. By default it follows the network's own law.
        pilot_book: what the users send, as for `PilotSignal`. Only the default estimator is told.
        bound: "uatf" or "genie". From few blocks the first is a little high, by about 1/num_blocks in the SINR.
        lsfd: as for `empirical_se`, with a distributed combiner of a cell-free network: "l-mmse", "lp-mmse", "mf" or
            your own. For the first two it is "optimal" by default.
        num_blocks: for each drop; 400 by default, or all the samples.
        seed: an integer gives the same draws on each call, a `torch.Generator` new ones.
        memory_gb: as for `MonteCarloSE`.
        transmitter: as for `LinkSimulator`, like `front_end`. With either, Gaussian symbols x pass through them, and
            for z = gᴴy the bound is SINR = |E z·x*|² / (E|z|² − |E z·x*|²).
        front_end: see `transmitter`.
    """

    def __init__(
        self,
        combiner: Combiners = "m-mmse",
        *,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        bound: str = "uatf",
        lsfd: str | None = None,
        num_blocks: int | None = None,
        seed: Seed = 0,
        memory_gb: float | None = None,
        transmitter: Hardware = None,
        front_end: Hardware = None,
    ) -> None:
        super().__init__(combiner, estimator, channel, pilot_book, num_blocks, seed, memory_gb, transmitter, front_end)
        self.bound = checks.check_choice("bound", bound, BOUNDS)
        if bound == "genie" and not self._ideal:
            raise ValueError(
                'The genie bound needs a linear link, so transmitter and front_end do not apply. Use "uatf".'
            )
        self.lsfd = lsfd
        self._decoding()
        if lsfd == "partial" and not self._ideal:
            raise ValueError(
                'Behind hardware the users\' parts cannot be told apart, as "partial" needs. Use "optimal".'
            )

    def _decoding(self) -> list[str | None]:
        """The large-scale fading decoding of each combiner."""
        found = [decoding_of(layer, self.lsfd) for layer in self._layers]
        for decoding in found:
            check_lsfd(decoding, self.bound)
        if self.lsfd:
            refuse_centralised("lsfd", self._layers)
        return found

    def extra_repr(self) -> str:
        return f"bound={self.bound!r}, num_blocks={self.num_blocks}" + f", lsfd={self.lsfd!r}" * bool(self.lsfd)

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._average(net, pilot_power, payload_power, errors=False)[0]

    @guarded
    def estimate(self, net: Network, pilot_power: Power, payload_power: Power) -> SampledEstimate:
        """The same SE, with its standard errors."""
        return SampledEstimate(*self._average(net, pilot_power, payload_power, errors=True))

    @guarded
    def moments(self, net: Network, pilot_power: Power, payload_power: Power) -> Moments:
        """The `Moments` of the vectors at these powers, as means over the layer's blocks."""
        powers, (lsfd, *others) = self._checked(net, pilot_power, payload_power), self._decoding()
        if self.bound != "uatf" or not self._ideal:
            raise ValueError('Two moments give the bound "uatf" on a linear link. Leave out bound and the hardware.')
        if any(other != lsfd for other in others):
            raise ValueError("Centralised and distributed combiners have different moments. Give each its own layer.")
        form, blocks, several = Form(by_link=bool(lsfd)), self._blocks(), isinstance(self.combiner, list | tuple)
        self._warn_of_few_blocks()

        def tables(use: Use, net: Network) -> list[list[Tensor]]:
            wanted = [moment_statistic(n, form, net, use) for n in range(len(self._layers))]
            return over_blocks(antennas(net, self, self._layers, apart=form.by_link), wanted, blocks, net, powers)

        with memory_bound(self.memory_gb), naming_precision(self, net):
            return moments_of(tables, net, form.by_link, lsfd or "none", several)

    def _weights(self, net: Network, powers: Powers) -> Tensor:
        """The decoding weights [..., A, U] of its one combiner, for the middle of the payload."""
        net = at_instant(net, (net.coherence_symbols - net.num_pilots + 1) / 2) if is_moving(net) else net
        if self._ideal:
            return self.moments(net, powers["p"], powers["tau"]).decoding_weights(powers["tau"])
        return over_blocks(antennas(net, self, self._layers), [measured_weights(0)], self._blocks(), net, powers)[0][0]

    def _checked(self, net: Network, pilot_power: Power, payload_power: Power) -> Powers:
        powers = uplink_powers(net, pilot_power, payload_power)
        self._check_samples(net, self.num_blocks)
        check_combiners(self._layers, net)
        check_lsfd(self.lsfd, self.bound, net)
        return powers

    def _average(self, net: Network, pilot_power: Power, payload_power: Power, errors: bool) -> list[Tensor]:
        powers = self._checked(net, pilot_power, payload_power)
        groups = jackknife_groups(self.num_blocks, errors, self.channel, Links(net))
        decoding = self._decoding()
        blocks = self._blocks(_affordable(groups, decoding, net))
        if self.bound == "uatf":
            self._warn_of_few_blocks()
        with memory_bound(self.memory_gb), naming_precision(self, net):
            return over_time(net, lambda instant: self._at_instant(instant, powers, blocks, errors))

    def _at_instant(self, net: Network, powers: Powers, blocks: Blocks, errors: bool) -> list[Tensor]:
        decoding = self._decoding()
        if self._ideal:
            if {"optimal", "partial"} & set(decoding) and self._first("weights"):
                warn_of_fitted_weights(self.num_blocks, net)
            source = antennas(net, self, self._layers, apart=all(decoding) and self.bound == "uatf")
            statistics = [_bound(self.bound, lsfd, n, errors, Links(net)) for n, lsfd in enumerate(decoding)]
            return self._stacked(over_blocks(source, statistics, blocks, net, powers))
        source, statistics, given = antennas(net, self, self._layers), [], dict(powers)
        for n, lsfd in enumerate(decoding):
            if lsfd == "optimal":  # From other blocks, since weights fitted to these would flatter them.
                others = Blocks(blocks.total, derive_seed(blocks.seed, "weights"), common=blocks.common)
                (given[f"weights {n}"],) = over_blocks(source, [measured_weights(n)], others, net, powers)[0]
            statistics.append(_behind_hardware(n, errors))
        return self._stacked(over_blocks(source, statistics, blocks, net, given))


def _affordable(groups: int, decoding: Sequence[str | None], net: Network) -> int:
    """Each group keeps means of its own, and those of large-scale fading decoding are many."""
    return min(groups, max(8, how_many(sums_of_drop(net), net.gains))) if any(decoding) else groups


def _bound(bound: str, lsfd: str | None, number: int, errors: bool, links: Links) -> Statistic:
    """For the combiner of this number."""
    return uatf_bound(lsfd, number, errors, links) if bound == "uatf" else _genie_bound(number, errors)


@plain_form
def uatf_bound(lsfd: str | None, number: int, errors: bool, links: Links) -> Statistic:
    """From the table of moments."""

    def rates(table: MomentTable, tile: Tile) -> list[Tensor]:
        return jackknife(uplink_nats(table, tile, lsfd), tile.net, errors, with_bias=lsfd in ("optimal", "partial"))

    if links.stations is not None and not lsfd:  # A table has a vector for every user, and here some have none.
        return uatf_of_blocks(lsfd, number, errors, links)
    return moment_statistic(number, Form(by_link=bool(lsfd)), links.net, rates)


def uatf_of_blocks(lsfd: str | None, number: int, errors: bool, links: Links) -> Statistic:
    """The same for one vector for each user, with the interference summed inside each block. That needs no table."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        own, others, norm, scale = _heard(block, number)
        return {"own": own * scale, "others": others * scale.square(), "norm": norm * scale.square()}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        tau = Links(tile.net, tile.stations).of_served(tile.powers["tau"])
        signal, interference = tau * squared(sums.mean("own")), tau * sums.variance("own") + sums.mean("others")
        return jackknife(use_and_then_forget(signal, interference, sums.mean("norm")).log1p(), tile.net, errors)

    return Statistic(measure, result, varying=["own"])


def _genie_bound(number: int, errors: bool) -> Statistic:
    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        own, others, norm, _ = _heard(block, number)
        return {"rate": safe_divide(block.links.of_served(block.powers["tau"]) * squared(own), others + norm).log1p()}

    return Statistic(measure, lambda sums, tile: jackknife(sums.mean("rate"), tile.net, errors))


def _heard(block: TrueBlocks, number: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`responses`, with the other users' as one sum, Σ τ·|gᴴh|²/σ²."""
    own, leaks, norm, scale = responses(block, number)
    return own, (leaks * block.powers["tau"].flatten(-2).unsqueeze(-2).unsqueeze(-2)).sum(-1), norm, scale


def _behind_hardware(number: int, errors: bool) -> Statistic:
    """Any decoding weights of this combiner are among the powers."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        assert block.payload is not None
        (symbols, signal), service, vectors = block.payload, block.links.service, block.vectors[number]
        weights = block.powers.get(f"weights {number}")
        vectors, scale = service.without_scale(vectors if weights is None else vectors * weights.unsqueeze(-2))
        z = service.combined(vectors, signal).to(torch.complex128) * scale.double().unsqueeze(-1)
        x = block.links.of_served(symbols, -3).to(torch.complex128).expand_as(z)
        return {"cross": (z * x.conj()).mean(-1), "output": squared(z).mean(-1), "input": squared(x).mean(-1)}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        # Over the symbols' own power, which is 1 only on average.
        useful = squared(sums.mean("cross")) / sums.mean("input")
        sinr = safe_divide(useful, (sums.mean("output") - useful).clamp_min(0))
        return jackknife(sinr.log1p() * (Links(tile.net).of_served(tile.powers["tau"]) > 0), tile.net, errors)

    return Statistic(measure, result)
