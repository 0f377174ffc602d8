"""What power control returns."""

from dataclasses import dataclass
from typing import Any

from mmimo_torch.base import checks
from mmimo_torch.base.intervals import Interval
from mmimo_torch.base.text import as_html
from mmimo_torch.power.allocation import ResultFields
from mmimo_torch.power.comparison import Comparison


@dataclass(frozen=True, repr=False)
class PowerResult(ResultFields):
    """The optimised allocation, or the first rule of `compare`. It prints as a table against the other rows.

    Attributes:
        baselines: allocations by name, under the same budget. The table shows the first, the best rule and the
            classical algorithm, and this holds all.
        converged: for each drop, whether the search met its tolerance.
        iterations: for each drop, how often the SE and its gradient were evaluated.
        kept_baseline: for each drop, whether a baseline scored higher than the search, and so is the result.
        by_pilot_length: for each pilot length that was tried, the objective of each drop.
        target_share: with targets, for each drop, the largest share of all targets that was met; 1 if they are.
        unmet: with targets, which users [..., L, K] are below their targets.
    """

    def gain_over(self, name: str, metric: str = "objective") -> Interval:
        """The gain over another row as a share, with `mean` and the `half_width` of a paired 95% interval over drops.

        Args:
            name: one of `baselines`.
            metric: "objective", or one of the metrics. For an energy, a saving is negative.
        """
        gains = Comparison(self).gains
        own = gains[checks.check_choice("name", name, gains)]
        return own[checks.check_choice("metric", metric, own)]

    def to_records(self) -> list[dict[str, Any]]:
        """The table as a dict for each row, which `pandas.DataFrame` takes. "gain" is this result's over that row."""
        return Comparison(self).records()

    def to_latex(self, all_rows: bool = False) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package. `all_rows` adds the weaker baselines."""
        return Comparison(self).latex(all_rows)

    def __repr__(self) -> str:
        return Comparison(self).text()

    def _repr_html_(self) -> str:
        comparison = Comparison(self)
        return as_html(comparison.rows(), comparison.caption())
