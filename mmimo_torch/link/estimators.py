"""Channel estimators: from the received pilots to a `ChannelEstimate`."""

import math

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import eager
from mmimo_torch.base.shapes import Power, Samples
from mmimo_torch.link.estimate import ChannelEstimate
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.mmse import mmse_statistics
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network, check_power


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
        links = Links(net, stations)
        tail = (links.num_stations, net.num_antennas, net.num_pilots)
        checks.check_tensor("pilot_signal", pilot_signal, tail, net.dtype.to_complex(), net.device)
        checks.broadcast_batch(pilot_signal=pilot_signal.shape[:-3], network_and_power=power.shape[:-2])
        checks.check_finite("pilot_signal", pilot_signal)

        despread = pilot_signal @ (self.pilot_book(net).conj() / math.sqrt(net.num_pilots * net.noise_power))
        statistics = mmse_statistics(links, power)
        return statistics.estimate(statistics.whiten(despread))
