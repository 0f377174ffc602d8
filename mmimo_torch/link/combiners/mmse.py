"""The combiners that weigh interference against noise."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import solve_with_noise
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.link.combiners.centralised import centralised
from mmimo_torch.link.combiners.combiner import Combiner, equation
from mmimo_torch.link.estimation import ChannelEstimate


class MultiCellMMSE(Combiner, name="m-mmse"):
    """M-MMSE, the combiner with the highest SINR: g = (Σ_{all users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ, the paper's (16).

    In a cell-free network it is centralised: the same on the antennas of all base stations that serve the user.
    """

    title = "M-MMSE"

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        h, tau, net = estimate.channels, payload_power.unsqueeze(-3), estimate.network  # ĥ [..., J, L, K, M]
        if net.serving is not None:
            return centralised(estimate, tau.squeeze(-2), with_errors=True)
        known = torch.einsum("...lkm,...lkn->...mn", tau.unsqueeze(-1) * h, h.conj())  # Σ τ·ĥĥᴴ
        errors = estimate.error_sum(tau)  # Σ τ·C
        return solve_with_noise(known + errors, net.noise_power, estimate.served_channels)


class SingleCellMMSE(Combiner, name="s-mmse"):
    """S-MMSE, which uses only the own cell's estimates: g = (Σ_{own users} τ·ĥĥᴴ + Z + σ²I)⁻¹·ĥ, the paper's (20).

    Args:
        interference: "statistical" takes Z as the mean covariance of the own cell's errors and of all other cells.
            "zero" takes Z = 0.
    """

    title, _without_cells = "S-MMSE", False

    def __init__(self, interference: str = "statistical") -> None:
        super().__init__()
        self.interference = checks.check_choice("interference", interference, ("statistical", "zero"))

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        tau = payload_power.unsqueeze(-3)
        own, others = tau * estimate.serves, tau * estimate.serves.logical_not()
        covariance = estimate.outer_sum(own)  # Σ τ·ĥĥᴴ
        if self.interference == "statistical":  # (21): Z = Σ_own τ·C + Σ_others τ·E[hhᴴ]
            covariance = covariance + estimate.error_sum(own) + estimate._links.outer_mean(others.flatten(-2))
        return solve_with_noise(covariance, estimate.network.noise_power, estimate.served_channels)

    def extra_repr(self) -> str:
        return f"interference={self.interference!r}"


class RegularizedZF(Combiner, name="rzf"):
    """Regularised zero-forcing over the own cell's estimates: G = Ĥ·(ĤᴴĤ + σ²·diag(τ)⁻¹)⁻¹.

    That is S-MMSE with Z = 0, times τ.
    """

    title, _without_cells = "RZF", False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        H, tau = estimate.served_channels, estimate._links.of_served(payload_power).unsqueeze(-2)
        return tau * solve_with_noise((tau * H) @ H.mH, estimate.network.noise_power, H)
