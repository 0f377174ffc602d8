"""The combiners that only a cell-free network has, after Demir, Björnson and Sanguinetti (2021).

S_u are the users who share a base station with u. A vector is 0 at the base stations that do not serve its user.
"""

from torch import Tensor

from mmimo_torch.base.linalg import solve_with_noise
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.link.combiners.centralised import centralised
from mmimo_torch.link.combiners.combiner import Combiner, equation
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import clusters_of


class PartialMMSE(Combiner, name="p-mmse"):
    """P-MMSE, g = (Σ_{S_u} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ on the antennas of the base stations that serve u."""

    title, _in_cells = "P-MMSE", False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        return centralised(estimate, payload_power * clusters_of(estimate._links).neighbours, with_errors=True)


class PartialRZF(Combiner, name="p-rzf"):
    """P-RZF, g = (Σ_{S_u} τ·ĥĥᴴ + σ²I)⁻¹·ĥ on the antennas of the base stations that serve u."""

    title, _in_cells = "P-RZF", False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        return centralised(estimate, payload_power * clusters_of(estimate._links).neighbours, with_errors=False)


class LocalMMSE(Combiner, name="l-mmse"):
    """L-MMSE, g = τ·(Σ_{all users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ at each base station alone."""

    title, distributed, _in_cells = "L-MMSE", True, False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        tau = payload_power.unsqueeze(-3)
        covariance = estimate.outer_sum(tau) + estimate.error_sum(tau)
        return tau * solve_with_noise(covariance, estimate.network.noise_power, estimate.served_channels)


class LocalPartialMMSE(Combiner, name="lp-mmse"):
    """LP-MMSE, g = τ·(Σ_{its own users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ at each base station alone."""

    title, distributed, _in_cells = "LP-MMSE", True, False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        tau = payload_power.unsqueeze(-3) * estimate.serves
        covariance = estimate.outer_sum(tau) + estimate.error_sum(tau)
        return tau * solve_with_noise(covariance, estimate.network.noise_power, estimate.served_channels)
