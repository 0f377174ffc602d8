"""Where to start when the objective has several peaks, as the sum SE does once users are worth switching off."""

import torch
from torch import Tensor

from mmimo_torch.base.tensors import take
from mmimo_torch.network.network import Network
from mmimo_torch.power import lbfgs
from mmimo_torch.power.budget import LOWEST, Limits
from mmimo_torch.power.objectives import objective_value
from mmimo_torch.power.problem import Problem, Stage, rate_of, slope

_QUIET = -12.0  # Off in effect, but with enough slope left to come back.
_TRIAL_ITERATIONS = 40


def best_start(problem: Problem, net: Network, limits: Limits, weights: Tensor, baseline: Tensor) -> Tensor:
    """Climb briefly from the baseline's controls [n, L, K, 2] and from three other points, and keep the best end."""
    alone = weights * torch.log1p(net.num_antennas * limits.full * net.serving_gains / net.noise_power)
    rank = alone.flatten(1).argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    pilots = net.pilots.flatten(1)
    first = rank.new_full((len(rank), net.num_pilots), rank.shape[-1]).scatter_reduce(-1, pilots, rank, "amin")
    stronger_half = 2 * rank < (weights > 0).flatten(1).sum(-1, keepdim=True)
    full = limits.controls(*limits.at_level(torch.full_like(alone, torch.inf)))
    starts = [baseline, limits.controls(limits.reference, limits.reference)]
    starts += [full + _QUIET * ~kept.reshape(*alone.shape, 1) for kept in (rank == take(first, pilots), stronger_half)]

    ends, values = [baseline], []
    for start in starts:
        state = lbfgs.start(start.flatten(1).clamp_min(LOWEST))
        for _ in range(_TRIAL_ITERATIONS):
            point = lbfgs.proposal(state, LOWEST)
            value, gradient, _ = slope(problem, Stage(problem.surrogate, 0, 0), net, limits, weights, point)
            lbfgs.advance(state, value, gradient, LOWEST)
        ends.append(state["point"].reshape(baseline.shape))
    with torch.no_grad():
        for end in ends:
            se = rate_of(problem.guide(net), net, *limits.powers(end))
            values.append(objective_value(problem.objective, se, weights))
    return torch.stack(ends)[torch.stack(values).argmax(0), torch.arange(len(baseline), device=baseline.device)]
