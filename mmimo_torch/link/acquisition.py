"""Fading, pilots and estimation: how a base station comes by its estimate in a simulated block."""

from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base.shapes import Channel
from mmimo_torch.link.agreement import doubt_estimate, doubt_gains, doubt_pilot_books, doubt_shared_samples
from mmimo_torch.link.channel import ChannelModel, RayleighChannel, RicianChannel, check_samples
from mmimo_torch.link.estimation.estimate import ChannelEstimate
from mmimo_torch.link.estimation.estimators import Estimator, LeastSquaresEstimator, MMSEEstimator
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.signals import PilotSignal
from mmimo_torch.network.network import Network


class Acquisition(nn.Module):
    """The parts that every simulation shares. Each may be the user's own."""

    def __init__(self, estimator: Estimator | None, channel: ChannelModel | None, pilot_book: str | Tensor) -> None:
        super().__init__()
        for name, part in {"estimator": estimator, "channel": None if isinstance(channel, Tensor) else channel}.items():
            if part is not None and (not callable(part) or isinstance(part, type)):
                raise TypeError(f"{name} must be a layer or a function, got {part!r}.")
        self.channel = RayleighChannel() if channel is None else channel
        self.pilots = PilotSignal(pilot_book)
        self.estimator = MMSEEstimator(pilot_book) if estimator is None else estimator
        doubt_pilot_books(self.pilots.pilot_book, estimator)
        self._looked: set[str] = set()

    def _first(self, look: str) -> bool:
        """True once for each look at whether the parts agree."""
        first = look not in self._looked
        self._looked.add(look)
        return first

    def _check_samples(self, net: Network, num_blocks: int) -> None:
        if isinstance(self.channel, Tensor):
            check_samples(self.channel, net, num_blocks)
            if net.batch_shape.numel() > 1 and self._first("shared samples"):
                doubt_shared_samples(self.channel, net)

    def _estimate(self, channel: Channel, net: Network, p: Tensor, seed: int, stations: Stations) -> ChannelEstimate:
        estimate = self.estimator(self.pilots(channel, net, p, seed=seed), net, p, stations=stations)
        if not isinstance(estimate, ChannelEstimate):
            raise TypeError(
                f"The estimator must return a ChannelEstimate, got {type(estimate).__name__}. "
                "Wrap your tensor with ChannelEstimate.from_channels."
            )
        if estimate.stations != (wanted := Links(net, stations).numbers):
            raise ValueError(f"The estimate is for stations {estimate.stations}, not {wanted}. Pass `stations` on.")
        if type(self.channel) is not RayleighChannel and self._first("gains"):
            doubt_gains(channel, Links(net, stations))
        if not self._has_our_estimator() and not _is_learning(self.estimator) and self._first("estimate"):
            doubt_estimate(estimate, channel, Links(net, stations))
        return estimate

    def _is_ours(self) -> bool:
        channel = isinstance(self.channel, Tensor) or type(self.channel) in (RayleighChannel, RicianChannel)
        return channel and self._has_our_estimator()

    def _has_our_estimator(self) -> bool:
        return type(self.estimator) in (MMSEEstimator, LeastSquaresEstimator)


def _is_learning(part: Any) -> bool:
    trained = isinstance(part, nn.Module) and part.training and any(w.requires_grad for w in part.parameters())
    return trained and torch.is_grad_enabled()
