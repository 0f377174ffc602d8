"""The MMSE estimator, split into what all blocks share and what each block needs."""

from torch import Tensor

from mmimo_torch.base.shapes import Samples
from mmimo_torch.fast.correlated_mmse import CorrelatedMMSE
from mmimo_torch.fast.iid_mmse import OrthogonalMMSE, SequenceMMSE
from mmimo_torch.fast.shifted import ShiftedMMSE
from mmimo_torch.link.estimation import ChannelEstimate, PilotEstimator
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.links import Links
from mmimo_torch.network.views import has_mean


def mmse_statistics(
    links: Links, pilot_power: Tensor, book: PilotBook, ageing: Tensor | None = None
) -> OrthogonalMMSE | SequenceMMSE | CorrelatedMMSE | ShiftedMMSE:
    """Each can `whiten` the pilot signal and `estimate` from that. It is then CN(0, I), so it can also be drawn."""
    if has_mean(links.net) or ageing is not None:
        return ShiftedMMSE(links, pilot_power, book, ageing)
    if book.is_orthogonal(links.net):
        return (OrthogonalMMSE if links.fading.white else CorrelatedMMSE)(links, pilot_power, book)
    return SequenceMMSE(links, pilot_power, book)


def fast_estimate(estimator: PilotEstimator, signal: Samples, links: Links, p: Tensor) -> ChannelEstimate:
    statistics = mmse_statistics(links, p, estimator.pilot_book)
    return statistics.estimate(statistics.whiten(signal))
