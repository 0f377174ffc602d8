"""The covariance of the estimation errors, and the noise that they add to the payload."""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, cholesky
from mmimo_torch.base.products import mix
from mmimo_torch.base.tensors import as_matrix, safe_divide, times_identity
from mmimo_torch.efficiency.received_powers import Variances
from mmimo_torch.network.links import Links
from mmimo_torch.network.views import is_iid


class Errors:
    """C = c·I. The errors then count as more white noise."""

    white = True

    def __init__(self, links: Links, variances: Variances) -> None:
        self.links, self.variances = links, variances

    def rescaled(self, links: Links) -> Self:
        """For the same links with other gains."""
        other, ratio = copy.copy(self), safe_divide(links.gains, self.links.gains)
        other.links, other.variances = links, replace(self.variances, gains=self.variances.gains * ratio)
        return other

    def variance(self) -> Tensor:
        """c [..., J, U]."""
        return self.variances.gains * self.variances.unknown

    def covariance(self) -> Tensor:
        """C [..., J, U, M, M]."""
        return times_identity(self.variance(), self.links.net.num_antennas)

    def noise_root(self, payload_power: Tensor) -> Tensor | None:
        """The lower factor [..., J, M, M] of I + Σ τ·C/σ², or None if that is white."""
        return None

    def cell_noise_root(self, payload_power: Tensor) -> Tensor | None:
        """The same for the I + Z/σ² that S-MMSE assumes."""
        if self.white and is_iid(self.links.net):
            return None
        links = self.links
        own = self._weighted(payload_power, links.foreign(torch.ones_like(links.gains)) == 0)
        others = (payload_power.flatten(-2).unsqueeze(-2) / links.net.noise_power) * links.serves().logical_not()
        return root_with_noise(own + links.outer_mean(others))

    def _weighted(self, payload_power: Tensor, users: Tensor | bool = True) -> Tensor:
        """Σ τ·C/σ² over some users."""
        snr = self.links.snr(payload_power, self.variances.gains) * self.variances.unknown * users
        return times_identity(snr.sum(-1), self.links.net.num_antennas)


class GivenErrors(Errors):
    """Any C [..., J, U, M, M]."""

    white = False

    def __init__(self, links: Links, variances: Variances, covariance: Tensor) -> None:
        super().__init__(links, variances)
        self.matrices = covariance

    def rescaled(self, links: Links) -> Self:
        other = super().rescaled(links)
        other.matrices = self.matrices * as_matrix(safe_divide(links.gains, self.links.gains))
        return other

    def covariance(self) -> Tensor:
        return self.matrices

    def noise_root(self, payload_power: Tensor) -> Tensor:
        return root_with_noise(self._weighted(payload_power))

    def _weighted(self, payload_power: Tensor, users: Tensor | bool = True) -> Tensor:
        weights = payload_power.flatten(-2).unsqueeze(-2) * users / self.links.net.noise_power
        return mix(weights.unsqueeze(-2), self.matrices).squeeze(-3)


def root_with_noise(covariance: Tensor) -> Tensor:
    """The lower factor of I + covariance."""
    advice = "Each error covariance must be positive semidefinite, in the unit of the gains."
    return cholesky(
        add_to_diagonal((covariance + covariance.mH) / 2, 1.0), "The covariance of noise and errors", advice
    )
