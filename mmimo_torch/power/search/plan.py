"""The plan of a search, as data. `planning.py` makes it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.search.drops import SE, Drops


class Phase(NamedTuple):
    """An optimisation of one SE. It ends when `window` steps gain less than `tolerance`, relative to the objective."""

    se: SE
    sharpness: float  # of a soft minimum, or the stiffness of the targets' penalty
    tolerance: float
    window: int = 10
    iterations: int = 10  # between two looks at convergence
    holds_targets: bool = False  # The targets are met, and the objective itself is optimised under a penalty.
    enough: float = math.inf  # A value that ends the phase at once.


class Row(NamedTuple):
    """The powers of one row of the table."""

    powers: Tensor
    margins: Tensor | None = None  # by which the SE must pass its targets, if the powers were moved onto those
    converged: bool = True


@dataclass(frozen=True)
class Plan:
    """How one problem is solved on the drops of one network."""

    gains: Network  # all drops under i.i.d. fading, in float64
    limits: Callable[[Network, Budget, Tensor], Limits]  # for the drops of these numbers
    rules: tuple[str, ...]  # The names of the baselines. The last is the most general.
    tune: Callable[["Plan", Drops], list[Row]]  # gives those rows
    guide: SE  # the cheapest that points the way: a deterministic equivalent, where there is one
    training: SE  # what the optimisation ends on
    scoring: SE  # what is reported: exact, or from blocks that no optimisation has seen
    levelling: SE  # what max-min ends on. A minimum would fit the noise of the few blocks that serve for a gradient.
    phases: tuple[Phase, ...]
    max_iterations: int
    starts_from_classical: bool  # and not from the last rule
    guide_fits: bool = True  # whether `guide` models this combiner and this fading
    tries_several_starts: bool = False
    tunes_on_few_blocks: bool = False  # on those of a sampled guide. A minimum or a target would fit their noise.
    frees_pilot_share: bool = False  # The search sets p and τ apart, so its rivals get the best common ratio.
    tunes_all_parameters: bool = True  # False only to rebuild a run from before the rules had their newer ones

    @property
    def cheapest(self) -> SE:
        """What stands in for a costly SE. A guide that does not model the link serves only in place of samples."""
        return self.guide if self.guide_fits or self.training.sampled else self.training
