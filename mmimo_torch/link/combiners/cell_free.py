"""The combiners that only a cell-free network has, after Demir, Björnson and Sanguinetti (2021).

S_u are the users who share a base station with u. A vector is 0 at the base stations that do not serve its user.
"""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import dual_columns, solve_with_noise
from mmimo_torch.base.products import column_powers, columns, rescaled
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import group_sum, safe_divide, take
from mmimo_torch.link.combiners.centralised import centralised
from mmimo_torch.link.combiners.combiner import Combiner, equation
from mmimo_torch.link.estimation import ChannelEstimate, received_pilots
from mmimo_torch.network.links import Links, clusters_of

_STRONG_SHARE = 0.95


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


class LocalPartialZF(Combiner, name="lp-zf"):
    """LP-ZF, after Interdonato, Karlsson, Björnson and Larsson (2020), at each base station alone.

    A user on one of its `strong_pilots` gets the shortest g that nulls the signals received on the other strong pilots,
    with gᴴĥ = E‖ĥ‖², which is the mean gain of MF. Any other user gets MF.
    """

    title, distributed, _in_cells = "LP-ZF", True, False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        links, h, (signals, pilots) = estimate._links, estimate.served_channels, received_pilots(estimate)
        strong = strong_pilots(links)
        Y = rescaled(signals.to(h.dtype)) * strong.unsqueeze(-2)
        identity = torch.eye(Y.shape[-1], dtype=Y.dtype, device=Y.device)
        D = dual_columns(Y, identity, (column_powers(Y) == 0).double())  # Y·(YᴴY)⁻¹
        # Project ĥ off all strong pilots, and give back the part that only its own pilot spans.
        own = columns(D, pilots)
        g = (
            h
            - D @ (Y.mH @ h)
            + own * safe_divide(torch.linalg.vecdot(own, h, dim=-2), column_powers(own)).unsqueeze(-2)
        )
        # An estimate that is not MMSE can have an error above the gain.
        power = (links.gains - estimate.error_variance.flatten(-2)).maximum(1e-6 * links.gains)
        g = g * safe_divide(estimate.network.num_antennas * power, column_powers(g)).unsqueeze(-2)
        return torch.where(take(strong, pilots).unsqueeze(-2), g, h)


def strong_pilots(links: Links) -> Tensor:
    """[..., J, B]: the fewest pilots that carry 95% of a base station's total gain, and at most M − 1 of them."""
    net = links.net
    heard = links.gains.detach().double() * net.active.flatten(-2).unsqueeze(-2)
    gains, order = group_sum(heard, links.pilots, net.num_pilots).sort(dim=-1, descending=True, stable=True)
    needed = gains.cumsum(-1) - gains < _STRONG_SHARE * gains.sum(-1, keepdim=True)
    allowed = torch.arange(net.num_pilots, device=net.device) < net.num_antennas - 1
    return take(needed & allowed, order.argsort(-1))
