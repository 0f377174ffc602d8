"""Channel estimators: from the received pilots to a `ChannelEstimate`."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import mix
from mmimo_torch.base.shapes import Power, Samples
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared
from mmimo_torch.link.estimation.correlated_mmse import CorrelatedMMSE
from mmimo_torch.link.estimation.estimate import ChannelEstimate
from mmimo_torch.link.estimation.iid_mmse import OrthogonalMMSE, SequenceMMSE
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network
from mmimo_torch.network.powers import check_power
from mmimo_torch.network.views import require_iid

Estimator: TypeAlias = Callable[..., ChannelEstimate]


def mmse_statistics(
    links: Links, pilot_power: Tensor, book: PilotBook
) -> OrthogonalMMSE | SequenceMMSE | CorrelatedMMSE:
    """Each can `whiten` the pilot signal and `estimate` from that. It is then CN(0, I), so it can also be drawn."""
    if book.is_orthogonal(links.net):
        return (OrthogonalMMSE if links.fading.isotropic else CorrelatedMMSE)(links, pilot_power, book)
    require_iid(links.net, "MMSE estimation from trained or non-orthogonal pilots", "a fixed orthogonal book [B, B]")
    return SequenceMMSE(links, pilot_power, book)


class _PilotEstimator(nn.Module):
    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = PilotBook(pilot_book)

    @guarded
    def forward(
        self, pilot_signal: Samples, net: Network, pilot_power: Power, *, stations: Stations = None
    ) -> ChannelEstimate:
        """Takes samples [..., J, M, B] from the base stations listed in `stations`; all L by default."""
        power = check_power("pilot_power", pilot_power, net)
        links = Links(net, stations)
        tail = (links.num_stations, net.num_antennas, net.num_pilots)
        checks.check_tensor("pilot_signal", pilot_signal, tail, net.dtype.to_complex(), net.device)
        checks.broadcast_batch(pilot_signal=pilot_signal.shape[:-3], network_and_power=power.shape[:-2])
        checks.check_finite("pilot_signal", pilot_signal)
        return self._estimate(pilot_signal, links, power)

    def _estimate(self, signal: Samples, links: Links, power: Tensor) -> ChannelEstimate:
        raise NotImplementedError

    def _mmse(self, signal: Samples, links: Links, power: Tensor) -> ChannelEstimate:
        statistics = mmse_statistics(links, power, self.pilot_book)
        return statistics.estimate(statistics.whiten(signal))


class MMSEEstimator(_PilotEstimator):
    """ĥ = √p·R·Q_b·Y·v_b*, with Q_b = (B·Σ_{users on b} p·R + σ²I)⁻¹ and R including the gain.

    Under i.i.d. fading this is the paper's (4), and users on one pilot get parallel estimates. There the pilots need
    not be orthogonal.

    Args:
        pilot_book: as for `PilotSignal`.
    """

    def _estimate(self, signal: Samples, links: Links, power: Tensor) -> ChannelEstimate:
        return self._mmse(signal, links, power)


class LeastSquaresEstimator(_PilotEstimator):
    """ĥ = Y·v*/(B·√p), which uses no statistics. A user without pilot power gets ĥ = 0.

    Combiners get ĥ and its true error covariance. That error is correlated with ĥ, so `sinr` and `Equalizer` take the
    gain and the noise of the resulting g from the MMSE estimate of the same pilots. They are then the true ones.

    Args:
        pilot_book: as for `PilotSignal`.
    """

    def _estimate(self, signal: Samples, links: Links, power: Tensor) -> ChannelEstimate:
        net, size = links.net, links.net.num_pilots
        sequences, p = self.pilot_book.sequences(net).flatten(-3, -2), power.flatten(-2).unsqueeze(-2)
        channels = torch.einsum("...jmt,...ut->...jum", signal, safe_divide(sequences.conj(), size * safe_sqrt(p.mT)))

        # The error is the other users' channels, by their share of this sequence, and noise. Or the whole channel.
        own = torch.eye(p.shape[-1], dtype=torch.bool, device=net.device)
        shares = torch.where(p.mT > 0, safe_divide(squared(sequences @ sequences.mH / size) * p, p.mT) * ~own, own)
        noise = safe_divide(torch.full_like(p, net.noise_power / size), p)
        users = net.pilots.shape[-2:]
        error: dict[str, Tensor] = {"error_variance": (links.gains @ shares.mT + noise).unflatten(-1, users)}
        if not links.fading.isotropic:
            covariance = mix(shares.unsqueeze(-3) * links.gains.unsqueeze(-2), links.correlation())
            error = {"error_covariance": add_to_diagonal(covariance, noise.unsqueeze(-1)).unflatten(-3, users)}
        estimate = ChannelEstimate.from_channels(channels.unflatten(-2, users), net, **error, stations=links.stations)
        if links.fading.isotropic or self.pilot_book.is_orthogonal(net):
            estimate._posterior = partial(self._mmse, signal, links, power)
        return estimate
