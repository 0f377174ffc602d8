"""The mean rate after M-MMSE among Rayleigh interferers of unequal power (the law is Gao, Smith and Clark's, 1998).

With F(v) = eᵛ·v⁻ᴹ·Π_{c ≠ b} (1 + a_c·v), the output Z of the user on direction b has

    P(Z > z) = (1/N)·Σ_n F(v_n)/F(z)·v_n/(z − v_n) + 1/(1 + (z/r)ᴺ),    v_n = r·exp(2πi·(n + ½)/N).

That is the trapezoid rule on a circle through the saddle point r, with its pole term. It needs no recursion over the
pilots. Everything here is float64, on tensors [stations, ...].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import is_transformed
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import as_real
from mmimo_torch.efficiency.theorems import effective_antennas

_TAIL = 21.0  # Terms below exp(−21) are left out.
_SMOOTHING = 1.1  # The width, in steps, of a Gaussian that the trapezoid rule integrates to 1e-10.


def mmse_rate(num_antennas: int, weights: Tensor, signal: Tensor, contamination: Tensor) -> Tensor:
    """E ln(1 + s·Z/(1 + i·Z)) [n, K] = ∫ s/((1 + a·z)(1 + i·z))·P(Z > z) dz, on equal steps in ln z."""
    grid = _grid(weights, num_antennas)
    r, u, angle = grid.saddle, grid.offsets, grid.angles

    # F/F(r) over all B directions, which a station's users share. Each divides its own factor out below.
    circle, z = torch.polar(torch.ones_like(angle), angle), r * u.exp()
    logarithm, product = products(weights * r, u.exp(), circle)
    on_line = torch.exp(num_antennas * u - (z - r) - logarithm)
    on_circle = grid.node_weights * product * torch.exp(r * (circle - 1) - 1j * num_antennas * angle)
    kernel = as_real(circle.unsqueeze(-2) / (u.exp().unsqueeze(-1) - circle.unsqueeze(-2)))
    power = (signal + contamination).unsqueeze(-2)
    own = on_circle.unsqueeze(-1) / (1 + power * (r * circle).unsqueeze(-1))
    contour = kernel @ torch.stack([own.real, -own.imag], dim=-2).flatten(-3, -2) * on_line.unsqueeze(-1)

    # A Gaussian step is taken out of P(Z > z), and the mean rate under it added back, so that both sums end in 0.
    standard = u / (_SMOOTHING * grid.step)
    pole = (torch.sigmoid(-grid.order * u) - torch.special.ndtr(-standard)).unsqueeze(-1)
    gaussian = (-standard.square() / 2).exp().unsqueeze(-1) / (_SMOOTHING * math.sqrt(2 * math.pi))
    sinr = signal.unsqueeze(-2) / (z.reciprocal().unsqueeze(-1) + contamination.unsqueeze(-2))
    rest = sinr * (contour + pole / (1 + power * z.unsqueeze(-1)))
    return (grid.step.unsqueeze(-1) * rest + gaussian * sinr.log1p()).sum(-2)


@plain_form
def products(powers: Tensor, ratios: Tensor, circle: Tensor) -> tuple[Tensor, Tensor]:
    """Π_b (1 + power_b·x) over its value at 1: the logarithm at real x [n, Q], and the product on the unit circle."""
    free = (1 + powers.detach()).reciprocal().unsqueeze(-2)  # The divisor cancels, so it needs no slope.
    line, ring = (free + free * powers.unsqueeze(-2) * x.unsqueeze(-1) for x in (ratios, circle))
    return line.log().sum(-1), ring.prod(-1)


class _Grid(NamedTuple):
    saddle: Tensor  # r, [n, 1]
    offsets: Tensor  # ln(z/r), [n, Q]
    step: Tensor  # [n, 1]
    order: Tensor  # N, [n, 1]
    angles: Tensor  # of the nodes above the real axis that matter, [n, nodes]
    node_weights: Tensor  # 2/N, since each node has a conjugate, or 0 past the last


def _grid(weights: Tensor, num_antennas: int) -> _Grid:
    """The integral does not depend on it, so it stays out of the graph."""
    weights = weights.detach()
    saddle = effective_antennas(weights, num_antennas)
    low, high, variance = window(weights, num_antennas, saddle)
    order = 2 * torch.ceil(3.25 * (variance + 1).sqrt() + 4.5)
    step = 2 * math.pi / order
    reach = (1 - _TAIL / variance).clamp_min(-1).acos()
    below = (-low / step).ceil().clamp_min(8)
    needed = torch.stack([below + (high / step).clamp_min(8) + 1, reach / step])
    levels, nodes = (torch.arange(count, device=weights.device) for count in num_nodes(needed))
    # Past its own window a station adds nothing, so the clamp only prevents overflow.
    offsets = ((levels - below) * step).clamp_max(high + 8 * step)
    return _Grid(saddle, offsets, step, order, (nodes + 0.5) * step, (2 * nodes < order) * 2 / order)


def num_nodes(needed: Tensor) -> list[int]:
    """The largest of each row, with one wait on the device."""
    if not checks.has_values(needed) or not needed.numel():
        return [16] * len(needed)
    largest = needed.flatten(1).amax(1)
    # Under torch.func, torch 2.9 has no tolist().
    return [math.ceil(count) for count in (map(float, largest.detach()) if is_transformed() else largest.tolist())]


def window(weights: Tensor, num_antennas: int, saddle: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ends of ln(z/r) that cover the law of every user at a base station, and the curvature V at r."""
    free = (1 + weights * saddle).reciprocal()
    shares = weights * saddle * free
    variance = saddle + (shares * free).sum(-1, keepdim=True)
    top = math.log(num_antennas + math.sqrt(2 * _TAIL * num_antennas) + _TAIL) - saddle.log()  # Z ≤ Gamma(M)
    reach = (2 * _TAIL / variance).sqrt().clamp_max(30)
    ends = torch.cat([-reach, torch.minimum(reach, top)], dim=-1)
    # ln(F/F(r)) is the Chernoff exponent of both tails. It is convex, so every Newton step lands outside the window.
    for _ in range(2):
        grown = ends.exp()
        factors = torch.addcmul(free.unsqueeze(-2), shares.unsqueeze(-2), grown.unsqueeze(-1))
        value = saddle * (grown - 1) + factors.log().sum(-1) - num_antennas * ends
        slope = grown * (saddle + (shares.unsqueeze(-2) / factors).sum(-1)) - num_antennas
        ends = torch.minimum((ends - (value - _TAIL) / slope).clamp_min(-150), top)
    low, high = ends.unsqueeze(-1).unbind(-2)
    return low, high, variance
