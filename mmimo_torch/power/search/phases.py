"""The plan of a search: the phases that it goes through, each on its own SE, and the SE that scores it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.sampling_layer import Rate, independent_pair, reseeded
from mmimo_torch.link.combiners.combiner import check_combiners
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_cell_free, without_correlation
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.limits import Limits, by_user
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import Choice, Purpose, Scheme, choose_se, usual_normalization
from mmimo_torch.power.search.drops import SE, Drops, many_blocks, on_many_blocks

MOST_LEVELLING = 2000  # Blocks for the end of max-min


class Phase(NamedTuple):
    """An optimisation of one SE. It ends when `window` steps gain less than `tolerance`, relative to the objective."""

    se: SE
    sharpness: float  # of a soft minimum
    tolerance: float
    window: int = 10
    iterations: int = 10  # between two looks at convergence
    saves: bool = False  # The targets are met, and `sharpness` is the stiffness of their penalty.
    enough: float = math.inf  # A value that ends the phase at once.


class Baselines(NamedTuple):
    powers: Tensor  # [baselines, n, 2, L, K]
    margins: dict[int, Tensor]  # For min-energy: of those that were moved onto the targets


Schedule: TypeAlias = Callable[[bool], list[Phase]]  # The phases, given whether a soft minimum is sharpened on the way


def alone(training: SE, sharpens: bool) -> list[Phase]:
    """Optimise one SE from the start."""
    last = _last(training, sharpens)
    return [last._replace(sharpness=level, tolerance=3e-4) for level in (10, 50) if sharpens] + [last]


def guided(guide: SE, training: SE, guide_fits: bool, sharpens: bool) -> list[Phase]:
    """Optimise a cheap guide, and then polish. A guide that models this link leaves little for costly steps to do."""
    last = _last(training, sharpens)
    if training.cost == "matrices" and guide_fits:
        last = last._replace(tolerance=1e-3, window=1)
    if sharpens:
        return [*(Phase(guide, level, 1e-4) for level in (10, 50, 250)), last]
    return [last] if guide is training else [Phase(guide, 0, 1e-4 if training.cost == "matrices" else 1e-5), last]


def on_guide_alone(guide: SE, sharpens: bool) -> list[Phase]:
    """Where polishing would not pay. The guide errs far more than this tolerance."""
    return [Phase(guide, level, 1e-4) for level in ((10, 50, 250) if sharpens else (0,))]


def on_few_blocks(layers: Sequence[SE], max_min: bool, sharpens: bool) -> list[Phase]:
    """Without a formula: more blocks in each phase. The minimum stays soft, since an exact one would overfit them."""
    phases = [Phase(se, 10 * math.sqrt(getattr(se.layer, "num_blocks", 900)), 1e-3, 4, 1) for se in layers]
    return phases + [phases[-1]._replace(sharpness=3 * phases[-1].sharpness, tolerance=3e-4, window=6)] * max_min


def _last(training: SE, sharpens: bool) -> Phase:
    """Sampling error is far above a formula's tolerance, and each step on samples is costly."""
    return {
        "formula": Phase(training, 1000, 2e-5 if sharpens else 2e-6),
        "sampled": Phase(training, 300, 1e-4),
        "matrices": Phase(training, 100, 3e-4, 4, 1),
    }[training.cost]


def _with_targets(schedule: Schedule) -> list[Phase]:
    """Meet every target with room, and then optimise the objective under a penalty that grows stiffer."""
    feasible, last = [phase._replace(enough=0.03) for phase in schedule(True)], schedule(False)[-1]
    early = [Phase(feasible[0].se, level, 1e-4, saves=True) for level in (5, 10, 20)]
    last = last._replace(tolerance=max(last.tolerance, 2e-5), saves=True)
    if last.se is feasible[0].se and last.se.cost == "matrices":  # Tracking on blocks ends it, so a rough end will do.
        return [*feasible, *(Phase(last.se, level, 2e-4, 5, 5, True) for level in (5, 15, 40))]
    return [*feasible, *early, *(last._replace(sharpness=level) for level in (20, 40, 80))]


class Plan(ABC):
    """How one problem is solved on the drops of one network. Each direction is a subclass.

    Attributes:
        baselines: their names. The last is the most general rule, and an optimisation starts from it.
        guide: the cheapest SE, a deterministic equivalent where there is one.
        guide_fits: whether `guide` models this combiner and this fading.
        training: the SE that the optimisation ends on.
        scoring: the SE that is reported: exact, or from blocks that no optimisation has seen.
        frees_rivals: whether the tuned rules have all their parameters. Early runs are rebuilt without.
        starts_from_classical: whether an optimisation starts from the classical algorithm, and not from a rule.
        schedule: one of the functions above, on those SEs.
    """

    baselines: tuple[str, ...]
    guide: SE
    guide_fits = frees_rivals = True
    training: SE
    scoring: SE
    schedule: Schedule

    def __init__(self, problem: Problem, net: Network) -> None:
        """Refuses, before any work, what cannot be done on this network or would have no effect."""
        if not is_cell_free(net):
            problem.refuse("is for cell-free networks, where several base stations serve a user", "lsfd", "distributed")
        elif problem.train_on == "deterministic":
            raise ValueError('A cell-free network has no deterministic SE. Set train_on to "monte-carlo".')
        check_combiners([problem.combiner], net)
        if not fading_of(net).white and problem.score_on is None:
            checks.check_size("A correlation matrix", (net.num_antennas,) * 2)
        if problem.score_on is not None and not callable(problem.train_on):
            problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
        classical = isinstance(problem.objective, str) and problem.control != "pilot"
        self.starts_from_classical = problem.target_se is not None and classical
        self.problem, self.gains = problem, without_correlation(net).to(torch.float64)
        scheme = Scheme(**{field.name: getattr(problem, field.name) for field in fields(Scheme)})
        self.scheme = replace(scheme, normalization=problem.normalization or usual_normalization(is_cell_free(net)))

    @abstractmethod
    def limits(self, net: Network, budget: Budget, rows: Tensor) -> Limits:
        """For the drops of these numbers."""

    def apart(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The pilot and the payload powers, as a result holds them."""
        return by_user(powers)

    @abstractmethod
    def tuned_baselines(self, drops: Drops) -> Baselines: ...

    @abstractmethod
    def first_rule(self, drops: Drops) -> Tensor:
        """The powers of the first baseline, which needs no tuning."""

    def split(self, drops: Drops, powers: Tensor) -> Tensor:
        """For max-min and min-energy: these powers, with each user's split among its links in the best way."""
        return powers

    @property
    def cheapest(self) -> SE:
        """What stands in for a costly SE. A guide that does not model the link serves only in place of samples."""
        return self.guide if self.guide_fits or self.training.sampled else self.training

    @cached_property
    def levelling(self) -> SE:
        """The SE on which max-min ends. A minimum would fit the noise of the few blocks that serve for a gradient."""
        se = self.training
        few = se.sampled and getattr(se.layer, "num_blocks", 0) < many_blocks(se.net, MOST_LEVELLING)
        return on_many_blocks(se, MOST_LEVELLING) if few else se

    def first_variables(self, drops: Drops, variables: Tensor) -> Tensor:
        """Where an optimisation starts, given the baseline's variables."""
        return variables

    @cached_property
    def phases(self) -> list[Phase]:
        if self.problem.target_se is not None:
            return _with_targets(self.schedule)
        return self.schedule(self.problem.objective == "max-min")

    def chosen(self, net: Network, purpose: Purpose, method: str = "auto") -> Choice:
        """The layer for a purpose, with the problem's blocks and seed."""
        blocks = {"training": self.problem.training_blocks, "scoring": self.problem.scoring_blocks}.get(purpose)
        return choose_se(net, self.scheme, purpose, method, blocks, self.problem.seed)


def own_layers(problem: Problem, layer: Rate) -> tuple[Rate, Rate]:
    """A user's layer to train on, and what scores: the same on other blocks, unless another layer is given."""
    problem.refuse_beside_layer("combiner", "training_blocks", "scoring_blocks")
    if problem.score_on is None or problem.score_on is layer:
        return independent_pair(layer)
    return reseeded(layer, "climbing"), problem.score_on  # The two may well share the default seed.
