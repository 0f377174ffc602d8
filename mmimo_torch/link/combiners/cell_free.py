"""The combiners that only a cell-free network has, after Demir, Björnson and Sanguinetti (2021).

S_u are the users who share a base station with u. A vector is 0 at the base stations that do not serve its user.
"""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import solve_with_noise
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import group_sum, take
from mmimo_torch.link.combiners.centralised import centralised
from mmimo_torch.link.combiners.combiner import Combiner, equation
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links, clusters_of

STRONG_SHARE = 0.95


def strong_pilots(links: Links) -> Tensor:
    """[..., J, B]: the fewest pilots that carry 95% of a base station's total gain, and at most M − 1 of them."""
    net = links.net
    heard = links.gains.detach().double() * net.active.flatten(-2).unsqueeze(-2)
    gains, order = group_sum(heard, links.pilots, net.num_pilots).sort(dim=-1, descending=True, stable=True)
    needed = gains.cumsum(-1) - gains < STRONG_SHARE * gains.sum(-1, keepdim=True)
    allowed = torch.arange(net.num_pilots, device=net.device) < net.num_antennas - 1
    return take(needed & allowed, order.argsort(-1))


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
