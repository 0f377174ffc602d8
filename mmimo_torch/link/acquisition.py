"""Fading, hardware, pilots and estimation: how a base station comes by its signals in a simulated block."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import RandomStream, derive_seed
from mmimo_torch.base.shapes import Channel, Samples, Seed, common_shape
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, scaled
from mmimo_torch.link.agreement import (
    warn_of_pilot_books,
    warn_of_shared_samples,
    warn_of_wrong_error,
    warn_of_wrong_gains,
)
from mmimo_torch.link.channel import (
    ChannelModel,
    RayleighChannel,
    RicianChannel,
    check_samples,
    draw_from_law,
    of_one_element,
)
from mmimo_torch.link.estimation import ChannelEstimate, Estimator, MMSEEstimator, PilotEstimator, aged, on_network
from mmimo_torch.link.hardware import Bussgang, Distortion, Quantizer, linear_gain, through
from mmimo_torch.link.least_squares import LeastSquaresEstimator
from mmimo_torch.link.signals import PilotSignal, propagate, propagate_payload
from mmimo_torch.network.links import Links, Stations
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_the_pilots

Hardware: TypeAlias = Callable[[Tensor], Tensor] | None


class Heard(NamedTuple):
    """A signal behind the hardware, and the network to take it as coming from."""

    signal: Samples
    net: Network
    user_gains: Tensor | None  # [..., L, K, 1], of a transmitter of the user's, where perfect CSI needs them

    def through(self, channel: Channel) -> Channel:
        """The channel from before the transmitters."""
        return channel if self.user_gains is None else channel * self.user_gains.unsqueeze(-4)


class _OwnLaw(RayleighChannel):
    """The default channel: `RayleighChannel`, with the mean of a network that has one."""

    @guarded
    def forward(self, net: Network, num_blocks: int | None = None, *, seed: Seed, stations: Stations = None) -> Channel:
        return draw_from_law(net, num_blocks, seed=seed, stations=stations)


class Acquisition(nn.Module):
    """The parts that every simulation shares. Each may be the user's own."""

    perfect_csi = False

    @property
    def _elements(self) -> tuple[int, ...]:
        """The axes that a channel has after its antennas."""
        return ()

    def __init__(
        self,
        estimator: Estimator | None,
        channel: ChannelModel | None,
        pilot_book: str | Tensor,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        perfect_csi: bool = False,
    ) -> None:
        super().__init__()
        if perfect_csi and estimator is not None:
            raise ValueError("With perfect_csi the estimator would not be used. Leave one out.")
        self.perfect_csi = bool(perfect_csi)
        parts = {"estimator": estimator, "transmitter": transmitter, "front_end": front_end}
        for name, part in (parts | {"channel": None if isinstance(channel, Tensor) else channel}).items():
            if part is not None and (not callable(part) or isinstance(part, type)):
                raise TypeError(f"{name} must be a layer or a function, got {part!r}.")
        self.channel = _OwnLaw() if channel is None else channel
        self.pilots = PilotSignal(pilot_book)
        self.estimator = MMSEEstimator(pilot_book) if estimator is None else estimator
        self.transmitter, self.front_end = transmitter, front_end
        warn_of_pilot_books(self.pilots.pilot_book, estimator)
        self._looked: set[str] = set()

    def _first(self, look: str) -> bool:
        """True once for each look at whether the parts agree."""
        first = look not in self._looked
        self._looked.add(look)
        return first

    def _check_samples(self, net: Network, num_blocks: int) -> None:
        if isinstance(self.channel, Tensor):
            check_samples(samples := of_one_element(self.channel, self._elements), net, num_blocks)
            if net.batch_shape.numel() > 1 and self._first("shared samples"):
                warn_of_shared_samples(samples, net)

    @property
    def _ideal(self) -> bool:
        return self.transmitter is None and self.front_end is None

    @property
    def _bussgang(self) -> Bussgang | None:
        """Our estimators and their subclasses allow for our hardware. Any other gets the signals as they are."""
        return Bussgang.of(self.transmitter, self.front_end) if isinstance(self.estimator, PilotEstimator) else None

    def _through_hardware(
        self, channel: Channel, sent: Tensor, net: Network, power: Tensor, seed: int, stations: Stations, pilots: bool
    ) -> Heard:
        """For symbols [..., L, K, n]. Perfect CSI includes the gain and the phase of hardware of the user's."""
        name, drops = "pilot" if pilots else "payload", net.batch_shape
        sent = scaled(sent, safe_sqrt(power).unsqueeze(-1))
        clean = sent.expand(*common_shape(channel.shape[:-4], sent.shape[:-3]), *sent.shape[-3:])
        sent = through("transmitter", self.transmitter, clean, type(seed)(derive_seed(seed, name, "sent")), drops)
        if pilots:
            arriving = propagate(channel, sent, net, RandomStream(seed, power, "pilot noise"))
        else:
            arriving = propagate_payload(channel, sent, net, seed, stations)
        signal = through("front_end", self.front_end, arriving, type(seed)(derive_seed(seed, name, "heard")), drops)
        own = self.perfect_csi and not isinstance(self.transmitter, Distortion | None)
        gains = linear_gain(clean, sent) if own else None
        if self.perfect_csi and not isinstance(self.front_end, Quantizer | None):
            signal = safe_divide(signal, linear_gain(arriving, signal))
        if (known := self._bussgang) is None:
            return Heard(signal, net, gains)
        equivalent, factor = known.equivalent(net, power, pilots)
        return Heard(scaled(signal, Links(net, stations).select(factor, -3)), equivalent, gains)

    def _estimate(
        self, channel: Channel, net: Network, p: Tensor, tau: Tensor, seed: int, stations: Stations
    ) -> ChannelEstimate:
        """At the pilots, or aged to the instant that the network stands for."""
        instant, net = net, at_the_pilots(net)
        if self.perfect_csi:
            estimate = ChannelEstimate.perfect(channel, net, stations=stations)
        else:
            estimate = self._from_pilots(channel, net, p, seed, stations)
        if (known := self._bussgang) is not None:
            estimate = on_network(estimate, known.equivalent(net, tau, pilots=False)[0])
        return aged(estimate, instant)

    def _from_pilots(self, channel: Channel, net: Network, p: Tensor, seed: int, stations: Stations) -> ChannelEstimate:
        if self._ideal:
            signal, assumed = self.pilots(channel, net, p, seed=seed), net
        else:
            sequences = self.pilots.pilot_book.sequences(net)
            signal, assumed, _ = self._through_hardware(channel, sequences, net, p, seed, stations, pilots=True)
        estimate = self._checked_estimate(self.estimator(signal, assumed, p, stations=stations), net, stations)
        self._look_at_gains(channel, Links(net, stations))
        if not self._has_our_estimator() and not _is_learning(self.estimator) and self._first("estimate"):
            warn_of_wrong_error(estimate, channel, Links(net, stations))
        return estimate

    def _checked_estimate(self, estimate: Any, net: Network, stations: Stations) -> ChannelEstimate:
        if not isinstance(estimate, ChannelEstimate):
            raise TypeError(
                f"The estimator must return a ChannelEstimate, got {type(estimate).__name__}. "
                "Wrap your tensor with ChannelEstimate.from_channels."
            )
        if estimate.stations != (wanted := Links(net, stations).numbers):
            raise ValueError(f"The estimate is for stations {estimate.stations}, not {wanted}. Pass `stations` on.")
        return estimate

    def _look_at_gains(self, channel: Channel, links: Links) -> None:
        if not self._draws_the_law() and self._first("gains"):
            warn_of_wrong_gains(channel, links)

    def _is_ours(self) -> bool:
        channel = isinstance(self.channel, Tensor) or type(self.channel) in (RayleighChannel, RicianChannel, _OwnLaw)
        hardware = {type(self.transmitter), type(self.front_end)} <= {type(None), Distortion, Quantizer}
        return channel and hardware and self._has_our_estimator()

    def _draws_the_law(self) -> bool:
        own_law = type(self.channel) is RicianChannel and self.channel.line_of_sight is None
        return own_law or type(self.channel) in (RayleighChannel, _OwnLaw)

    def _has_our_estimator(self) -> bool:
        return type(self.estimator) in (MMSEEstimator, LeastSquaresEstimator)


def _is_learning(part: Any) -> bool:
    trained = isinstance(part, nn.Module) and part.training and any(w.requires_grad for w in part.parameters())
    return trained and torch.is_grad_enabled()
