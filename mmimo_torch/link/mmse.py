"""The part of MMSE estimation that does not depend on the fading of a block."""

from typing import Protocol

from torch import Tensor

from mmimo_torch.base.tensors import group_sum
from mmimo_torch.link.correlated import CorrelatedMMSE
from mmimo_torch.link.errors import Errors
from mmimo_torch.link.estimate import ChannelEstimate
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import pilot_variances


class PilotStatistics(Protocol):
    """The whitened pilot signal [..., J, M, B] is CN(0, I) whatever the powers are, so it can also be drawn."""

    def whiten(self, despread: Tensor) -> Tensor:
        """From Y·V*/√(B·σ²)."""

    def estimate(self, white: Tensor) -> ChannelEstimate: ...


def mmse_statistics(links: Links, pilot_power: Tensor) -> PilotStatistics:
    return (OrthogonalMMSE if links.fading.isotropic else CorrelatedMMSE)(links, pilot_power)


class OrthogonalMMSE(Errors):
    """The paper's (7) to (11): under i.i.d. fading, the whitened pilots are the directions of all estimates."""

    def __init__(self, links: Links, pilot_power: Tensor) -> None:
        super().__init__(links, pilot_variances(links, pilot_power))
        self.pilot_power = pilot_power

    def whiten(self, despread: Tensor) -> Tensor:
        size = self.links.net.num_pilots
        received = 1 + group_sum(self.links.snr(self.pilot_power * size), self.links.pilots, size)
        return despread * received.rsqrt().unsqueeze(-2)

    def estimate(self, white: Tensor) -> ChannelEstimate:
        return ChannelEstimate(white, self)
