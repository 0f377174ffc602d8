"""Fading, pilots and estimation: how a base station comes by its estimate in a simulated block."""

from torch import Tensor, nn

from mmimo_torch.base.shapes import Channel
from mmimo_torch.link.channel import ChannelModel, RayleighChannel, RicianChannel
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

    def _estimate(self, channel: Channel, net: Network, p: Tensor, seed: int, stations: Stations) -> ChannelEstimate:
        estimate = self.estimator(self.pilots(channel, net, p, seed=seed), net, p, stations=stations)
        if not isinstance(estimate, ChannelEstimate):
            raise TypeError(
                f"The estimator must return a ChannelEstimate, got {type(estimate).__name__}. "
                "Wrap your tensor with ChannelEstimate.from_channels."
            )
        if estimate.stations != (wanted := Links(net, stations).numbers):
            raise ValueError(f"The estimate is for stations {estimate.stations}, not {wanted}. Pass `stations` on.")
        return estimate

    def _is_ours(self) -> bool:
        channel = isinstance(self.channel, Tensor) or type(self.channel) in (RayleighChannel, RicianChannel)
        return channel and type(self.estimator) in (MMSEEstimator, LeastSquaresEstimator)
