"""MMSE estimation under i.i.d. fading: what does not depend on the fading of a block."""

import math

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, cholesky, triangular_inverse
from mmimo_torch.base.products import apply
from mmimo_torch.base.shapes import Samples
from mmimo_torch.base.tensors import group_sum, safe_sqrt, squared
from mmimo_torch.efficiency.received_powers import Variances, pilot_variances
from mmimo_torch.fast.errors import Errors
from mmimo_torch.fast.estimate import DirectionalEstimate
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.links import Links


class OrthogonalMMSE(Errors):
    """The paper's (7) to (11): under i.i.d. fading, the whitened pilots are the directions of all estimates."""

    def __init__(self, links: Links, pilot_power: Tensor, book: PilotBook) -> None:
        super().__init__(links, pilot_variances(links, pilot_power))
        self.pilot_power, self.book = pilot_power, book

    def whiten(self, signal: Samples) -> Tensor:
        size = self.links.net.num_pilots
        received = 1 + group_sum(self.links.snr(self.pilot_power * size), self.links.pilots, size)
        return self.book.despread(signal, self.links.net) * received.rsqrt().unsqueeze(-2)

    def estimate(self, white: Tensor) -> DirectionalEstimate:
        return DirectionalEstimate(white, self)


class SequenceMMSE(Errors):
    """The paper's (4) to (6) for any sequences under i.i.d. fading. The estimates are then not parallel."""

    def __init__(self, links: Links, pilot_power: Tensor, book: PilotBook) -> None:
        # In float64, because (6) cancels at high SNR.
        sequences = book.sequences(links.net).flatten(-3, -2).mT.unsqueeze(-3).to(torch.complex128)
        heard = sequences * safe_sqrt(links.snr(pilot_power).double()).unsqueeze(-2)
        advice = "The SNR is too high for these sequences: check the units of the powers."
        self.root = cholesky(add_to_diagonal(heard @ heard.mH, 1.0), "The pilot covariance", advice)  # (5), over σ²
        filters = torch.linalg.solve_triangular(self.root, heard, upper=False)
        unknown = (1 - squared(filters).sum(-2)).clamp_min(0).to(links.net.dtype)  # (6), over d
        self.filters = filters.conj().to(links.net.dtype.to_complex())
        super().__init__(links, Variances.apart(links.gains, torch.ones_like(unknown), unknown))

    def whiten(self, signal: Samples) -> Tensor:
        whitener = triangular_inverse(self.root) / math.sqrt(self.links.net.noise_power)
        return apply(whitener.to(signal.dtype), signal.mT).mT

    def estimate(self, white: Tensor) -> DirectionalEstimate:
        return DirectionalEstimate(apply(self.filters.mT, white.mT).mT, self)  # (4), over √d
