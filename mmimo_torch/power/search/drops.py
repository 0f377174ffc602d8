"""Some drops of a problem, ready to be climbed. Powers are float64 [..., 2, L, K], with the pilot power first."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import Budget, Limits
from mmimo_torch.power.objectives import Objective, OwnObjective
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.phases import Route, Stage


class Drops(ABC):
    """n drops on one axis, with their limits and their objective. Each direction is a subclass.

    Attributes:
        net: what the guide and the scorer see.
        rough: what the surrogate sees: the network in beamspace.
        plain: the gains alone, in float64.
        notes: for each drop, a place for costly results. The search keeps it while that drop is under way.
    """

    baselines: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        problem: Problem,
        route: Route,
        nets: tuple[Network, Network],
        budget: Budget,
        objective: Objective,
        notes: list[dict[Any, Any]],
    ) -> None:
        self.notes = notes
        self.problem, self.route, self.objective, self.weights = problem, route, objective, objective.weights
        net, self.rough = nets
        # Under correlation, and for a user's own layer, the network's own precision is worth keeping.
        widen = fading_of(net).isotropic and not callable(problem.train_on)
        self.given, self.plain = net, without_correlation(net).to(torch.float64)
        self.net = self.plain if widen else net
        self.limits = self.limits_of(self.plain, budget)

    @staticmethod
    @abstractmethod
    def route_of(problem: Problem, net: Network) -> Route: ...

    @staticmethod
    @abstractmethod
    def rough_of(net: Network) -> Network: ...

    @staticmethod
    @abstractmethod
    def num_controls(net: Network) -> int: ...

    @abstractmethod
    def limits_of(self, net: Network, budget: Budget) -> Limits: ...

    @abstractmethod
    def baseline_powers(self) -> Tensor:
        """[baselines, n, 2, L, K]. The last is the most general rule, and a climb starts from it."""

    @abstractmethod
    def first_controls(self, controls: Tensor) -> Tensor:
        """Where a climb starts, given the baseline's controls."""

    @abstractmethod
    def levelled(self, controls: Tensor) -> Tensor:
        """The one answer to max-min, from the end of its climb."""

    @cached_property
    def by_gains(self) -> "Drops":
        """The same drops, whose surrogate ignores any correlation."""
        other = copy.copy(self)
        other.rough = self.plain
        return other

    def se(self, rate: Rate, powers: Tensor) -> Tensor:
        """An SE layer on float64 powers, whatever the network's precision."""
        net = self.given if rate is self.problem.score_on else self.rough if rate is self.route.surrogate else self.net
        se = rate(net, *powers.to(net.dtype).unbind(-3))
        if not isinstance(se, Tensor) or se.shape != (*powers.shape[:-3], *powers.shape[-2:]):
            found = list(se.shape) if isinstance(se, Tensor) else type(se).__name__
            raise ValueError(f"An SE layer must return one value for each user, [..., L, K], got {found}.")
        if powers.requires_grad and not se.requires_grad:
            raise ValueError("The SE layer must be differentiable in the powers. Use torch operations throughout.")
        return se.double()

    def standard_error(self, layer: Any, powers: Tensor) -> Tensor:
        net = self.given if self.problem.score_on else self.net
        return layer.estimate(net, *powers.to(net.dtype).unbind(-3)).standard_error.double()

    @torch.no_grad()
    def values(self, rate: Rate, powers: Tensor) -> Tensor:
        """The merit [..., n] of several allocations [..., n, 2, L, K], in bounded memory."""
        flat = powers.reshape(-1, *powers.shape[-4:])
        if callable(self.problem.train_on):  # A user's layer need not broadcast.
            se = torch.stack([self.se(rate, one) for one in flat])
        else:
            se = torch.cat([self.se(rate, part) for part in flat.split(how_many(2 * self.plain.gains.numel(), flat))])
        if isinstance(self.objective, OwnObjective):  # Nor need a user's objective.
            return torch.stack([*map(self.objective.merit, se, flat)]).reshape(powers.shape[:-3])
        return self.objective.merit(se, flat).reshape(powers.shape[:-3])

    def slope(self, stage: Stage, point: Tensor) -> tuple[Tensor, Tensor]:
        """What a stage climbs, and its gradient, at controls [n, d]."""
        with torch.enable_grad():
            controls = point.detach().requires_grad_()
            powers = self.limits.powers(controls)
            value = self.objective.smooth(self.se(stage.rate, powers), powers, stage.sharpness)
            return value.detach(), torch.autograd.grad(value.sum(), controls)[0]
