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
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, squared
from mmimo_torch.efficiency.ageing import over_time
from mmimo_torch.efficiency.lsfd import LSFD, lsfd_bound, measured_weights, sums_of_drop, warn_of_fitted_weights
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
from mmimo_torch.link.block_loop import Blocks, Statistic, Tile, over_blocks
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import check_combiners, is_distributed, refuse_centralised
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.network.links import Links, Stations, check_power, check_powers
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, require_still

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
    _check_lsfd(lsfd, bound, net)
    source, tau = samples(vectors, channel, links, tau)
    groups = _affordable(jackknife_groups(len(channel), standard_errors, channel, links), [lsfd], net)
    blocks = Blocks(len(channel), groups=groups)
    if bound == "uatf":
        warn_of_few_blocks(len(channel))
    if lsfd in ("optimal", "partial"):
        warn_of_fitted_weights(len(channel), net)
    (found,) = over_blocks(source, [_bound(bound, lsfd, 0, standard_errors, net)], blocks, net, [tau], stations)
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
        found = [self.lsfd or ("optimal" if is_distributed(layer) else None) for layer in self._layers]
        for decoding in found:
            _check_lsfd(decoding, self.bound)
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

    def _average(self, net: Network, pilot_power: Power, payload_power: Power, errors: bool) -> list[Tensor]:
        powers = check_powers(net, pilot_power, payload_power)
        self._check_samples(net, self.num_blocks)
        check_combiners(self._layers, net)
        _check_lsfd(self.lsfd, self.bound, net)
        groups = jackknife_groups(self.num_blocks, errors, self.channel, Links(net))
        decoding = self._decoding()
        blocks = self._blocks(_affordable(groups, decoding, net))
        if self.bound == "uatf":
            self._warn_of_few_blocks()
        with memory_bound(self.memory_gb), naming_precision(self, net):
            return over_time(net, lambda instant: self._at_instant(instant, powers, blocks, errors))

    def _at_instant(self, net: Network, powers: Sequence[Tensor], blocks: Blocks, errors: bool) -> list[Tensor]:
        decoding = self._decoding()
        if self._ideal:
            if {"optimal", "partial"} & set(decoding) and self._first("weights"):
                warn_of_fitted_weights(self.num_blocks, net)
            source = antennas(net, self, self._layers, apart=all(decoding) and self.bound == "uatf")
            statistics = [_bound(self.bound, lsfd, n, errors, net) for n, lsfd in enumerate(decoding)]
            return self._stacked(over_blocks(source, statistics, blocks, net, powers))
        source, statistics, given = antennas(net, self, self._layers), [], list(powers)
        for n, lsfd in enumerate(decoding):
            if lsfd == "optimal":  # From other blocks, since weights fitted to these would flatter them.
                others = Blocks(blocks.total, derive_seed(blocks.seed, "weights"), common=blocks.common)
                given += over_blocks(source, [measured_weights(n)], others, net, powers)[0]
            statistics.append(_behind_hardware(n, len(given) - 1 if lsfd == "optimal" else None, errors))
        return self._stacked(over_blocks(source, statistics, blocks, net, given))


def _check_lsfd(lsfd: str | None, bound: str, net: Network | None = None) -> None:
    if lsfd is None:
        return
    if checks.check_choice("lsfd", lsfd, LSFD) != "none" and bound == "genie":
        raise ValueError(
            f'lsfd="{lsfd}" belongs to the use-and-then-forget bound. With the genie bound, set it to "none".'
        )
    if net is not None and not is_cell_free(net):
        raise ValueError("lsfd weighs the base stations that serve a user, and in cells there is one. Leave it out.")


def _affordable(groups: int, decoding: Sequence[str | None], net: Network) -> int:
    """Each group keeps means of its own, and those of large-scale fading decoding are many."""
    return min(groups, max(8, how_many(sums_of_drop(net), net.gains))) if any(decoding) else groups


def _bound(bound: str, lsfd: str | None, number: int, errors: bool, net: Network) -> Statistic:
    """For the combiner of this number. τ is the last of the powers."""
    if lsfd and bound == "uatf":
        return lsfd_bound(lsfd, number, errors, net)

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        tau, (own, leaks, norm, scale) = block.powers[-1], responses(block, number)
        rest = (leaks * tau.flatten(-2).unsqueeze(-2).unsqueeze(-2)).sum(-1) + norm
        if bound == "genie":
            return {"rate": safe_divide(block.links.of_served(tau) * squared(own), rest).log1p()}
        return {"own": own * scale, "rest": rest * scale.square()}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        if bound == "genie":
            return jackknife(sums.mean("rate"), tile.net, errors)
        tau = Links(tile.net, tile.stations).of_served(tile.powers[-1])
        sinr = safe_divide(tau * squared(sums.mean("own")), tau * sums.variance("own") + sums.mean("rest"))
        return jackknife(sinr.log1p(), tile.net, errors)

    return Statistic(measure, result, varying=["own"])


def _behind_hardware(number: int, weights: int | None, errors: bool) -> Statistic:
    """The powers are p and τ, and at the position `weights` those of the base stations."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        assert block.payload is not None
        (symbols, signal), service, vectors = block.payload, block.links.service, block.vectors[number]
        vectors, scale = service.without_scale(
            vectors if weights is None else vectors * block.powers[weights].unsqueeze(-2)
        )
        z = service.combined(vectors, signal).to(torch.complex128) * scale.double().unsqueeze(-1)
        x = block.links.of_served(symbols, -3).to(torch.complex128).expand_as(z)
        return {"cross": (z * x.conj()).mean(-1), "output": squared(z).mean(-1), "input": squared(x).mean(-1)}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        # Over the symbols' own power, which is 1 only on average.
        useful = squared(sums.mean("cross")) / sums.mean("input")
        sinr = safe_divide(useful, (sums.mean("output") - useful).clamp_min(0))
        return jackknife(sinr.log1p() * (Links(tile.net).of_served(tile.powers[1]) > 0), tile.net, errors)

    return Statistic(measure, result)
