"""What power control returns."""

from dataclasses import dataclass

from torch import Tensor

from mmimo_torch.base.shapes import PerUser


@dataclass(frozen=True)
class Allocation:
    """Powers [..., L, K], the SE that they score, and for each drop [...] the objective and the metrics.

    The metrics are "sum_se_per_cell", "geometric_mean", "percentile_5", "minimum" and "energy".
    """

    pilot_power: PerUser
    payload_power: PerUser
    se: PerUser
    objective: Tensor
    metrics: dict[str, Tensor]


@dataclass(frozen=True)
class PowerResult(Allocation):
    """The optimised allocation, and how it came about.

    Attributes:
        baselines: allocations by name, under the same budget. One that equals a plainer one is left out.
        converged: for each drop, whether the search met its tolerance.
        iterations: for each drop, how often the SE and its gradient were evaluated.
        kept_baseline: for each drop, whether a baseline scored higher than the search, and so is the result.
    """

    baselines: dict[str, Allocation]
    converged: Tensor
    iterations: Tensor
    kept_baseline: Tensor
