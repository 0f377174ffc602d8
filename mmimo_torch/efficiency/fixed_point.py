"""Fixed points by Newton's method, or for many unknowns by Anderson's acceleration, with implicit gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import first_order_only
from mmimo_torch.base.linalg import add_to_diagonal, diagonal

_MEMORY = 6
_ROUNDING = 1e-6


def newton(step: Callable[[Tensor], Tensor], start: Tensor, tolerance: float, max_iterations: int) -> Tensor:
    with torch.no_grad():
        point, moving = start.detach(), torch.ones_like(start, dtype=torch.bool)
        for iteration in range(1, max_iterations + 1):
            change = step(point) * moving.any(-1, keepdim=True)  # A solved problem stays put, whatever its batch does.
            point = point + change.detach()
            moving = (change.abs() <= tolerance * point).logical_not()
            # The test waits on the device, and three or four steps are usually enough.
            tested = iteration % 4 == 0 or iteration in (3, max_iterations)
            if tested and checks.holds(moving.logical_not()):
                return point
    raise checks.ConvergenceError(
        f"The fixed point did not converge in {max_iterations} iterations: its last relative step was "
        f"{float((change / point).abs()[moving].max()):.1e}, and {tolerance:.1e} is needed. Raise max_iterations."
    )


def with_implicit_gradient(step: Callable[[Tensor], Tensor], solution: Tensor, steps: int = 2) -> Tensor:
    """One more of Newton's steps from the solution carries its first derivative, and two carry the first three."""
    for _ in range(steps):
        change = step(solution)
        solution = solution + (change - change.detach())
    return solution


def fixed_point(
    update: Callable[[Tensor], Tensor],
    start: Tensor,
    unit: Callable[[Tensor], Tensor],
    valid: Callable[[Tensor], Tensor] | None,
    tolerance: float,
    max_iterations: int,
) -> Tensor:
    """x = update(x) for each row of `start` [..., n], without a graph.

    `unit` gives the size that each entry's error is measured against, and `valid` [..., 1] the points that are allowed.
    """
    with torch.no_grad():
        point = start
        points: list[Tensor] = []
        residuals: list[Tensor] = []
        for iteration in range(1, max_iterations + 1):
            image = update(point)
            points, residuals = [*points[-_MEMORY:], image], [*residuals[-_MEMORY:], image - point]
            scale = unit(image).clamp_min(torch.finfo(torch.float64).tiny).reciprocal()
            if iteration % 3 == 0 or iteration == max_iterations:  # The test waits on the device.
                error = (residuals[-1] * scale).abs().amax(-1, keepdim=True)
                # At extreme SNR, rounding keeps the last digits moving.
                if checks.holds(error <= (tolerance := max(tolerance, _ROUNDING) if iteration > 60 else tolerance)):
                    return image
            point = image
            if iteration > 1:
                mixed = anderson_mix(torch.stack(points, -2), torch.stack(residuals, -2) * scale.unsqueeze(-2))
                point = mixed if valid is None else torch.where(valid(mixed), mixed, image)
    raise checks.ConvergenceError(
        f"The fixed point did not converge in {max_iterations} iterations: its last relative step was "
        f"{float(error.max()):.1e}, and {tolerance:.1e} is needed. Raise max_iterations, or use MonteCarloSE."
    )


def anderson_mix(points: Tensor, residuals: Tensor) -> Tensor:
    """The affine mix of the points whose residual is least."""
    inner = (residuals @ residuals.mH).real
    size = (diagonal(inner) + 1e-300).rsqrt()
    lower, _ = torch.linalg.cholesky_ex(add_to_diagonal(inner * size.unsqueeze(-1) * size.unsqueeze(-2), 1e-10))
    weights = (torch.cholesky_solve(size.unsqueeze(-1), lower).squeeze(-1) * size).clamp(-1e300, 1e300)
    return ((weights / weights.sum(-1, keepdim=True)).unsqueeze(-1) * points).sum(-2)


class Implicit(torch.autograd.Function):
    """Takes update(x*) with its graph in the parameters, and gives it the gradient of the fixed point itself."""

    @staticmethod
    def forward(image: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        return image.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Callable[[Tensor], Tensor]], output: Tensor) -> None:
        ctx.adjoint = inputs[1]
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        solved = ctx.adjoint(gradient.detach())
        return first_order_only(solved, gradient, *ctx.saved_tensors) if torch.is_grad_enabled() else solved, None
