"""The weighted MMSE beamformer, in the robust form that counts the estimation error.

With s_u = ĥ_uᴴw_u and d_u = Σ_{v ≠ u} |ĥ_uᴴw_v|² + Σ_v w_vᴴC_u·w_v + σ², it raises Σ α_u·ln(1 + |s_u|²/d_u) by

    τ_u = α_u·|s_u|² / (d_u·(d_u + |s_u|²))        w_k = (Σ_u τ_u·(ĥ_u·ĥ_uᴴ + C_u) + diag λ)⁻¹·ĥ_k·α_k·s_k/d_k

That is M-MMSE with a τ for each block. λ has a multiplier for each limit. Where λ would be 0 the matrix can be
singular, so a small ε joins it, and ε times the last w joins the right side. That moves no fixed point.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal, block_diagonal, cholesky, diagonal, inverse_from_factor
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import column_powers
from mmimo_torch.base.shapes import Power, Vectors
from mmimo_torch.base.tensors import as_real, dense, safe_divide, safe_sqrt, squared, without_diagonal
from mmimo_torch.link.combiners.combiner import Precoder
from mmimo_torch.link.combiners.mmse import MultiCellMMSE
from mmimo_torch.link.estimation import ChannelEstimate, check_estimate
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.precoder_limits import PrecoderLimits

_PROXIMITY = 0.1  # ε, over the usual λ
_TOLERANCE = 2e-4  # of the objective, in the last round
_MATRIX, _ADVICE = "The matrix of weighted MMSE", "Check the units of the budget and of the noise."


class WeightedMMSE(Precoder):
    """The classical rival of a learned precoder: it chooses the vectors and their powers in each block.

    It maximises the weighted sum rate that the estimates and their errors promise, to a local optimum, and keeps every
    limit in every block. It starts from M-MMSE at τ, scaled to the limits. Each round has momentum, and one that would
    lower the objective is taken back. Its large gains come from switching users off, so judge it by `bound="genie"`.

    The row "weighted MMSE" in the tables of power control is another thing. That chooses one power for each user, for
    all blocks, and leaves the directions as they are.

    Args:
        budget: with `station_watts`, `antenna_watts` or both.
        weights: α [L, K]; 1 by default. It may be a `Parameter`.
        num_iterations: the rounds, all of which a gradient passes through. Outside training it warns if the last one
            still changed the objective by more than 0.02%.
    """

    title = "WMMSE beamformer"

    def __init__(self, budget: Budget, weights: Tensor | None = None, num_iterations: int = 50) -> None:
        super().__init__()
        if not isinstance(budget, Budget):
            raise TypeError(f"budget must be a Budget, such as Budget(station_watts=1.0), got {budget!r}.")
        self.budget, self.num_iterations = budget, checks.check_count("num_iterations", num_iterations, 10**6, least=0)
        self.weights = weights if isinstance(weights, Tensor | None) else torch.as_tensor(weights, dtype=torch.float64)

    @guarded
    def forward(self, estimate: ChannelEstimate, payload_power: Power) -> Vectors:
        """The vectors [..., J, M, K] as they are sent. The work is in float64."""
        tau, dtype = check_estimate(estimate, payload_power), estimate.network.dtype
        if estimate.stations != tuple(range(estimate.network.num_stations)):
            raise ValueError("WeightedMMSE needs the estimates of all base stations. Leave stations out.")
        estimate = estimate._in_float64()
        net, links = estimate.network, estimate._links
        limits, together = self.budget._on_precoders(net), is_cell_free(net)
        rates, start = (
            _Rates(estimate, self._weights(net)),
            links.service.without_scale(MultiCellMMSE()(estimate, tau.double()))[0],
        )
        start = safe_divide(start, safe_sqrt(links.service.summed(column_powers(start))).unsqueeze(-2))
        w = before = limits.scaled(start * links.active.unsqueeze(-2), together, up=True)
        value, solver = rates.objective(w), _Solver(estimate, limits)
        run, change, multipliers = torch.zeros_like(value), torch.zeros_like(value), None
        for _ in range(self.num_iterations):
            ahead = w + (run / (run + 3))[..., None, None, None] * (w - before)
            found, multipliers = solver.solved(*rates.next_equations(ahead), ahead, multipliers)
            found = limits.scaled(found, together)
            change = rates.objective(found) - value
            better = change > 0
            before, w = w, torch.where(better[..., None, None, None], found, w)
            value, run = value + change * better, (run + 1) * better
        if not w.requires_grad and not checks.holds(change.abs().sum() <= _TOLERANCE * value.sum()):
            checks.warn(
                f"WeightedMMSE has not converged in {self.num_iterations} rounds, so its rate is too low. Raise "
                "num_iterations."
            )
        return w.to(dtype.to_complex())

    def _weights(self, net: Any) -> Tensor:
        if self.weights is None:
            return net.active.flatten(-2).double()
        weights = self.weights.to(net.device, torch.float64)
        checks.check_tensor("weights", weights, net.gains.shape[-2:], torch.float64, net.device)
        checks.check_non_negative("weights", weights)
        checks.broadcast_batch(weights=weights.shape, users=net.active.shape)
        return (weights * net.active).flatten(-2)


def _total(x: Tensor) -> Tensor:
    """The squared norm [..., 1] of each matrix."""
    return torch.linalg.vecdot(parts := as_real(x.flatten(-2)), parts).unsqueeze(-1)


class _Rates:
    """The two equations of this file's head, with the channels over σ."""

    def __init__(self, estimate: ChannelEstimate, weights: Tensor) -> None:
        self.links, self.weights, noise = estimate._links, weights, estimate.network.noise_power
        self.h, self.errors = estimate.channels.flatten(-3, -2).mT / noise**0.5, estimate._errors_of_links() / noise
        self.h, self.own = dense(self.h), dense(estimate.served_channels / noise**0.5)

    def received(self, w: Vectors) -> tuple[Tensor, Tensor]:
        """s and d, [..., U]."""
        responses = self.links.service.combined(w, self.h).flatten(-3, -2)  # w_vᴴĥ_u
        if self.errors.is_complex():
            unknown = torch.einsum("...jumn,...jnm->...u", self.errors, w @ w.mH).real
        else:
            unknown = (self.errors * _total(w)).sum(-2)
        return diagonal(responses).conj(), without_diagonal(squared(responses)).sum(-2) + unknown + 1

    def objective(self, w: Vectors) -> Tensor:
        s, d = self.received(w)
        return (self.weights * (squared(s) / d).log1p()).sum(-1)

    def next_equations(self, w: Vectors) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """√τ·ĥ [..., J, M, U], Σ τ·C as [..., J, M, M] or its diagonal's value, the right sides, and τ [..., J, K]."""
        s, d = self.received(w)
        tau = (self.weights * squared(s) / (d * (d + squared(s)))).unsqueeze(-2)
        errors = (
            (tau[..., None, None] * self.errors).sum(-3) if self.errors.is_complex() else (tau * self.errors).sum(-1)
        )
        sides = self.own * self.links.own((self.weights * s / d).unsqueeze(-2)).unsqueeze(-2)
        return self.h * safe_sqrt(tau).unsqueeze(-2), errors, sides, self.links.own(tau)


class _Trial(NamedTuple):
    """What some multipliers give. P is the number of problems with limits of their own, and n that of the limits."""

    multipliers: Tensor  # [..., P, n]
    dual: Tensor  # [..., P, 1]
    powers: Tensor  # [..., P, n]
    slopes: Tensor  # S [..., P, n, n]
    w: Tensor  # [..., P, G, N, k]


class _Solver:
    """Solves (A + diag λ)·W = B, and moves λ towards the limits.

    In cells each base station is a problem of N = M antennas. Without cells there is one problem on all N antennas, in
    which each of G groups of users has the antennas of its own cluster.
    """

    def __init__(self, estimate: ChannelEstimate, limits: PrecoderLimits) -> None:
        net, links = estimate.network, estimate._links
        self.together, self.size, self.stations = is_cell_free(net), net.num_antennas, net.num_stations
        count = self.stations if self.together else 1
        each = torch.eye(count * self.size, dtype=torch.float64, device=net.device)
        rows = zip((each.unflatten(0, (count, -1)).sum(1), each), limits, strict=True)
        members, caps = zip(*((one, cap.reshape(-1, len(one))) for one, cap in rows if cap is not None), strict=True)
        self.members, self.caps = torch.cat(members), torch.cat(caps, -1)
        self.kinds, self.total = len(caps), torch.stack([cap.sum(-1, keepdim=True) for cap in caps]).amin(0)
        clustered = self.together and not checks.holds(links.serves())
        self.mask = links.serves().mT.repeat_interleave(self.size, -1).unsqueeze(-3) if clustered else None

    def solved(
        self, h: Tensor, errors: Tensor, sides: Tensor, tau: Tensor, last: Vectors, multipliers: Tensor | None
    ) -> tuple[Vectors, Tensor]:
        # Under one limit on all power, the optimum has λ = Σ τ / limit.
        usual = (tau.mean(-2, keepdim=True) if self.together else tau).sum(-1, keepdim=True) / self.total
        ridge = (_PROXIMITY * usual + 1e-13 * _total(h).amax(-2, keepdim=True)).clamp_min(1e-100)
        A, B = self._system(h, errors, sides + ridge.unsqueeze(-1) * last)
        least = ridge / self.kinds
        first = (
            (usual / self.kinds).expand(*usual.shape[:-1], len(self.members)) if multipliers is None else multipliers
        )
        search = self._for_one_limit if len(self.members) == 1 else self._for_many_limits
        w, multipliers = search(A, B, first.maximum(least), least)
        w = w.transpose(-3, -1).squeeze(-3) if self.mask is not None else w.squeeze(-3)
        return w.flatten(-3, -2).unflatten(-2, (self.stations, -1)), multipliers

    def _for_one_limit(self, A: Tensor, B: Tensor, multiplier: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """One step of `_newton`. W follows it without another factorisation, exactly so where A has one eigenvalue."""
        inverse = inverse_from_factor(cholesky(add_to_diagonal(A, multiplier.unsqueeze(-2)), _MATRIX, _ADVICE))
        slope = inverse @ (w := inverse @ B)
        power, S = (torch.linalg.vecdot(*(as_real(x.flatten(-3)) for x in (w, y))).unsqueeze(-1) for y in (w, slope))
        step = (safe_divide(power, S) * (safe_sqrt(power / self.caps) - 1)).maximum(least - multiplier)
        return w - (step / (1 + step * safe_divide(S, power)))[..., None, None] * slope, multiplier + step

    def _for_many_limits(self, A: Tensor, B: Tensor, multipliers: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method on the dual. Where that falls, it goes back towards λ·√(P/limit), which is a safe way up."""
        best = self._trial(A, B, multipliers)
        aim = self._newton(best, least)
        for keep in (0.25, 0.0, None):
            trial = self._trial(A, B, aim.maximum(least))
            rose = trial.dual >= best.dual
            masks = (rose.reshape(*rose.shape, *[1] * (x.ndim - rose.ndim)) for x in trial)
            best = _Trial(*map(torch.where, masks, trial, best))
            if keep is not None:
                careful = best.multipliers * safe_sqrt(best.powers / self.caps)
                aim = torch.where(rose, self._newton(best, least), careful.lerp(aim, keep))
        return best.w, best.multipliers

    def _system(self, h: Tensor, errors: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        """A [..., P, G, N, N] and B [..., P, G, N, k]."""
        if self.together:
            h, sides = (x.flatten(-3, -2).unsqueeze(-3) for x in (h, sides))
        if not errors.is_complex():
            ridge = errors.repeat_interleave(self.size, -1).unsqueeze(-2) if self.together else errors.unsqueeze(-1)
            A = add_to_diagonal(h @ h.mH, ridge)
        elif self.together:
            A = h @ h.mH + block_diagonal(errors).unsqueeze(-3)
        else:
            A = h @ h.mH + errors
        if self.mask is None:
            return A.unsqueeze(-3), sides.unsqueeze(-3)
        return A.unsqueeze(-3) * (self.mask.unsqueeze(-1) & self.mask.unsqueeze(-2)), sides.mT.unsqueeze(-1)

    def _trial(self, A: Tensor, B: Tensor, multipliers: Tensor) -> _Trial:
        loaded = add_to_diagonal(A.clone(), (multipliers @ self.members).unsqueeze(-2))
        inverse = inverse_from_factor(cholesky(loaded, _MATRIX, _ADVICE))
        w = inverse @ B
        dual = -(B.conj() * w).real.sum((-3, -2, -1)) - (multipliers * self.caps).sum(-1)
        slopes = self.members @ (inverse * (w @ w.mH).conj()).real.sum(-3) @ self.members.T
        return _Trial(multipliers, dual.unsqueeze(-1), squared(w).sum((-3, -1)) @ self.members.T, slopes, w)

    def _newton(self, at: _Trial, least: Tensor) -> Tensor:
        """Solves S·Δλ = P·(√(P/limit) − 1). A limit whose multiplier would reach 0 alone leaves that system."""
        need, own = at.powers * (safe_sqrt(at.powers / self.caps) - 1), diagonal(at.slopes).clamp_min(1e-200)
        free = (at.multipliers - least) * own + need > 0
        scale = free * own.rsqrt()
        S = add_to_diagonal(at.slopes * scale.unsqueeze(-1) * scale.unsqueeze(-2), 1e-6 + ~free)
        step = torch.cholesky_solve((need * scale).unsqueeze(-1), cholesky(S, "The Newton step", _ADVICE)).squeeze(-1)
        return torch.where(free, at.multipliers + step * scale, 0)
