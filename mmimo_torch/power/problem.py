"""A power control problem, as the user states it."""

from dataclasses import dataclass, field

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.sampled import Rate
from mmimo_torch.link.combiners.combiner import COMBINERS
from mmimo_torch.power.budget import CONTROLS, Budget
from mmimo_torch.power.objectives import OBJECTIVES, CustomObjective

TRAINING_METHODS = ("auto", "deterministic", "exact", "monte-carlo")


@dataclass(frozen=True)
class Problem:
    """The arguments of `optimize_power`, which documents them."""

    objective: str | CustomObjective = "proportional-fair"
    combiner: str = "m-mmse"
    budget: Budget = field(default_factory=Budget)
    control: str = "joint"
    weights: Tensor | None = None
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

    def refuse(self, reason: str, *names: str) -> None:
        """Refuse those of these arguments that are not at their defaults."""
        for name in names:
            value, default = getattr(self, name), getattr(Problem, name)
            if value is not default and (default is None or value != default):
                raise ValueError(f"{name} {reason}. Leave it out.")
