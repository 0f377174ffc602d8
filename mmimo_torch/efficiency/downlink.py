"""The downlink SE by the hardening bound. With reciprocity each combiner g is a precoder w.

    SINR_u = ρ_u·|E w_uᴴh_u|² / (Σ_v ρ_v·E|w_vᴴh_u|² − ρ_u·|E w_uᴴh_u|² + σ²)

Here h_u is user u's channel to the base station of v. "block" takes w = g/‖g‖, and "mean" takes w = g/√E‖g‖².
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import needs_gradient, recomputed
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import column_powers, rescaled
from mmimo_torch.base.random import as_integer
from mmimo_torch.base.shapes import Channel, PerUser, Power, Seed, Vectors
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared, take, work_size
from mmimo_torch.efficiency.blocks import EstimateSampler, each_drop
from mmimo_torch.efficiency.coupling import Coupling, closed_form, on_channels
from mmimo_torch.efficiency.deterministic import to_bits
from mmimo_torch.efficiency.moments import Moments, block_groups, jackknife, moments_of, responses
from mmimo_torch.efficiency.sampling_layer import SampledEstimate
from mmimo_torch.efficiency.simulated import SimulatedSE, num_groups, sample_moments, shaped, stacked
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import AnyCombiner, Combiner, plain
from mmimo_torch.link.estimation.estimators import Estimator
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import pilot_variances
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.powers import check_power, check_powers

NORMALIZATIONS = ("block", "mean")


@guarded
def downlink_se(
    vectors: Vectors,
    channel: Channel,
    net: Network,
    downlink_power: Power,
    normalization: str = "block",
    *,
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
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    rho = check_power("downlink_power", downlink_power, net)
    moments = sample_moments(vectors, channel, Links(net), rho, _measure(normalization), standard_errors)
    nats = partial(_nats, rho)
    return jackknife(nats, moments, net) if standard_errors else to_bits(nats(moments).squeeze(0), net)


@guarded
def duality_powers(vectors: Vectors, channel: Channel, net: Network, payload_power: Power) -> PerUser:
    """The ρ [..., L, K] at which `downlink_se(..., "mean")` equals `empirical_se` at τ. Then Σρ = Στ.

    Takes g [N, ..., L, M, K], the channel [N, ..., L, L, K, M] and τ [..., L, K].
    """
    tau = check_power("payload_power", payload_power, net)
    moments = sample_moments(vectors, channel, Links(net), tau, _measure("mean"), False)
    return Coupling.of(moments).dual(tau).squeeze(0).to(net.dtype)


class DownlinkSE(SimulatedSE):
    """The downlink SE by `downlink_se`, with precoders from the uplink's combiners at the powers p and τ.

    With our own parts under i.i.d. fading the cost does not grow with M, and MF and M-ZF are closed forms that draw
    nothing. The other arguments are those of `EmpiricalSE`.

    Args:
        precoder: a combiner's name, or any layer or function from (estimate, payload_power) to vectors. A list adds a
            first axis to the result, and shares the simulation.
        normalization: "block" or "mean", as for `downlink_se`.
    """

    def __init__(
        self,
        precoder: str | AnyCombiner | Sequence[str] = "m-mmse",
        num_blocks: int | None = None,
        seed: Seed = 0,
        *,
        normalization: str = "block",
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
    ) -> None:
        super().__init__(precoder, estimator, channel, pilot_book, num_blocks, seed)
        self.normalization = checks.check_choice("normalization", normalization, NORMALIZATIONS)
        self._in_model = estimator is None and channel is None

    def extra_repr(self) -> str:
        return f"normalization={self.normalization!r}, num_blocks={self.num_blocks}"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> PerUser:
        """Takes p, τ and ρ [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        p, tau, rho = _checked(net, pilot_power, payload_power, downlink_power)
        drops = [_nats(one, moments).squeeze(0) for one, moments in self._drops(net, p, tau, rho, False)]
        return to_bits(shaped(drops, rho.shape, rho, self.combiner), net)

    @guarded
    def estimate(
        self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power
    ) -> SampledEstimate:
        """The same SE, with its standard errors. Here the cells are not independent."""
        p, tau, rho = _checked(net, pilot_power, payload_power, downlink_power)
        drops = [jackknife(partial(_nats, one), moments, net) for one, moments in self._drops(net, p, tau, rho, True)]
        return stacked(drops, rho, self.combiner)

    @guarded
    def duality_powers(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """The ρ that gives each user the use-and-then-forget SINR which this layer's vectors give it in the uplink."""
        p, tau = check_powers(net, pilot_power, payload_power)
        drops = [Coupling.of(moments).dual(one).squeeze(0) for one, moments in self._drops(net, p, tau, tau, False)]
        return shaped(drops, p.shape, p, self.combiner).to(net.dtype)

    def _drops(
        self, net: Network, p: Tensor, tau: Tensor, rho: Tensor, grouped: bool
    ) -> Iterator[tuple[Tensor, Moments]]:
        if (
            self._in_model
            and all(map(plain, self._layers))
            and fading_of(net).isotropic
            and self.pilots.pilot_book.is_orthogonal(net)
        ):
            seed = as_integer(self.seed)
            moments: Iterator[Moments] = (
                self._without_antennas(drop, a, b, seed, grouped) for _, drop, a, b in each_drop(net, p, tau)
            )
        else:
            moments = self._simulate(net, p, tau, _measure(self.normalization), grouped)
        return zip(rho.reshape(-1, *rho.shape[-2:]), moments, strict=True)

    def _without_antennas(self, net: Network, p: Tensor, tau: Tensor, seed: int, grouped: bool) -> Moments:
        links, total, unit_norm = Links(net), self.num_blocks, self.normalization == "block"
        sampler = EstimateSampler(links, p, tau, self.pilots.pilot_book, seed, in_span=True)
        at_once, groups = max(1, work_size(p) // sampler.block_size), num_groups(total, grouped)
        forget = needs_gradient(p, tau, net.gains) and total * sampler.block_size > 2**22

        def chunk(layer: Combiner, start: int) -> Moments:
            estimate, y = sampler(start, count := min(at_once, total - start))
            vectors = layer.solve(y)
            vectors = (rescaled(vectors) if unit_norm else vectors.to(torch.complex128)) * (
                layer.scale(estimate, y) > 0
            ).unsqueeze(-2)
            response, norm = vectors.mH @ y.directions.to(vectors.dtype), column_powers(vectors)
            if unit_norm:
                response, norm = safe_divide(response, safe_sqrt(norm).unsqueeze(-1)), (norm > 0).double()
            own = take(response, y.loads.index.unsqueeze(-1)).squeeze(-1)
            own, leaks, norm = (x.unsqueeze(1) for x in (own, squared(response), norm))
            return moments_of(own, leaks, norm, block_groups(start, count, total, groups, p))

        def one(layer: Any) -> Moments:
            layer.check(net)
            if layer.zero_forcing and layer.suppresses in ("all", "none"):
                exact = closed_form(links, p, layer.suppresses == "all", unit_norm)
                return Moments(*(part.expand(groups, *part.shape[1:]) for part in exact))._replace(shift=exact.shift)
            # The first chunk makes the loads that all share, so it must not be run again.
            chunks = (recomputed(chunk, layer, start, when=forget and start > 0) for start in range(0, total, at_once))
            return on_channels(reduce(Moments.plus, chunks), links, pilot_variances(links, p))

        return Moments(*(torch.cat(field, dim=1) for field in zip(*map(one, self._layers), strict=True)))


def coupling_of(layer: DownlinkSE, net: Network, p: Tensor, tau: Tensor) -> Coupling:
    """Of one drop, for a search that tries many ρ on the same precoders."""
    ((_, moments),) = layer._drops(net, p, tau, tau, False)
    return Coupling(*(part[0, 0] for part in Coupling.of(moments)))


def _checked(net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> Sequence[Tensor]:
    p, tau = check_powers(net, pilot_power, payload_power)
    rho = check_power("downlink_power", downlink_power, net)
    checks.broadcast_batch(uplink_powers=p.shape[:-2], downlink_power=rho.shape[:-2])
    return torch.broadcast_tensors(p, tau, rho)


def _measure(normalization: str) -> Callable[..., Moments]:
    checks.check_choice("normalization", normalization, NORMALIZATIONS)

    def measure(vectors: Vectors, channel: Channel, links: Links, groups: Tensor, **_: Any) -> Moments:
        if normalization == "block":
            vectors = rescaled(vectors)
            vectors = safe_divide(vectors, safe_sqrt(column_powers(vectors)).unsqueeze(-2))
        own, leaks, norm = responses(vectors, channel, links)
        return moments_of(own, leaks, norm.expand_as(own), groups)

    return measure


def _nats(rho: Tensor, moments: Moments) -> Tensor:
    return Coupling.of(moments).nats(rho)
