"""The fixed points of random matrix theory: the paper's Theorems 1 and 2, and their scalar case."""

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, inverse_from_factor
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.fixed_point import newton, with_implicit_gradient

_ADVICE = "Raise rho, which is too small beside the covariances."


def effective_antennas(weights: Tensor, num_antennas: int, max_iterations: int = 200, rough: bool = False) -> Tensor:
    """The root t [..., 1] of M = t + Σ_b a_b·t/(1 + a_b·t), for a [..., B]: Theorem 1 with R_b ∝ I.

    A `rough` one has about six digits, and only its first derivative.
    """

    def step(t: Tensor) -> Tensor:
        power = weights * t
        free = (1 + power).reciprocal()
        taken = power * free
        # A strong direction counts as 1 − free, with the ones summed apart, or M ≈ B would cancel every digit.
        strong = power > 1
        residual = (num_antennas - strong.sum(-1, keepdim=True)) - t
        residual = residual + torch.where(strong, free, -taken).sum(-1, keepdim=True)
        return t * residual / (t + (taken * free).sum(-1, keepdim=True))

    # Both bounds lie below the root, from where Newton's method rises to it.
    start = (num_antennas / (1 + weights.sum(-1, keepdim=True))).clamp_min(num_antennas - weights.shape[-1])
    t = newton(step, start, 1e-3 if rough else torch.finfo(weights.dtype).eps ** 0.6, max_iterations)
    if needs_gradient(weights):
        t = with_implicit_gradient(step, t, 1 if rough else 2)
    return t


class _System:
    """Theorem 1 at one δ: T, and the linear system I − J that Newton's method and Theorem 2 share."""

    def __init__(self, covariances: Tensor, rho: Tensor, delta: Tensor) -> None:
        self.size = covariances.shape[-1]
        self.covariances, self.shrink = covariances, (1 + delta).reciprocal()
        lower = cholesky(add_to_diagonal(self.mix(self.shrink), rho.unsqueeze(-1)), "T⁻¹", _ADVICE)
        self.resolvent = inverse_from_factor(lower)

    def mix(self, weights: Tensor) -> Tensor:
        """Σ_b weights_b·R_b / M."""
        return (as_matrix(weights) * self.covariances).sum(-3) / self.size

    def traces(self, matrix: Tensor) -> Tensor:
        """tr(R_b·matrix) / M."""
        return (self.covariances * matrix.mT.unsqueeze(-3)).sum((-2, -1)).real / self.size

    def solve(self, rhs: Tensor) -> Tensor:
        """(I − J)⁻¹·rhs. Scaled by 1/(1 + δ) on both sides, I − J is symmetric and positive definite."""
        products = self.covariances @ self.resolvent.unsqueeze(-3) * as_matrix(self.shrink / self.size)
        coupling = (products.flatten(-2) @ products.mT.flatten(-2).mT).real
        lower = cholesky(add_to_diagonal(-coupling, 1.0), "I − J", _ADVICE)
        return torch.cholesky_solve((rhs * self.shrink).unsqueeze(-1), lower).squeeze(-1) / self.shrink


class _Theorem(nn.Module):
    def __init__(self, tolerance: float = 1e-8, max_iterations: int = 100) -> None:
        super().__init__()
        self.tolerance = checks.check_positive("tolerance", tolerance)
        self.max_iterations = checks.check_count("max_iterations", max_iterations, 1_000_000)

    def _solve(self, covariances: Tensor, rho: Tensor | float) -> tuple[_System, Tensor]:
        wide = _hermitian("covariances", covariances, 3)
        if not isinstance(rho, Tensor):
            rho = torch.full((), checks.check_positive("rho", rho), dtype=torch.float64, device=wide.device)
        if rho.is_complex() or not checks.holds((rho > 0) & rho.isfinite()):
            raise ValueError("rho must be real, finite and positive.")
        checks.broadcast_batch(covariances=wide.shape[:-3], rho=rho.shape)
        ridge = rho.double()

        def step(delta: Tensor) -> Tensor:
            system = _System(wide, ridge, delta)
            return system.solve(system.traces(system.resolvent) - delta)

        # From this upper bound Newton's method falls to the solution.
        start = diagonal(wide).real.mean(-1) / ridge.unsqueeze(-1)
        checks.check_non_negative("The trace of each covariance", start)
        delta = newton(step, start, self.tolerance, self.max_iterations)
        if needs_gradient(wide, ridge):
            delta = with_implicit_gradient(step, delta)
        return _System(wide, ridge, delta), delta


class ResolventEquivalent(_Theorem):
    """Theorem 1 (Wagner et al., 2012): (HHᴴ + ρI)⁻¹ ≈ T for columns h_b ~ CN(0, R_b/M).

    T = (Σ_b R_b / (M·(1 + δ_b)) + ρI)⁻¹ and δ_b = tr(R_b·T)/M. Works in float64 and returns the input's precision.

    Args:
        tolerance: on the relative Newton step in δ.
        max_iterations: after these it raises `ConvergenceError`.
    """

    @guarded
    def forward(self, covariances: Tensor, rho: Tensor | float) -> tuple[Tensor, Tensor]:
        """Takes R_b [..., B, M, M] and ρ [...]. Returns T [..., M, M] and δ [..., B]."""
        system, delta = self._solve(covariances, rho)
        return system.resolvent.to(covariances.dtype), delta.to(covariances.dtype.to_real())


class SquaredResolventEquivalent(_Theorem):
    """Theorem 2 (Wagner et al., 2012): (HHᴴ + ρI)⁻¹·Θ·(HHᴴ + ρI)⁻¹ ≈ T′.

    T′ = T·(Θ + Σ_b R_b·δ′_b / (M·(1 + δ_b)²))·T and δ′ = (I − J)⁻¹·v. The arguments are `ResolventEquivalent`'s.
    """

    @guarded
    def forward(self, covariances: Tensor, rho: Tensor | float, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Takes R_b [..., B, M, M], ρ [...] and Θ [..., M, M]. Returns T′ [..., M, M] and δ′ [..., B]."""
        system, _ = self._solve(covariances, rho)
        checks.check_tensor("theta", theta, covariances.shape[-2:], covariances.dtype, covariances.device)
        wide, resolvent = _hermitian("theta", theta, 2), system.resolvent
        slope = system.solve(system.traces(resolvent @ wide @ resolvent))
        result = resolvent @ (wide + system.mix(slope * system.shrink.square())) @ resolvent
        return result.to(covariances.dtype), slope.to(covariances.dtype.to_real())


def _hermitian(name: str, matrices: Tensor, rank: int) -> Tensor:
    if not isinstance(matrices, Tensor) or not matrices.is_complex():
        raise TypeError(f"{name} must be a complex tensor. Convert it with .to(torch.complex128).")
    if matrices.ndim < rank or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"{name} must have shape [..., {'B, ' * (rank - 2)}M, M], got {list(matrices.shape)}.")
    checks.check_finite(name, matrices)
    if not checks.holds((matrices - matrices.mH).abs() <= 1e-4 * matrices.abs().amax((-2, -1), keepdim=True)):
        raise ValueError(f"{name} must be Hermitian.")
    wide = matrices.to(torch.complex128)
    return (wide + wide.mH) / 2
