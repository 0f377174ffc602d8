"""A line of sight and ageing, on top of the estimator of the scattering: ĥ = h̄ + ρ·(the scattering's estimate)."""

import math
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from mmimo_torch.base.linalg import cholesky, without_rounding
from mmimo_torch.base.products import columns, mix, outer_sum
from mmimo_torch.base.shapes import Samples
from mmimo_torch.base.tensors import as_matrix, group_sum, safe_sqrt
from mmimo_torch.efficiency.received_powers import Variances
from mmimo_torch.fast.correlated_mmse import ADVICE, CorrelatedMMSE
from mmimo_torch.fast.errors import Errors
from mmimo_torch.fast.estimate import DirectionalEstimate
from mmimo_torch.fast.iid_mmse import OrthogonalMMSE
from mmimo_torch.link.estimation import received_pilots
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.links import Links
from mmimo_torch.network.mobility import aged_value, aged_variance


class ShiftedMMSE(Errors):
    """For orthogonal pilots. Each user's estimate is a direction of its own, scaled by the root of its gain."""

    def __init__(self, links: Links, pilot_power: Tensor, book: PilotBook, ageing: Tensor | None) -> None:
        self.white, self.book, self.pilot_power = links.fading.white, book, pilot_power
        self.inner = inner = (OrthogonalMMSE if self.white else CorrelatedMMSE)(links.without_mean(), pilot_power, book)
        self.ageing, self.mean = ageing, links.mean()
        self.rho = links.gains.new_ones(()) if ageing is None else ageing.flatten(-2).unsqueeze(-2)
        self.size = torch.where(links.gains > 0, links.gains, links.net.noise_power).detach()
        unknown = aged_variance(self.rho, inner.variances.unknown, 1) * links.scattered / self.size
        super().__init__(links, Variances.apart(self.size, torch.ones_like(unknown), unknown))

    def whiten(self, signal: Samples) -> Tensor:
        if self.mean is not None:
            signal = signal - self._sent_mean() @ self.book.sequences(self.links.net).flatten(-3, -2).unsqueeze(-3)
        return self.inner.whiten(signal)

    def estimate(self, white: Tensor) -> DirectionalEstimate:
        scattered, variances = self.inner.estimate(white), self.inner.variances
        directions = scattered._directions if variances.distinct else columns(white, variances.direction)
        directions = directions * aged_value(self.rho, variances.amplitudes() * self.size.rsqrt()).unsqueeze(-2)
        if self.mean is not None:
            directions = directions + (self.mean * self.size.rsqrt().unsqueeze(-1)).mT
        return DirectionalEstimate(directions, self, partial(self._pilot_signals, scattered))

    def _sent_mean(self) -> Tensor:
        """√p·h̄ [..., J, M, U]."""
        assert self.mean is not None
        return self.mean.mT * safe_sqrt(self.pilot_power).flatten(-2).unsqueeze(-2).unsqueeze(-2)

    def _pilot_signals(self, scattered: DirectionalEstimate) -> Tensor:
        """Y·V*/√(B·σ²)."""
        links, size = self.inner.links, self.links.net.num_pilots
        signals = received_pilots(scattered)[0]
        if self.white:
            signals = signals * (
                1 + group_sum(links.snr(self.pilot_power * size), links.pilots, size)
            ).sqrt().unsqueeze(-2)
        if self.mean is None:
            return signals
        return signals + group_sum(self._sent_mean(), links.pilots.unsqueeze(-2), size) * math.sqrt(
            size / links.net.noise_power
        )

    def rescaled(self, links: Links) -> Self:
        other = super().rescaled(links)
        other.inner = self.inner.rescaled(links.without_mean())
        return other

    def variance(self) -> Tensor:
        return aged_variance(self.rho, self.inner.variance(), self.links.scattered)

    def covariance(self) -> Tensor:
        if self.white or self.ageing is None:
            return super().covariance() if self.white else self.inner.covariance()
        prior = as_matrix(self.links.scattered) * self.links.correlation()
        return aged_variance(as_matrix(self.rho), self.inner.covariance(), prior)

    def noise_root(self, payload_power: Tensor) -> Tensor | None:
        return None if self.white else self._with_lost(self.inner.noise_root, payload_power, None)

    def cell_noise_root(self, payload_power: Tensor) -> Tensor | None:
        if self.white:
            return super().cell_noise_root(payload_power)
        return self._with_lost(self.inner.cell_noise_root, payload_power, self.links.mean())

    def _with_lost(self, root_of: Any, tau: Tensor, mean: Tensor | None) -> Tensor:
        """The scattering's factor, with the fading that ageing has made unknown, and with other cells' `mean`."""
        links, kept = self.links, 1 if self.ageing is None else self.ageing.square()
        root = root_of(tau * kept)
        if self.ageing is None and mean is None:
            return root
        wide = root.to(torch.promote_types(root.dtype, torch.float64))
        total = wide @ wide.mH
        if self.ageing is not None:
            lost = links.snr(tau * (1 - kept), links.scattered).double()
            matrices = without_rounding(links.correlation(), links.high_snr(lost)).to(wide.dtype)
            total = total + mix(lost.unsqueeze(-2), matrices).squeeze(-3)
        if mean is not None:
            others = tau.flatten(-2).unsqueeze(-2) / links.net.noise_power * links.serves().logical_not()
            total = total + outer_sum(mean.to(torch.complex128), others.double())
        return cholesky(total, "The error covariance", ADVICE).to(
            tau.dtype.to_complex() if total.is_complex() else tau.dtype
        )
