"""What power control maximises, and the figures that describe an allocation."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.network import Network
from mmimo_torch.power.limits import block_energy, by_user, payload_rows

OBJECTIVES = ("proportional-fair", "sum", "max-min", "min-energy", "energy-efficiency")
TAKE_TARGETS = ("min-energy", "energy-efficiency", "sum")
CLASSICAL = {
    "proportional-fair": "weighted MMSE",
    "sum": "weighted MMSE",
    "max-min": "SINR balancing",
    "min-energy": "target tracking",
    "energy-efficiency": "Dinkelbach's method",
}
CustomObjective: TypeAlias = Callable[..., Tensor]


class Objective:
    """A named objective of n drops, on the SE [n, L, K] and the powers [n, 2, L, K].

    Attributes:
        weights: [n, L, K], 0 for a user that does not count.
        exponent: near the optimum, a user's part of it goes as its SE to this power.
        broadcasts: whether it takes several allocations at once, which a user's function need not.
    """

    broadcasts = True

    def __init__(self, name: Any, weights: PerUser) -> None:
        self.name, self.weights = name, weights
        self.exponent = {"sum": 1.0, "max-min": -4.0}.get(name if isinstance(name, str) else "", 0.0)

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        """What is reported."""
        return objective_value(self.name, se, self.weights)

    def signed_value(self, se: PerUser, powers: Tensor) -> Tensor:
        """What ranks two allocations: more is better."""
        return self.value(se, powers)

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        """What is optimised."""
        return smooth_value(self.name, se, self.weights, sharpness)

    def surrogate(self, se: PerUser, powers: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """What weighted MMSE maximises next, from this point."""
        return partial(self.smooth, sharpness=0)

    def stakes(self, se: PerUser, powers: Tensor) -> tuple[PerUser, PerUser]:
        """For targets: each user's first multiplier, and the size that one may be expected to have."""
        with torch.enable_grad():
            parts = se.detach().requires_grad_(), powers.detach().requires_grad_()
            slopes = torch.autograd.grad(self.smooth(*parts, 0).sum(), parts, materialize_grads=True)
        size = (slopes[0] * se).abs().mean((-2, -1)) + (slopes[1] * powers).abs().sum(-3).mean((-2, -1))
        return torch.zeros_like(se), size.clamp_min(1e-30)[..., None, None].expand_as(se)


class OwnObjective(Objective):
    """A user's function of (se, active), or of (se, active, pilot_power, payload_power). It may ask for link_power."""

    broadcasts = False

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        given = dict(zip(("pilot_power", "payload_power"), by_user(powers), strict=True))
        try:
            parameters = inspect.signature(getattr(self.name, "forward", self.name)).parameters
        except ValueError:  # Built-in functions have none.
            parameters = inspect.Signature().parameters
        needed = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        links = {"link_power": payload_rows(powers)} if "link_power" in parameters else {}
        if sum(p.name not in links for p in needed) == 4:
            value = self.name(se, self.weights > 0, *given.values(), **links)
        else:
            named = {name: given[name] for name in given.keys() & parameters.keys()}
            value = self.name(se, self.weights > 0, **named, **links)
        if not isinstance(value, Tensor) or value.shape != se.shape[:-2]:
            raise ValueError(
                f"objective(se, active) must return one value for each drop, shape {list(se.shape[:-2])}, "
                f"got {list(value.shape) if isinstance(value, Tensor) else type(value).__name__}."
            )
        if se.requires_grad and not value.requires_grad:
            raise ValueError("objective(se, active) must be differentiable in se. Use torch operations throughout.")
        if value.isnan().any():
            raise ValueError(
                "objective(se, active) returned NaN. Absent users have SE 0: leave them out with `active`."
            )
        return value

    def smooth(self, se: PerUser, powers: Tensor, sharpness: float) -> Tensor:
        return self.value(se, powers)


def objective_value(objective: str, se: PerUser, weights: PerUser) -> Tensor:
    """The objective of each drop in its own unit: a geometric mean, a sum per cell or a minimum."""
    if objective == "sum":
        return (weights * se).sum(-1).mean(-1)
    if objective == "max-min":
        return se.masked_fill(weights == 0, math.inf).amin((-2, -1))
    return ((weights * _log(se, weights)).sum((-2, -1)) / weights.sum((-2, -1))).exp()


def smooth_value(objective: str, se: PerUser, weights: PerUser, sharpness: float) -> Tensor:
    """Its logarithm, with the minimum softened."""
    if objective == "max-min":
        return -(-sharpness * _log(se, weights)).masked_fill(weights == 0, -math.inf).logsumexp((-2, -1)) / sharpness
    return objective_value(objective, se, weights).log()


def _log(se: PerUser, weights: PerUser) -> PerUser:
    return torch.where(weights > 0, se, 1).log()


def checked_weights(objective: str | CustomObjective, weights: Tensor | None, net: Network) -> PerUser:
    """Weights [..., L, K] in float64, which are 0 for absent users."""
    if not checks.holds(net.active.flatten(-2).any(-1)):
        raise ValueError("A drop has no user: all its serving gains are 0.")
    if weights is None:
        return net.active.double()
    if objective not in ("sum", "proportional-fair"):
        raise ValueError('weights apply only to the objectives "sum" and "proportional-fair".')
    weights = torch.as_tensor(weights, dtype=torch.float64, device=net.device).detach().clone()
    checks.check_tensor("weights", weights, net.active.shape[-2:], torch.float64, net.device)
    if checks.broadcast_batch(weights=weights.shape[:-2], network=net.batch_shape) != net.batch_shape:
        raise ValueError(f"weights has leading axes {list(weights.shape[:-2])}, more than {list(net.batch_shape)}.")
    checks.check_non_negative("weights", weights)
    if not checks.holds((weights * net.active).sum((-2, -1)) > 0):
        raise ValueError("weights must be positive for at least one user in each drop.")
    return weights * net.active


def metrics(net: Network, present: Tensor, p: PerUser, tau: PerUser, se: PerUser) -> dict[str, Tensor]:
    """Figures for each drop, over the users that are present. The energy is that of the mean user in one block."""
    active = present.to(se.dtype)
    return {
        "sum_se_per_cell": objective_value("sum", se, active),
        "geometric_mean": objective_value("proportional-fair", se, active),
        "percentile_5": se.masked_fill(~present, math.nan).flatten(-2).nanquantile(0.05, dim=-1),
        "minimum": objective_value("max-min", se, active),
        "energy": block_energy(net, p, tau).sum((-2, -1)) / active.sum((-2, -1)),
    }
