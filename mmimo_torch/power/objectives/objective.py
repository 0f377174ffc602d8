"""What an objective says of itself, and the one that is a user's function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.network import Network
from mmimo_torch.power.limits import by_user, payload_rows
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.plan import Plan, Row
from mmimo_torch.power.utility import Utility

CustomObjective: TypeAlias = Callable[..., Tensor]


@dataclass(eq=False)
class Objective(Utility):
    """On the drops of `net`. A subclass needs only a `name` and a `value`.

    Attributes:
        given: the name or the function that the user gave.
        title: of its value in a table. Without one it is the sum SE, which the network names.
        axis: the label of its value in a figure.
        unit: for a caption, where it is not bit/s/Hz.
        rival: the name of its classical algorithm, if it has one.
        has_column: whether it is among the figures of every table. If not, it gets a column of its own.
        is_cost: whether less of its value is better.
        is_minimum: whether the search must sharpen its smooth form on the way.
        has_several_peaks: whether the search should try several starts.
        counts_watts: whether it needs a `consumption`.
    """

    net: Network
    weights: PerUser
    given: Any = None
    consumption: Any = None
    downlink: bool = False

    name: ClassVar[str]
    title, axis, unit, rival = "objective", "Objective", "", ""
    has_column = takes_weights = takes_targets = is_cost = is_minimum = has_several_peaks = counts_watts = False

    @staticmethod
    def classical(plan: Plan, drops: Drops, start: Tensor) -> Row:
        """The `rival`, from the powers of the best rule. It is free to move whatever the search moves."""
        raise NotImplementedError

    @staticmethod
    def start(plan: Plan, drops: Drops, variables: Tensor) -> Tensor:
        """The variables that the search starts from, given those of the best baseline."""
        return variables

    @staticmethod
    def finish(plan: Plan, drops: Drops, powers: Tensor) -> Tensor:
        """The powers to report, given those that the search ended on."""
        return powers


class OwnObjective(Objective):
    """A user's function of (se, active), or of (se, active, pilot_power, payload_power). It may ask for link_power."""

    name, broadcasts, takes_targets = "own", False, True

    def value(self, se: PerUser, powers: Tensor) -> Tensor:
        given = dict(zip(("pilot_power", "payload_power"), by_user(powers), strict=True))
        try:
            parameters = inspect.signature(getattr(self.given, "forward", self.given)).parameters
        except ValueError:  # Built-in functions have none.
            parameters = inspect.Signature().parameters
        needed = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        links = {"link_power": payload_rows(powers)} if "link_power" in parameters else {}
        if sum(p.name not in links for p in needed) == 4:
            value = self.given(se, self.weights > 0, *given.values(), **links)
        else:
            named = {name: given[name] for name in given.keys() & parameters.keys()}
            value = self.given(se, self.weights > 0, **named, **links)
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
