"""MMSE estimation under spatial correlation: the matrices that do not depend on the fading."""

import torch
from torch import Tensor

from mmimo_torch._checks import holds
from mmimo_torch._linalg import add_to_diagonal, cholesky, unit_columns
from mmimo_torch._numerics import group_sum, take
from mmimo_torch.link.statistics import View

_ADVICE = "The SNR is too high for these correlation matrices: check the units of the powers, gains and noise."


class Covariances:
    """With x = B·p·d/σ² and Ψ_b = I + Σ_{users on b} x·R = F_b·F_bᴴ, holds F_b and V = F_b⁻¹·R for each link.

    The whitened pilot signal z_b = F_b⁻¹·Y·v_b*/√(B·σ²) is CN(0, I). The estimate is √(d·x)·Vᴴ·z_b, and its error
    covariance is d·(R − x·Vᴴ·V).
    """

    def __init__(self, view: View, pilot_power: Tensor) -> None:
        net = view.net
        assert net.correlation is not None
        self.view, self.dtype = view, net.dtype.to_complex()
        snr = view.snr(pilot_power * net.num_pilots)
        self.matrices = _resolved(view.select(net.correlation, -5).flatten(-4, -3), snr, net._correlation_floor)
        self.snr = snr.to(self.matrices.real.dtype)
        on_pilot = unit_columns(view.pilots, net.num_pilots) * self.snr.unsqueeze(-2)
        self.roots = cholesky(add_to_diagonal(_mix(on_pilot, self.matrices), 1.0), "The pilot covariance", _ADVICE)
        roots = _per_user(self.roots, view.pilots)
        # Vᴴ = R·F⁻ᴴ. Its transpose, held here, lets both later products run on views.
        self.filters = torch.linalg.solve_triangular(roots.conj(), self.matrices.mT, upper=False).contiguous()
        # Scales Vᴴ·z so that R = I gives the unit-variance directions of the i.i.d. model.
        self.scale = take(1 + group_sum(self.snr, view.pilots, net.num_pilots), view.pilots).sqrt()

    def whiten(self, despread: Tensor) -> Tensor:
        """z [..., J, M, B] from Y·v*/√(B·σ²)."""
        identity = torch.eye(self.roots.shape[-1], dtype=self.roots.dtype, device=self.roots.device)
        inverse = torch.linalg.solve_triangular(self.roots, identity, upper=False)
        return torch.einsum("...bmn,...nb->...mb", inverse, despread.to(inverse.dtype))

    def colour(self, white: Tensor) -> Tensor:
        """The inverse of `whiten`."""
        return torch.einsum("...bmn,...nb->...mb", self.roots, white.to(self.roots.dtype)).to(self.dtype)

    def directions(self, white: Tensor) -> Tensor:
        """[..., J, M, U]: one direction for each user."""
        per_user = take(white.to(self.filters.dtype), self.view.pilots.unsqueeze(-2))
        along = torch.einsum("...nu,...unm->...mu", per_user, self.filters)
        return (along * self.scale.unsqueeze(-2)).to(self.dtype).contiguous()

    def errors(self) -> Tensor:
        """[..., J, U, M, M]: each error covariance, over d."""
        return (self.matrices - self.snr[..., None, None] * (self.filters.mT @ self.filters.conj())).to(self.dtype)

    def floor_root(self, payload_power: Tensor, single_cell: bool = False) -> Tensor:
        """The lower factor [..., J, M, M] of I + Σ τ·C/σ², or of the I + Z/σ² that S-MMSE assumes."""
        snr = self.view.snr(payload_power).to(self.snr.dtype)
        weights, filters = snr * self.snr, self.filters
        if single_cell:
            weights, filters = self.view.own(weights), _per_user(filters, self.view.served)
        weighted = torch.view_as_complex(torch.view_as_real(filters) * weights[..., None, None, None])
        known = weighted.flatten(-3, -2).mH @ filters.flatten(-3, -2)
        total = _mix(snr.unsqueeze(-2), self.matrices).squeeze(-3)
        return cholesky(add_to_diagonal(total - known.mT, 1.0), "The error covariance", _ADVICE).to(self.dtype)


def _mix(weights: Tensor, matrices: Tensor) -> Tensor:
    """Real weights [..., N, U] times matrices [..., U, M, M], as one real product."""
    parts = torch.view_as_real(matrices.resolve_conj())
    return torch.view_as_complex((weights @ parts.flatten(-3)).unflatten(-1, parts.shape[-3:]))


def _per_user(matrices: Tensor, index: Tensor) -> Tensor:
    """matrices [..., N, M, M] at index [..., U], copied whole: an elementwise gather is several times slower."""
    batch = torch.broadcast_shapes(matrices.shape[:-3], index.shape[:-1])
    flat = matrices.expand(*batch, -1, -1, -1).flatten(0, -3)
    start = matrices.shape[-3] * torch.arange(batch.numel(), device=index.device).reshape(*batch, 1)
    return flat.index_select(0, (start + index).flatten()).unflatten(0, (*batch, index.shape[-1]))


def _resolved(matrices: Tensor, snr: Tensor, floor: float) -> Tensor:
    """The matrices in a form whose rounding stays below the noise, even times the strongest pilot."""
    exposed = snr.detach() * floor > 0.1
    if holds(~exposed):
        return matrices
    matrices = matrices.to(torch.complex128)
    # Clear the eigenvalues that are only rounding. Some are negative, and would break the factorisation.
    exposed = exposed.expand(torch.broadcast_shapes(exposed.shape, matrices.shape[:-2]))
    exposed = exposed.sum_to_size(matrices.shape[:-2]) > 0
    strong = matrices.detach()[exposed]
    values, vectors = torch.linalg.eigh(strong)
    values = values * (values > -2 * values[..., :1])
    correction = (vectors * values.unsqueeze(-2)) @ vectors.mH - strong
    return matrices.index_put((exposed,), correction, accumulate=True)
