"""What power control returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.text import as_html
from mmimo_torch.network.network import Network
from mmimo_torch.power.comparison import Comparison


class About(NamedTuple):
    """What the table of a result says in words."""

    name: str
    objective: str
    weighted: bool
    scoring: str
    own_rules: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Allocation:
    """Powers [..., L, K], the SE that they score, and for each drop [...] the objective and the metrics.

    The metrics are "sum_se_per_cell", "geometric_mean", "percentile_5", "minimum" and "energy", and for min-energy
    "target_share". Each is a figure of one drop: for the percentile of all users, pool `se`. `network` holds the
    pilots that the allocation uses.
    """

    pilot_power: PerUser
    payload_power: PerUser
    se: PerUser
    objective: Tensor
    metrics: dict[str, Tensor]
    network: Network

    def __repr__(self) -> str:
        return f"Allocation(shape={list(self.se.shape)}, mean objective={float(self.objective.mean()):.4g})"


@dataclass(frozen=True, repr=False)
class PowerResult(Allocation):
    """The optimised allocation, and how it came about. It prints as a table against the baselines.

    Attributes:
        baselines: allocations by name, under the same budget. One that equals a plainer one is left out.
        converged: for each drop, whether the search met its tolerance.
        iterations: for each drop, how often the SE and its gradient were evaluated.
        kept_baseline: for each drop, whether a baseline scored higher than the search, and so is the result.
        by_pilot_length: for each pilot length that was tried, the objective of each drop.
        target_share: for min-energy and each drop, the largest share of all targets that was met; 1 if they are.
        unmet: for min-energy, which users [..., L, K] are below their targets.
    """

    baselines: dict[str, Allocation]
    converged: Tensor
    iterations: Tensor
    kept_baseline: Tensor
    by_pilot_length: dict[int, Tensor]
    target_share: Tensor | None
    unmet: Tensor | None
    _about: About = About("optimised", "own", False, "the SE that was given")

    def __repr__(self) -> str:
        return Comparison(self).text()

    def _repr_html_(self) -> str:
        comparison = Comparison(self)
        return as_html(comparison.rows(), comparison.caption())
