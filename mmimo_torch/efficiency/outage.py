"""The distribution of the M-MMSE output Z, to full relative accuracy in its lower tail.

For the user on direction b, P(Z > z) = P(Poisson(z) + N ≤ M − 1), where N counts successes of independent trials with
odds a_c·z, c ≠ b. So P(N = k) ∝ e_k·zᵏ, with e_k the elementary symmetric polynomials of the powers a. They do not
depend on z, and are built once for each base station. Everything here is float64, on tensors [stations, ...].
"""

import torch
from torch import Tensor

from mmimo_torch.base.tensors import dense

_SILENT = 1e-30  # Stands for a power of 0, whose logarithm is not finite.


class CountLaw:
    """The law of N over all B directions, and what leaving out each served user's own direction does to it."""

    def __init__(self, weights: Tensor, index: Tensor) -> None:
        weights = weights + _SILENT
        self.own = weights.gather(-1, index)  # [n, K]
        ratios = _symmetric_ratios(dense(weights.T))
        self.log_terms = torch.nn.functional.pad(ratios.log().cumsum(0).T, (1, 0))  # ln e_k, [n, B + 1]
        self.absent = dense(_absence(ratios, dense(self.own.T)).permute(2, 0, 1))  # [n, B + 1, K]
        self.counts = torch.arange(weights.shape[-1] + 1, dtype=weights.dtype, device=weights.device)

    def pmf(self, log_z: Tensor) -> Tensor:
        """P(N = k) [n, Q, B + 1] at ln z [n, Q]."""
        return torch.addcmul(self.log_terms.unsqueeze(-2), log_z.unsqueeze(-1), self.counts).softmax(-1)

    def cdf(self, z: Tensor, num_antennas: int) -> Tensor:
        """P(Z < z) [n, K] at each user's own z > 0, as a sum of positive terms, so that small values are exact."""
        needed = num_antennas - self.counts
        reached = torch.where(needed > 0, torch.special.gammainc(needed.clamp_min(1), z.unsqueeze(-1)), 1)
        return (1 + self.own * z) * (self.pmf(z.log()) * self.absent.mT * reached).sum(-1)


def _symmetric_ratios(weights: Tensor) -> Tensor:
    """e_k/e_{k−1} [B, n] for k = 1 … B. Unlike the e_k, the ratios cannot overflow, and nothing is subtracted."""
    first, *rest = weights.unsqueeze(1).unbind(0)
    ratios, one = first, torch.ones_like(first)
    for weight in rest:
        grown = ratios + weight
        ratios = torch.cat([grown, weight]) * torch.cat([one, ratios / grown])
    return ratios


def _absence(ratios: Tensor, own: Tensor) -> Tensor:
    """π_k [B + 1, K, n]: the chance that a user's direction is not among k successes.

    It obeys 1 − π_k = π_{k−1}·a/ratio_k. That is stable upwards while π ≥ ½, and downwards from π_B = 0 elsewhere.
    """
    steps = ratios.unbind(0)
    inverse, one = own.reciprocal(), torch.ones_like(own)
    upward, downward = [one], [torch.zeros_like(own)]
    # The clamps only stop the unstable halves from overflowing.
    for ratio in steps:
        upward.append(torch.addcdiv(one, upward[-1] * own, ratio, value=-1).clamp_min(0))
    for ratio in reversed(steps):
        downward.append(((1 - downward[-1]) * ratio * inverse).clamp_max(1))
    rising = torch.stack(upward)
    return torch.where((rising < 0.5).cumsum(0) == 0, rising, torch.stack(downward[::-1]))
