"""The covariance of the estimation errors, and the noise that they add to the payload."""

import torch
from torch import Tensor

from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import Variances

ADVICE = "The SNR is too high for these correlation matrices: check the units of the powers, gains and noise."


class Errors:
    """C = c·I. The loads then hold the errors in their white floor."""

    white = True

    def __init__(self, links: Links, variances: Variances) -> None:
        self.links, self.variances = links, variances

    def variance(self) -> Tensor:
        """c [..., J, U]."""
        return self.variances.gains * self.variances.unknown

    def covariance(self) -> Tensor:
        """C [..., J, U, M, M]."""
        net = self.links.net
        return as_matrix(self.variance()) * torch.eye(net.num_antennas, dtype=net.dtype.to_complex(), device=net.device)

    def noise_root(self, payload_power: Tensor) -> Tensor | None:
        """The lower factor [..., J, M, M] of I + Σ τ·C/σ², or None if that is white."""
        return None

    def cell_noise_root(self, payload_power: Tensor) -> Tensor | None:
        """The same for the I + Z/σ² that S-MMSE assumes."""
        return None
