"""What power control returns."""

from dataclasses import dataclass

from mmimo_torch.base.text import as_html
from mmimo_torch.power.allocation import ResultFields
from mmimo_torch.power.comparison import Comparison


@dataclass(frozen=True, repr=False)
class PowerResult(ResultFields):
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

    def __repr__(self) -> str:
        return Comparison(self).text()

    def _repr_html_(self) -> str:
        comparison = Comparison(self)
        return as_html(comparison.rows(), comparison.caption())
