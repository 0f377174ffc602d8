"""The plan of a search: the phases that it goes through, each on its own SE, and the SE that scores it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.sampling_layer import Rate, SampledSE, independent_pair, reseeded
from mmimo_torch.link.combiners.combiner import check_combiners
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import Budget, Limits, by_user
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.kinds import kind_of


class Phase(NamedTuple):
    """An optimisation of one SE. It ends when `window` steps gain less than `tolerance`, relative to the objective."""

    se: SE
    sharpness: float  # of a soft minimum
    tolerance: float
    window: int = 10
    iterations: int = 10  # between two looks at convergence
    saves: bool = False  # For min-energy: the targets are met, and `sharpness` is the stiffness of their penalty.
    enough: float = math.inf  # A value that ends the phase at once.


class Baselines(NamedTuple):
    powers: Tensor  # [baselines, n, 2, L, K]
    margins: dict[int, Tensor]  # For min-energy: of those that were moved onto the targets


class Plan(ABC):
    """How one problem is solved on the drops of one network. Each direction is a subclass, and has a `kind` of network.

    Attributes:
        baselines: their names. The last is the most general rule, and an optimisation starts from it.
        equivalent: the cheapest SE, a deterministic equivalent where there is one.
        training: the SE that the optimisation ends on.
        scoring: the SE that is reported: exact, or from blocks that no optimisation has seen.
        cost: of `training`: "formula", "sampled", or "matrices" where the samples need whole correlation matrices.
        skips_equivalent: whether `training` is optimised from the start.
        equivalent_fits: whether `equivalent` models this combiner and this fading.
    """

    baselines: tuple[str, ...]
    equivalent: SE
    training: SE
    scoring: SE
    cost: Literal["formula", "sampled", "matrices"] = "formula"
    skips_equivalent, equivalent_fits = False, True

    def __init__(self, problem: Problem, net: Network) -> None:
        """Refuses, before any work, what cannot be done on this network or would have no effect."""
        self.kind = kind_of(problem, net)
        check_combiners([problem.combiner], net)
        if not fading_of(net).white and problem.score_on is None:
            checks.check_size("A correlation matrix", (net.num_antennas,) * 2)
        self.problem, self.gains = problem, without_correlation(net).to(torch.float64)

    @abstractmethod
    def limits(self, net: Network, budget: Budget, rows: Tensor) -> Limits:
        """For the drops of these numbers."""

    def apart(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The pilot and the payload powers, as a result holds them."""
        return by_user(powers)

    @abstractmethod
    def tuned_baselines(self, drops: Drops) -> Baselines: ...

    @abstractmethod
    def levelled(self, drops: Drops, variables: Tensor) -> Tensor:
        """The one answer to max-min, from the end of its optimisation."""

    def first_variables(self, drops: Drops, variables: Tensor) -> Tensor:
        """Where an optimisation starts, given the baseline's variables."""
        return variables

    @cached_property
    def phases(self) -> list[Phase]:
        if self.problem.objective != "min-energy":
            return self._optimise(sharpens=self.problem.objective == "max-min")
        first = Phase(self.training if self.skips_equivalent else self.equivalent, 0, 1e-4, saves=True)
        last = self._optimise(False)[-1]
        last = last._replace(tolerance=max(last.tolerance, 2e-5), saves=True)
        early = [first._replace(sharpness=level) for level in (5, 10, 20)]
        feasible = (phase._replace(enough=0.03) for phase in self._optimise(True))  # Every target is met, with room.
        return [*feasible, *early, *(last._replace(sharpness=level) for level in (20, 40, 80))]

    def _optimise(self, sharpens: bool) -> list[Phase]:
        """Optimise the equivalent, then polish. A soft minimum is sharpened on the way."""
        if self.equivalent.sampled and self.equivalent is not self.training:  # Some blocks stand for an equivalent.
            phases = [_on_few_blocks(se) for se in [self.equivalent] * (not self.skips_equivalent) + [self.training]]
            sharper = phases[-1]._replace(sharpness=3 * phases[-1].sharpness, tolerance=3e-4, window=6)
            return phases + [sharper] * (self.problem.objective == "max-min")
        # Sampling error is far above the last two tolerances, and each step is costly.
        if self.cost == "matrices" and self.training is self.equivalent:
            return [Phase(self.equivalent, 0, 1e-4)]
        only_polish = self.equivalent_fits and not self.skips_equivalent
        last = {
            "formula": Phase(self.training, 1000, 2e-5 if sharpens else 2e-6),
            "sampled": Phase(self.training, 300, 1e-4),
            "matrices": Phase(self.training, 100, 1e-3, 1, 1) if only_polish else Phase(self.training, 100, 3e-4, 4, 1),
        }[self.cost]
        if self.skips_equivalent:
            return [last._replace(sharpness=level, tolerance=3e-4) for level in (10, 50) if sharpens] + [last]
        early = [Phase(self.equivalent, level, 1e-4) for level in (10, 50, 250) if sharpens]
        if not sharpens and self.training is not self.equivalent:
            early.append(Phase(self.equivalent, 0, 1e-4 if self.cost == "matrices" else 1e-5))
        return [*early, last]


def _on_few_blocks(se: SE) -> Phase:
    """Max-min optimises a smooth minimum. An exact one would overfit the few blocks that the search sees."""
    return Phase(se, 10 * math.sqrt(se.layer.num_blocks) if isinstance(se.layer, SampledSE) else 300, 1e-3, 4, 1)


def own_layers(problem: Problem, layer: Rate) -> tuple[Rate, Rate]:
    """A user's layer to train on, and what scores: the same on other blocks, unless another layer is given."""
    problem.refuse("has no effect when train_on is a layer", "combiner", "training_blocks", "scoring_blocks")
    if problem.score_on is None or problem.score_on is layer:
        return independent_pair(layer)
    return reseeded(layer, "climbing"), problem.score_on  # The two may well share the default seed.
