"""The SE on the true channels, which holds for any estimator, combiner and channel."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Channel, PerUser, Power, Seed, Vectors
from mmimo_torch.base.tensors import safe_divide, squared
from mmimo_torch.efficiency.deterministic import to_bits
from mmimo_torch.efficiency.moments import Moments, jackknife, moments_of, responses
from mmimo_torch.efficiency.sampling_layer import SampledEstimate
from mmimo_torch.efficiency.simulated import SimulatedSE, sample_moments, shaped, stacked
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import AnyCombiner
from mmimo_torch.link.estimation.estimators import Estimator
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.network.network import Network
from mmimo_torch.network.powers import check_power, check_powers

BOUNDS = ("uatf", "genie")


@guarded
def empirical_se(
    vectors: Vectors,
    channel: Channel,
    net: Network,
    payload_power: Power,
    bound: str = "uatf",
    *,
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
        stations: the J base stations that listen; all L by default.
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    tau, links = check_power("payload_power", payload_power, net), Links(net, stations)
    checks.check_choice("bound", bound, BOUNDS)
    moments = sample_moments(vectors, channel, links, tau, partial(_uplink_moments, tau=tau), standard_errors)
    nats = partial(_nats, bound, links.select(tau, -2))
    return jackknife(nats, moments, net) if standard_errors else to_bits(nats(moments).squeeze(0), net)


class EmpiricalSE(SimulatedSE):
    """The uplink SE on the true channels, by `empirical_se`. No estimator, combiner or channel can fool it.

    It works in chunks, so memory does not grow with the blocks. The parts see one drop and some stations at a time.

    Args:
        combiner: a name, or any layer or function from (estimate, payload_power) to vectors. A list adds a first
            axis to the result, and shares the simulation.
        estimator: from (pilot_signal, net, p, *, stations) to a `ChannelEstimate`. `MMSEEstimator` by default.
        channel: from (net, num_blocks, *, seed, stations) to [num_blocks, J, L, K, M], or a tensor of samples
            [N, ..., L, L, K, M]. `RayleighChannel` by default.
        pilot_book: what the users send, as for `PilotSignal`. Only the default estimator is told.
        bound: "uatf" or "genie". From few blocks the first is a little high, by about 1/num_blocks in the SINR.
        num_blocks: for each drop; 400 by default, or all the samples.
        seed: an integer gives the same draws on each call, a `torch.Generator` new ones.
    """

    def __init__(
        self,
        combiner: str | AnyCombiner | Sequence[str] = "m-mmse",
        *,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        bound: str = "uatf",
        num_blocks: int | None = None,
        seed: Seed = 0,
    ) -> None:
        super().__init__(combiner, estimator, channel, pilot_book, num_blocks, seed)
        self.bound = checks.check_choice("bound", bound, BOUNDS)

    def extra_repr(self) -> str:
        return f"bound={self.bound!r}, num_blocks={self.num_blocks}"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        p, tau = check_powers(net, pilot_power, payload_power)
        drops = [rate(moments).squeeze(0) for rate, moments in self._drops(net, p, tau, grouped=False)]
        return to_bits(shaped(drops, p.shape, p, self.combiner), net)

    @guarded
    def estimate(self, net: Network, pilot_power: Power, payload_power: Power) -> SampledEstimate:
        """The same SE, with its standard errors."""
        p, tau = check_powers(net, pilot_power, payload_power)
        return stacked([jackknife(*drop, net) for drop in self._drops(net, p, tau, grouped=True)], p, self.combiner)

    def _drops(self, net: Network, p: Tensor, tau: Tensor, grouped: bool) -> Iterator[tuple[Any, Moments]]:
        rates = (partial(_nats, self.bound, one) for one in tau.reshape(-1, *tau.shape[-2:]))
        return zip(rates, self._simulate(net, p, tau, _uplink_moments, grouped), strict=True)


def _uplink_moments(vectors: Vectors, channel: Channel, links: Links, groups: Tensor, tau: Tensor) -> Moments:
    own, leaks, norm = responses(vectors, channel, links)
    interference = (leaks * tau.flatten(-2).unsqueeze(-2).unsqueeze(-2)).sum(-1)
    rate = safe_divide(links.select(tau, -2) * squared(own), interference + norm).log1p()
    own, norm = own.expand_as(rate), norm.expand_as(rate)
    return moments_of(own, interference.unsqueeze(-1), norm, groups, rate)


def _nats(bound: str, tau: Tensor, moments: Moments) -> Tensor:
    if bound == "genie":
        return moments.rate / moments.blocks
    rest = tau * moments.variance() + (moments.leaks.squeeze(-1) + moments.norm) / moments.blocks
    return safe_divide(tau * moments.gain(), rest).log1p()
