"""Pilot-contaminated MMSE channel estimation."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch import _checks as checks
from mmimo_torch._linalg import columns, diagonal
from mmimo_torch._numerics import as_matrix, eager, group_sum, safe_divide, safe_sqrt
from mmimo_torch._types import Channel, PerLink, Power, Samples, Vectors
from mmimo_torch.link.channel import check_channel
from mmimo_torch.link.covariance import Covariances
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.link.statistics import Knowledge, Stations, View, pilot_knowledge
from mmimo_torch.network.network import Network, check_network, check_power


class ChannelEstimate:
    """What J base stations know of all channels in a block. `MMSEEstimator` and `perfect` make one.

    It holds only the distinct directions: B of them under i.i.d. fading. The properties expand them on request.
    """

    def __init__(
        self,
        view: View,
        knowledge: Knowledge,
        directions: Tensor,
        despread: Tensor | None = None,
        covariances: Covariances | None = None,
    ) -> None:
        self._view = view
        self._knowledge = knowledge
        self._directions = directions  # [..., J, M, D]
        self._despread = despread  # [..., J, M, B], where the directions are not the pilots' own
        self._covariances = covariances

    @classmethod
    @eager
    def perfect(cls, channel: Channel, net: Network, *, stations: Stations = None) -> "ChannelEstimate":
        """Takes a channel [..., J, L, K, M] as known without error."""
        check_network(net)
        view = View(net, stations)
        check_channel(channel, net, view.num_stations)
        directions = safe_divide(channel.flatten(-3, -2), safe_sqrt(view.gains).unsqueeze(-1)).mT
        ones = torch.ones_like(view.gains)
        return cls(view, one_direction_each(ones, torch.zeros_like(ones)), directions)

    @property
    def network(self) -> Network:
        return self._view.net

    @property
    @eager
    def channels(self) -> Channel:
        """ĥ_jlk for every link, [..., J, L, K, M]."""
        along = columns(self._directions, self._knowledge.direction).mT
        return (along * self._amplitudes().unsqueeze(-1)).unflatten(-2, self._users)

    @property
    @eager
    def served_channels(self) -> Vectors:
        """ĥ_jjk, [..., J, M, K]."""
        along = columns(self._directions, self._view.own(self._knowledge.direction))
        return along * self._view.own(self._amplitudes()).unsqueeze(-2)

    @property
    def error_variance(self) -> PerLink:
        """The variance of h − ĥ per antenna, [..., J, L, K]."""
        if self._covariances is not None:
            return diagonal(self.error_covariance).real.mean(-1)
        return (self._view.gains * self._knowledge.unknown).unflatten(-1, self._users)

    @property
    @eager
    def error_covariance(self) -> Tensor:
        """C_jlk, [..., J, L, K, M, M]."""
        size = self.network.num_antennas
        checks.check_size("The error covariance", (*self._knowledge.unknown.shape, size, size))
        if self._covariances is None:
            identity = torch.eye(size, dtype=self._directions.dtype, device=self._directions.device)
            return as_matrix(self.error_variance) * identity
        return (as_matrix(self._view.gains) * self._covariances.errors()).unflatten(-3, self._users)

    @property
    def _users(self) -> tuple[int, int]:
        return self.network.num_cells, self.network.users_per_cell

    def _amplitudes(self) -> Tensor:
        return safe_sqrt(self._view.gains) * safe_sqrt(self._knowledge.known)


class MMSEEstimator(nn.Module):
    """ĥ = √p·R·Q_b·Y·v_b*, with Q_b = (B·Σ_{users on b} p·R + σ²I)⁻¹ and R including the gain.

    Under i.i.d. fading this is the paper's (4), and users on one pilot get parallel estimates.

    Args:
        pilot_book: "dft" for v_b[t] = exp(−2πi·b·t/B), "identity", or a matrix V [B, B] with VᴴV = B·I.
    """

    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = PilotBook(pilot_book)

    @eager
    def forward(
        self, pilot_signal: Samples, net: Network, pilot_power: Power, *, stations: Stations = None
    ) -> ChannelEstimate:
        """Takes samples [..., J, M, B] from the base stations listed in `stations`; all L by default."""
        power = check_power("pilot_power", pilot_power, net)
        view = View(net, stations)
        tail = (view.num_stations, net.num_antennas, net.num_pilots)
        checks.check_tensor("pilot_signal", pilot_signal, tail, net.dtype.to_complex(), net.device)
        checks.broadcast_batch(pilot_signal=pilot_signal.shape[:-3], network_and_power=power.shape[:-2])
        checks.check_finite("pilot_signal", pilot_signal)

        despread = pilot_signal @ (self.pilot_book(net).conj() / math.sqrt(net.num_pilots * net.noise_power))
        if net.correlation is not None:
            covariances = Covariances(view, power)
            return correlated_estimate(covariances, power, covariances.whiten(despread), despread)
        received = 1 + group_sum(view.snr(power * net.num_pilots), view.pilots, net.num_pilots)
        return ChannelEstimate(view, pilot_knowledge(view, power), despread * received.rsqrt().unsqueeze(-2))


def correlated_estimate(
    covariances: Covariances, pilot_power: Tensor, white: Tensor, despread: Tensor | None
) -> ChannelEstimate:
    """The estimate from the whitened pilot signal. Only M-ZF needs the `despread` one."""
    scalars = pilot_knowledge(covariances.view, pilot_power)
    knowledge = one_direction_each(scalars.known, scalars.unknown)
    return ChannelEstimate(covariances.view, knowledge, covariances.directions(white), despread, covariances)


def one_direction_each(known: Tensor, unknown: Tensor) -> Knowledge:
    num_users = known.shape[-1]
    return Knowledge(known, unknown, torch.arange(num_users, device=known.device).unsqueeze(0), num_users)
