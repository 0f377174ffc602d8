"""A power control problem, as the user states it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.link.combiners.combiner import COMBINERS
from mmimo_torch.power.budget import CONTROLS, Budget, one_or_each
from mmimo_torch.power.objectives import OBJECTIVES, CustomObjective

TRAINING_METHODS = ("auto", "deterministic", "exact", "monte-carlo")
DIRECTIONS = ("uplink", "downlink")
PILOT_ALLOCATIONS = ("fixed", "greedy", "optimize")


@dataclass(frozen=True)
class Problem:
    """The arguments of `optimize_power`, which documents them."""

    objective: str | CustomObjective = "proportional-fair"
    combiner: str = "m-mmse"
    budget: Budget = field(default_factory=Budget)
    control: str = "joint"
    weights: Tensor | None = None
    target_se: Tensor | float | None = None
    pilot_allocation: str = "fixed"
    pilot_lengths: Sequence[int] | None = None
    distinct_pilots: bool = False
    direction: str = "uplink"
    train_on: str | Rate = "auto"
    score_on: Rate | None = None
    training_blocks: int | None = None
    scoring_blocks: int | None = None
    max_iterations: int = 5000
    chunk_size: int = 32
    seed: int = 0

    def __post_init__(self) -> None:
        if self.budget is None:
            object.__setattr__(self, "budget", Budget())
        if not isinstance(self.budget, Budget):
            raise TypeError(f"budget must be a Budget, such as Budget(peak_dbm=23), got {self.budget!r}.")
        for name, choices in {"objective": OBJECTIVES, "train_on": TRAINING_METHODS}.items():
            if not callable(getattr(self, name)):
                checks.check_choice(name, getattr(self, name), choices)
        if self.score_on is not None and not callable(self.score_on):
            raise TypeError(f"score_on must be an SE layer, such as EmpiricalSE(), got {self.score_on!r}.")
        checks.check_choice("combiner", self.combiner, COMBINERS)
        checks.check_choice("control", self.control, CONTROLS)
        checks.check_count("max_iterations", self.max_iterations, 10**9)
        checks.check_count("chunk_size", self.chunk_size, checks.MAX_DROPS)
        derive_seed(self.seed)
        if checks.check_choice("direction", self.direction, DIRECTIONS) == "downlink":
            self.refuse("does not apply to the downlink", "control", "pilot_allocation")
        elif self.budget.station_watts is not None:
            raise ValueError("station_watts does not apply to the uplink. Set direction to downlink, or leave it out.")
        if checks.check_choice("pilot_allocation", self.pilot_allocation, PILOT_ALLOCATIONS) == "fixed":
            self.refuse("has no effect while pilot_allocation is fixed", "pilot_lengths", "distinct_pilots")
        if self.pilot_lengths is not None:
            given: Any = self.pilot_lengths if isinstance(self.pilot_lengths, Iterable) else [self.pilot_lengths]
            lengths = sorted({checks.check_count("pilot_lengths", length, checks.MAX_PILOTS) for length in given})
            if not lengths:
                raise ValueError("pilot_lengths is empty. List at least one, or leave it out.")
            object.__setattr__(self, "pilot_lengths", lengths)
        if self.objective != "min-energy":
            self.refuse("applies only to the objective min-energy", "target_se")
        elif self.target_se is None:
            raise ValueError("The objective min-energy needs target_se, in bit/s/Hz.")
        else:
            object.__setattr__(
                self, "target_se", one_or_each("target_se", self.target_se, partial(checks.check_number, least=0))
            )

    def refuse(self, reason: str, *names: str) -> None:
        """Refuse those of these arguments that are not at their defaults."""
        for name in names:
            value, default = getattr(self, name), getattr(Problem, name)
            if value is not default and (default is None or value != default):
                raise ValueError(f"{name} {reason}. Leave it out.")
