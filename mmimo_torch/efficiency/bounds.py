"""The linear bounds, and all else that follows from a table of moments. The noise power is 1.

The vector of base station a for user v gives user u's channel the mean m_avu and the variance s_avu. Base stations are
taken to fade independently. Powers are float64, with the users on the last axis.
"""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal, loaded_solve
from mmimo_torch.base.tensors import power_of, safe_divide, safe_sqrt, take, without_diagonal
from mmimo_torch.efficiency.moment_table import MomentTable, weighted

DECODING = {
    "optimal": "optimal large-scale fading decoding",
    "partial": "partial large-scale fading decoding",
    "none": "equal weights for the base stations",
}
LSFD = tuple(DECODING)


def hardening(signal: Tensor, interference: Tensor) -> Tensor:
    """The SINR of the hardening bound. The signal is the mean of a user's gain, and its variance is interference."""
    return signal / (interference + 1)


def use_and_then_forget(signal: Tensor, interference: Tensor, noise: Tensor | float) -> Tensor:
    """The SINR of the use-and-then-forget bound. It is the same, but the noise also passes the combiner."""
    return safe_divide(signal, interference + noise)


def downlink_sinr(table: MomentTable, rho: Tensor) -> Tensor:
    """[..., 1, U], for ρ [..., A, V] of the links or ρ [..., 1, V] of the users.

    SINR_u = |Σ_a √ρ_au·m_auu|² / (Σ_{v ≠ u} |Σ_a √ρ_av·m_avu|² + Σ_av ρ_av·s_avu + 1)
    """
    rho = take(rho.mT, table.stations)
    if rho.shape[-1] == 1:  # No amplitudes add up, so both terms are linear in ρ, and have a slope at 0.
        gains, leaks = table.coupling
        return hardening(rho.mT * gains.unsqueeze(-2), torch.einsum("...va,...vu->...au", rho, leaks))
    coherent = power_of(weighted(safe_sqrt(rho), table.mean))
    interference = without_diagonal(coherent).sum(-2) + torch.einsum("...va,...vau->...u", rho, table.variance)
    return hardening(diagonal(coherent), interference).unsqueeze(-2)


def uplink_sinr(table: MomentTable, tau: Tensor, weights: Tensor) -> Tensor:
    """[..., 1, V], for τ [..., 1, U] and the decoding weights x [..., V, n].

    SINR_v = τ_v·|Σ_a x_a*·m_avv|² / (Σ_{u ≠ v} τ_u·|Σ_a x_a*·m_avu|² + Σ_a |x_a|²·(Σ_u τ_u·s_avu + 1))
    """
    coherent, size = tau * power_of(weighted(weights.conj(), table.mean)), power_of(weights)
    interference = (without_diagonal(coherent) + tau * weighted(size, table.variance)).sum(-1)
    return use_and_then_forget(diagonal(coherent), interference, size.sum(-1)).unsqueeze(-2)


def decoding_weights(table: MomentTable, tau: Tensor, lsfd: str, neighbours: Tensor | None) -> Tensor:
    """The weights x [..., V, n] by which large-scale fading decoding joins a user's base stations.

    "optimal" is x = Q⁻¹·m_v, with Q = Σ_{u ≠ v} τ_u·m_u·m_uᴴ + diag(Σ_u τ_u·s_u + 1). "partial" takes those sums over
    the `neighbours` [..., V, U], who share a base station with v. "none" adds up the g as they are.
    """
    if lsfd == "none" or table.norm.shape[-1] == 1:
        return safe_sqrt(safe_divide(table.norm, table.norm.detach().amax(-1, keepdim=True)))
    tau = tau if lsfd == "optimal" or neighbours is None else tau * neighbours
    tau = tau.expand(*tau.shape[:-2], tau.shape[-1], -1)
    coherent = (table.mean * without_diagonal(tau).unsqueeze(-2)) @ table.mean.mH
    spread = torch.einsum("...vu,...vau->...va", tau, table.variance)
    return solved_weights(coherent, spread + 1, table.mean.diagonal(dim1=-3, dim2=-1).mT)


def solved_weights(covariance: Tensor, ridge: Tensor, mean: Tensor) -> Tensor:
    """(covariance + diag(ridge))⁻¹·mean."""
    what, advice = "The covariance of the base stations' outputs", "Check the units of the powers, or use more blocks."
    return loaded_solve(covariance, ridge, mean.unsqueeze(-1), what, advice).squeeze(-1)


def dual_powers(table: MomentTable, tau: Tensor) -> Tensor:
    """The ρ [..., 1, U] that gives each user the SINR which its one vector gives it in the uplink, at τ [..., 1, U]."""
    leaks = table.coupling[1]
    system = torch.diag_embed(1 + (leaks * tau).sum(-1)) - leaks.mT * tau
    # It is not symmetric, so it takes LU: one at a time, since the batched form breaks under threads.
    ratios = [torch.linalg.solve(one, one.new_ones(len(one))) for one in system.reshape(-1, *system.shape[-2:])]
    return tau * (torch.stack(ratios) if ratios else tau).reshape(system.shape[:-1]).clamp_min(0).unsqueeze(-2)


def station_power(table: MomentTable, rho: Tensor, errors: float = 0.0) -> Tensor:
    """Σ_v ρ_v·E‖w_av‖² [..., A] of centralised precoders, for ρ [..., 1, V], plus this many standard errors."""
    mean = (rho.mT * table.shares).sum(-2)
    return mean + errors * safe_sqrt((rho.mT.square() * table.share_variance).sum(-2)) if errors else mean
