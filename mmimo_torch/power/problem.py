"""A power control problem: what is maximised, under which limits, and which SE layers guide and score it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.efficiency.methods import default_blocks
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.link.combiners.combiner import COMBINERS, named_combiner
from mmimo_torch.network.network import Network, detached, fading_of, require_iid, without_correlation
from mmimo_torch.power.budget import CONTROLS, Budget, Limits
from mmimo_torch.power.objectives import OBJECTIVES, CustomObjective, smooth_value

TRAINING_METHODS = ("auto", "deterministic", "exact", "monte-carlo")
Rate: TypeAlias = Callable[[Network, Tensor, Tensor], Tensor]


class Stage(NamedTuple):
    """One leg of the search. It ends when `window` steps gain less than `tolerance`, relative to the objective."""

    rate: Rate
    sharpness: float
    tolerance: float
    window: int = 10
    round_length: int = 10  # Iterations between two looks at convergence.


@dataclass(frozen=True)
class Problem:
    """The arguments of `optimize_power`, which documents them."""

    objective: str | CustomObjective = "proportional-fair"
    combiner: str = "m-mmse"
    budget: Budget = field(default_factory=Budget)
    control: str = "joint"
    train_on: str = "auto"
    training_blocks: int | None = None
    scoring_blocks: int | None = None
    max_iterations: int = 5000
    seed: int = 0

    def __post_init__(self) -> None:
        if not callable(self.objective):
            checks.check_choice("objective", self.objective, OBJECTIVES)
        if not isinstance(self.budget, Budget):
            raise TypeError(f"budget must be a Budget, such as Budget(peak_dbm=23), got {self.budget!r}.")
        checks.check_choice("combiner", self.combiner, COMBINERS)
        checks.check_choice("control", self.control, CONTROLS)
        checks.check_choice("train_on", self.train_on, TRAINING_METHODS)
        checks.check_count("max_iterations", self.max_iterations, 10**9)
        derive_seed(self.seed)

    def check(self, net: Network) -> None:
        """Refuse, before any work, what cannot be done on this network or would have no effect."""
        named_combiner(self.combiner).check(net)
        if self.train_on in ("deterministic", "exact"):
            require_iid(net, f"train_on={self.train_on!r}", '"monte-carlo"')
        if self.training_blocks is not None and not self._samples(net):
            raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
        if self.scoring_blocks is not None and self.is_exact(net):
            raise ValueError("scoring_blocks has no effect, since the exact SE scores this problem. Leave it out.")
        self.stages(net)
        self.scorer(net)

    def is_exact(self, net: Network) -> bool:
        return has_exact_se(self.combiner, net)

    def scorer(self, net: Network) -> ExactSE | MonteCarloSE:
        """The SE that is reported: exact, or from blocks that no search has seen."""
        if self.is_exact(net):
            return ExactSE(self.combiner)
        blocks = default_blocks(net) if self.scoring_blocks is None else self.scoring_blocks
        return MonteCarloSE(self.combiner, blocks, derive_seed(self.seed, "scoring"))

    def surrogate(self, net: Network, p: Tensor, tau: Tensor) -> Tensor:
        """The cheapest guide. For a correlated network it is the same gains under i.i.d. fading: only a first guess."""
        layer = (
            ExactSE("zf")
            if self.combiner == "zf"
            else DeterministicSE(self.combiner, short_form=self.combiner == "m-mmse")
        )
        return layer(without_correlation(net), p, tau)

    def guide(self, net: Network) -> Rate:
        """The SE that the search ends on."""
        if self._samples(net):
            blocks = 200 if net.correlation is None else 16
            blocks = blocks if self.training_blocks is None else self.training_blocks
            return MonteCarloSE(self.combiner, blocks, derive_seed(self.seed, "training"))
        if self.train_on == "exact" or self.train_on == "auto" and self.is_exact(net):
            return ExactSE(self.combiner)
        return self.surrogate

    def stages(self, net: Network) -> list[Stage]:
        """Climb the surrogate, then polish on the guide. Max-min sharpens a soft minimum on the way."""
        guide = self.guide(net)
        fair = self.objective == "max-min"
        if self._samples(net):
            # Sampling error is far above these tolerances, and each step is costly.
            last = Stage(guide, 100, 3e-4, 4, 1) if net.correlation is not None else Stage(guide, 300, 1e-4)
        else:
            last = Stage(guide, 1000, 2e-5 if fair else 2e-6)
        if self.train_on == "exact" or self.train_on == "monte-carlo":
            return [last._replace(sharpness=level, tolerance=3e-4) for level in (10, 50) if fair] + [last]
        early = [Stage(self.surrogate, level, 1e-4) for level in (10, 50, 250) if fair]
        if not fair and guide != self.surrogate:
            early.append(Stage(self.surrogate, 0, 1e-5))
        return [*early, last]

    def _samples(self, net: Network) -> bool:
        return self.train_on == "monte-carlo" or net.correlation is not None


def rate_of(rate: Rate, net: Network, p: Tensor, tau: Tensor) -> Tensor:
    """An SE layer on float64 powers, whatever the network's precision."""
    return rate(net, p.to(net.dtype), tau.to(net.dtype)).double()


def slope(
    problem: Problem, stage: Stage, net: Network, limits: Limits, weights: Tensor, point: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What a stage climbs, its gradient and the SE, at controls [n, 2·L·K]."""
    controls = point.detach().requires_grad_()
    se = rate_of(stage.rate, net, *limits.powers(controls.reshape(*weights.shape, 2)))
    value = smooth_value(problem.objective, se, weights, stage.sharpness)
    return value.detach(), torch.autograd.grad(value.sum(), controls)[0], se.detach()


def working_copy(net: Network) -> Network:
    """Drops to search on: float64, unless correlation makes the network's own precision worth keeping."""
    return detached(net).to(torch.float64) if fading_of(net).isotropic else detached(net)


def gains_only(net: Network) -> Network:
    """The network in float64 without its correlation, which budgets do not depend on."""
    return without_correlation(net).to(torch.float64)
