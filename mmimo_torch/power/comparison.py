"""A result against its baselines: means, paired gains, and their table."""

import math
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.intervals import (
    Interval,
    bootstrap_interval,
    for_table,
    gain_interval,
    mean_interval,
    pooled_percentiles,
    ratio_interval,
)
from mmimo_torch.base.text import aligned, as_latex
from mmimo_torch.network.views import sum_name
from mmimo_torch.power.allocation import Allocation, ResultFields

POOLED = "pooled_percentile_5"
SIDE_INFORMATION = "The SE is the side-information bound, for a decoder that knows the channel estimates."
HEADINGS = {
    "sum_se_per_cell": "sum SE per cell",
    "geometric_mean": "geometric mean",
    POOLED: "5th percentile",
    "minimum": "mean minimum",
    "relative_energy": "relative energy",
}


def figures_of(allocation: Allocation) -> dict[str, Tensor]:
    """For each drop, on one axis."""
    return {name: x.flatten().cpu() for name, x in ({"objective": allocation.objective} | allocation.metrics).items()}


class Comparison:
    """With targets, a mean is over the drops where that row meets them all, and a gain over those where both do."""

    def __init__(self, result: ResultFields) -> None:
        self.result, self.name, self.net = result, result._about.name, result.network
        self.reference_name, self.reference = next(iter(result.baselines.items()))
        self.allocations: dict[str, Allocation] = {self.name: result, **result.baselines}
        self.figures = {label: figures_of(one) for label, one in self.allocations.items()}
        every = torch.ones(result.objective.numel(), dtype=torch.bool, device="cpu")
        self.met = {label: own.get("target_share", every) >= 1 for label, own in self.figures.items()}
        self.counted = {label: met if met.any() else every for label, met in self.met.items()}
        self.means = {label: self._means(label, drops) for label, drops in self.counted.items()}
        self.gains = {label: self._gains(label, self.met[label] & self.met[self.name]) for label in result.baselines}

    def _means(self, label: str, drops: Tensor) -> dict[str, Interval]:
        means = {key: mean_interval(values[drops]) for key, values in self.figures[label].items()}
        # The energy itself is often in no physical unit.
        energies = (self.figures[name]["energy"][drops] for name in (label, self.reference_name))
        pooled = bootstrap_interval(self._pooled(label, drops), int(drops.sum()))
        return means | {POOLED: pooled, "relative_energy": ratio_interval(*energies)}

    def _gains(self, label: str, drops: Tensor) -> dict[str, Interval]:
        ours, theirs = self.figures[self.name], self.figures[label]
        if not drops.any():
            return dict.fromkeys([*ours, POOLED, "relative_energy"], Interval(math.nan, None))
        gains = {key: gain_interval(ours[key][drops], values[drops]) for key, values in theirs.items()}
        ratios = self._pooled(self.name, drops) / self._pooled(label, drops)
        return gains | {POOLED: bootstrap_interval(ratios - 1, int(drops.sum())), "relative_energy": gains["energy"]}

    def _pooled(self, label: str, drops: Tensor) -> Tensor:
        se, active = (x.reshape(len(drops), -1).cpu()[drops] for x in (self.allocations[label].se, self.net.active))
        return pooled_percentiles(se, active)

    def records(self) -> list[dict[str, Any]]:
        """One for each row. The gain is the subject's over that row."""
        records = []
        for label, means in self.means.items():
            record: dict[str, Any] = {"allocation": label}
            gain = self.gains.get(label, {}).get("objective", (None, None))
            for key, figure in (
                {key: means[key] for key in ("objective", *HEADINGS, "energy")} | {"gain": gain}
            ).items():
                record[key], record[f"{key}_half_width"] = figure
            records.append(record)
        return records

    def latex(self) -> str:
        """The rows of means, with the gain in the objective as a last column."""
        gains = [f"gain of {self.name}", "", *(for_table(gains["objective"], "+.1%") for gains in self.gains.values())]
        return as_latex([[*row, gain] for row, gain in zip(self.rows(), gains, strict=False)], self.caption())

    def rows(self) -> list[list[str]]:
        about, with_targets = self.result._about, self.result.unmet is not None
        first = "weighted objective" if about.weighted else "objective" if about.objective == "own" else None
        headings = ({"objective": first} if first else {}) | HEADINGS | {"sum_se_per_cell": sum_name(self.net)}

        def cell(label: str, key: str) -> str:
            figure = self.means[label][key]
            return for_table(figure, ".3f" if 0.1 <= figure.mean < 1e4 else ".3g")

        def count(met: Tensor) -> list[str]:
            return [f"{int(met.sum())} of {len(met)}"] * with_targets

        rows = [["", *headings.values(), *["drops on target"] * with_targets]]
        rows += [[label, *(cell(label, key) for key in headings), *count(met)] for label, met in self.met.items()]
        for label, gains in self.gains.items():
            both = count(self.met[label] & self.met[self.name])
            rows.append([f"gain over {label}", *(for_table(gains[key], "+.1%") for key in headings), *both])
        return rows

    def caption(self) -> str:
        result, count = self.result, self.result.objective.numel()
        scoring = result._about.scoring
        lines = [f"In bit/s/Hz, scored on {scoring}. Energy is relative to {self.reference_name}."]
        if " bound" not in scoring and not scoring.endswith("given"):
            lines.append(SIDE_INFORMATION)
        if count > 1:
            lines.append("The 5th percentile pools the users of all drops. The other figures are means of each drop's.")
            lines.append("± is a 95% confidence interval over drops, paired for the gains.")
        if "greedy pilots" in result.baselines:
            lines.append(f"A row that names only its pilots uses channel inversion.{self._gain_of_pilots()}")
        if len(result.by_pilot_length) > 1:
            tried = ", ".join(f"{n}: {values.mean():.4g}" for n, values in result.by_pilot_length.items())
            lines.append(f"The best pilot length is {self.net.num_pilots}. The objective by length is {tried}.")
        if result.unmet is not None:
            lines.append(
                "A row has only the drops that meet every target, or all if none does. A gain needs both rows to."
            )
        if kept := int(result.kept_baseline.sum()):
            lines.append(f"On {kept} of {count} drops a baseline beat the search, and is the result.")
        best = torch.stack([self.figures[label]["objective"] for label in result.baselines]).amax(0)
        if result.unmet is None and (
            below := int((self.figures[self.name]["objective"] < best - 1e-6 * best.abs()).sum())
        ):
            lines.append(f"On {below} of {count} drops {self.name!r} is below another row.")
        return "\n".join(lines)

    def best_baseline(self) -> str:
        """The one of ours that leaves the least gain. A user's own rules are shown beside it."""
        sign = 1 if self.result.unmet is None else -1
        gains = {label: sign * gains["objective"].mean for label, gains in self.gains.items()}
        gains = {label: gain for label, gain in gains.items() if label not in self.result._about.own_rules}
        return min(gains, key=lambda label: math.inf if math.isnan(gains[label]) else gains[label])

    def text(self) -> str:
        return f"{aligned(self.rows())}\n\n{self.caption()}"

    def _gain_of_pilots(self) -> str:
        """Like against like: what the pilots and the powers each give does not add up."""
        if self.result.unmet is not None:
            return ""
        if self.name == "optimised" and (gains := self.gains.get("fixed pilots, optimised powers")):
            gain, powers = gains["objective"], "optimised powers"
        else:
            pair = (self.figures[label]["objective"] for label in ("greedy pilots", self.reference_name))
            gain, powers = gain_interval(*pair), "channel inversion"
        return f" The pilots gave {for_table(gain, '+.1%')} over the fixed ones, with {powers} on both."
