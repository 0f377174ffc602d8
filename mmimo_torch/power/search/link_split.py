"""How each user's power is best split among its base stations: the cone programs of the downlink, solved by duality.

Give each base station's power a price λ. The downlink then has the optimum of an uplink with the noise λ, whose users
send the dual powers μ. There the best amplitudes are the weights of large-scale fading decoding. A base station's price
rises while it is over its limit (Yu and Lan, 2007).
"""

from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.tensors import group_sum, power_of, safe_divide, take, without_diagonal
from mmimo_torch.efficiency.bounds import hardening, solved_weights
from mmimo_torch.efficiency.moment_table import MomentTable, weighted
from mmimo_torch.power.search.drops import Drops, as_sinr
from mmimo_torch.power.search.plan import Plan
from mmimo_torch.power.search.precoders import FixedPrecoders
from mmimo_torch.power.station_limits import LinkLimits

_GAP = 3e-3  # Between the SINR that is reached and the dual's bound on it. The SE is nearer still.
_INNER = 8  # Rounds on the powers for each one on the split, which costs far more


def split_among_links(plan: Plan, drops: Drops, powers: Tensor, target_se: Tensor | None = None) -> Tensor:
    """The best powers for max-min, or the least for these targets, where each link has one. Else those given."""
    if not isinstance(limits := drops.limits, LinkLimits):
        return powers
    aims = (1.0 if target_se is None else as_sinr(target_se, drops.net)) * (drops.objective.weights > 0)
    table, most = cast(FixedPrecoders, plan.training).moments(drops)._typical, min(plan.max_iterations, 400)
    rho = best_split(table, limits.total, aims.double().flatten(-2), target_se is not None, most)
    return limits.joined(rho.unsqueeze(-2))


def best_split(table: MomentTable, limit: Tensor, targets: Tensor, least_power: bool, most: int) -> Tensor:
    """The ρ [n, A, U] with the largest common share of the SINR targets [n, U], or that meets them with least power."""
    own = table.mean.diagonal(dim1=-3, dim2=-1).mT.real  # [n, V, a]
    free, total = own > 0, limit.sum(-1, keepdim=True)
    aimed = (targets > 0) & free.any(-1)
    prices = torch.ones_like(limit)
    mu = rho = aimed * total / aimed.sum(-1, keepdim=True)
    best, reached, done = torch.zeros_like(own), -torch.ones_like(total), torch.zeros_like(total, dtype=torch.bool)
    for _ in range(most):
        at_links, budget = take(prices.unsqueeze(-2), table.stations), (prices * limit).sum(-1, keepdim=True)
        mu = _within(mu, mu, budget, least_power)
        x, free = _amplitudes(table, own, mu, at_links, free)
        coherent, cost = power_of(weighted(x, table.mean)), (x.square() * at_links).sum(-1)
        gains, leaks = diagonal(coherent), without_diagonal(coherent) + weighted(x.square(), table.variance)
        gains = safe_divide(gains, targets)
        # No split gives every user more than the best user has in the dual uplink.
        bound = -_least(-safe_divide(mu * gains, torch.einsum("nvu,nu->nv", leaks, mu) + cost), aimed)
        for _ in range(_INNER):  # Target tracking in both directions. For max-min it is scaled to the priced budget.
            mu = safe_divide(torch.einsum("nvu,nu->nv", leaks, mu) + cost, gains)
            rho = safe_divide(torch.einsum("nvu,nv->nu", leaks, rho) + 1, gains)
            mu, rho = _within(mu, mu, budget, least_power), _within(rho, rho * cost, budget, least_power)
        links = rho.unsqueeze(-1) * x.square()
        loads = group_sum(links.flatten(-2), table.stations.flatten(-2), limit.shape[-1]) / limit
        fitted = rho / (worst := loads.amax(-1, keepdim=True)).clamp_min(least_power)
        share = _least(hardening(fitted * gains, torch.einsum("nvu,nv->nu", leaks, fitted)), aimed)
        better = ((share > reached) | (least_power & (worst <= 1 + _GAP))) & ~done
        best, reached = torch.where(better.unsqueeze(-1), links, best), torch.where(better, share, reached)
        slack = (prices - 1).mul(limit * (1 - loads)).sum(-1, keepdim=True) / rho.sum(-1, keepdim=True)
        closed = (bound <= share * (1 + _GAP)) & (slack.abs() <= _GAP if least_power else True)
        if checks.holds(done := done | closed):
            break
        prices = prices * loads.clamp(0.25, 4) ** 0.25
        prices = prices.clamp(1, 1e9) if least_power else (prices / prices.amax(-1, keepdim=True)).clamp_min(1e-9)
    return group_sum(best, table.stations, limit.shape[-1]).mT


def _amplitudes(table: MomentTable, own: Tensor, mu: Tensor, prices: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """x = Q⁻¹·m_v with unit norm, for Q = Σ_{u ≠ v} μ_u·Re(m_u·m_uᴴ) + diag(Σ_u μ_u·s_u + λ), and x ≥ 0.

    The links that are not `free` stay at 0. Also returns those that are free next: one step of an active-set method.
    """
    others = without_diagonal(mu.unsqueeze(-2).expand(-1, mu.shape[-1], -1)).unsqueeze(-2)
    coherent = ((table.mean * others) @ table.mean.mH).real
    ridge = torch.einsum("nu,nvau->nva", mu, table.variance) + prices
    x = solved_weights(coherent * (free.unsqueeze(-1) & free.unsqueeze(-2)), ridge, own * free)
    wanted = own > torch.einsum("nvab,nvb->nva", coherent, x)
    free, x = torch.where(free, x > 0, wanted & (own > 0)), x.clamp_min(0)
    return safe_divide(x, x.norm(dim=-1, keepdim=True)), free


def _within(powers: Tensor, spent: Tensor, budget: Tensor, at_most: bool) -> Tensor:
    return powers / (spent.sum(-1, keepdim=True) / budget).clamp_min(at_most)


def _least(values: Tensor, counted: Tensor) -> Tensor:
    return values.masked_fill(~counted, torch.inf).amin(-1, keepdim=True)
