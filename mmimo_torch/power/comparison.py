"""A result against its baselines: means, paired gains, and their table."""

import math
from collections.abc import Sequence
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
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.text import aligned
from mmimo_torch.network.views import sum_name
from mmimo_torch.power.allocation import Allocation, ResultFields
from mmimo_torch.power.objectives.listed import kind_of

POOLED = "pooled_percentile_5"
SIDE_INFORMATION = "The SE is the side-information bound, for a decoder that knows the channel estimates."
HEADINGS = {
    "sum_se_per_cell": "sum SE per cell",
    "geometric_mean": "geometric mean",
    POOLED: "5th percentile",
    "minimum": "mean minimum",
    "relative_energy": "relative energy",
}
EFFICIENCY = "bits_per_joule"


def figures_of(allocation: Allocation) -> dict[str, Tensor]:
    """For each drop, on one axis."""
    return {name: x.flatten().cpu() for name, x in ({"objective": allocation.objective} | allocation.metrics).items()}


class Comparison:
    """With targets, a mean is over the drops where that row meets them all, and a gain over those where both do."""

    def __init__(self, result: ResultFields) -> None:
        self.result, self.name, self.net = result, result._about.name, result.network
        self.kind = kind_of(result._about.objective)
        self.reference_name, self.reference = next(iter(result.baselines.items()))
        self.allocations: dict[str, Allocation] = {self.name: result, **result.baselines}
        self.figures = {label: figures_of(one) for label, one in self.allocations.items()}
        every = torch.ones(result.objective.numel(), dtype=torch.bool, device="cpu")
        self.met = {label: own.get("target_share", every) >= 1 for label, own in self.figures.items()}
        self.counted = {label: met if met.any() else every for label, met in self.met.items()}
        self.keys = [*[EFFICIENCY] * (EFFICIENCY in result.metrics), *HEADINGS]  # of the table's columns
        self.means = {label: self._means(label, drops) for label, drops in self.counted.items()}
        self.gains = {label: self._gains(label, self.met[label] & self.met[self.name]) for label in result.baselines}
        self.equal_to = self._coinciding()

    def _coinciding(self) -> dict[str, str]:
        """Those of our rules that have the powers and the pilots of a plainer one, each with that one's name."""
        found: dict[str, str] = {}
        rules = sorted(self._rules(), key=lambda label: "best" in label)
        for n, label in enumerate(rules):
            same = (other for other in rules[:n] if _equal(self.allocations[label], self.allocations[other]))
            if plainer := next(same, None):
                found[label] = plainer
        return found

    def _rules(self) -> list[str]:
        """Our baselines, less the classical algorithm."""
        own = self.result._about.own_rules
        return [name for name in self.gains if name not in own and name.removesuffix(", ours") != self.kind.rival]

    def shown(self, all_rows: bool) -> list[str]:
        """The rows of a table. The short one has, of our rules, only the first and the best."""
        rules = self._rules()
        left_out = self.equal_to if all_rows else set(rules) - {self.reference_name, self.best_baseline(rules)}
        return [label for label in self.allocations if label not in left_out]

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
            figures = {key: means[key] for key in ("objective", *self.keys, "energy")} | {"gain": gain}
            for key, figure in figures.items():
                record[key], record[f"{key}_half_width"] = figure
            records.append(record)
        return records

    def latex(self, all_rows: bool = False) -> str:
        """The rows of means, with the gain in the objective as a last column, and a note on what they are of."""
        about, labels = self.result._about, self.shown(all_rows)
        metric = "weighted objective" if about.weighted else self.kind.title or sum_name(self.net)
        gains = [f"gain of {self.name} in {metric}", ""]
        gains += [for_table(self.gains[label]["objective"], "+.1%") for label in labels[1:]]
        rows = [[*row, gain] for row, gain in zip(self.rows(all_rows), gains, strict=False)]
        intervals = " ± is a 95% confidence interval over drops." * (self.result.objective.numel() > 1)
        note = f"{self.scored_on()} Energy is relative to {self.reference_name}.{intervals}"
        return as_latex(rows, self.caption(all_rows), note)

    def scored_on(self) -> str:
        bound = ", by the side-information bound" * self._by_side_information()
        return f"In bit/s/Hz, scored on {self.result._about.scoring}{bound}.{self._consumption()}{self._untuned()}"

    def _untuned(self) -> str:
        text = " The rules are not tuned, so no gain over a tuned rule or a classical algorithm is claimed."
        return "" if any("best" in label for label in self._rules()) else text

    def _consumption(self) -> str:
        consumption = self.result._about.consumption
        return f" The energy efficiency is for {consumption}." * bool(consumption)

    def _by_side_information(self) -> bool:
        return " bound" not in self.result._about.scoring and not self.result._about.scoring.endswith("given")

    def rows(self, all_rows: bool = False) -> list[list[str]]:
        labels = self.shown(all_rows)
        about, with_targets = self.result._about, self.result.unmet is not None
        first = "weighted objective" if about.weighted else None if self.kind.has_column else self.kind.title
        titles = HEADINGS | {"sum_se_per_cell": sum_name(self.net), EFFICIENCY: "Mbit/J"}
        headings = ({"objective": first} if first else {}) | {key: titles[key] for key in self.keys}

        def cell(label: str, key: str) -> str:
            figure = self.means[label][key]
            if key == EFFICIENCY:
                figure = Interval(figure.mean / 1e6, figure.half_width and figure.half_width / 1e6)
            return for_table(figure, ".3f" if 0.1 <= figure.mean < 1e4 else ".3g")

        def count(met: Tensor) -> list[str]:
            return [f"{int(met.sum())} of {len(met)}"] * with_targets

        rows = [["", *headings.values(), *["drops on target"] * with_targets]]
        rows += [[label, *(cell(label, key) for key in headings), *count(self.met[label])] for label in labels]
        rivals = {self.reference_name, self.best_baseline(), *about.own_rules}
        for label in (label for label in labels[1:] if all_rows or label in rivals):
            gains, both = self.gains[label], count(self.met[label] & self.met[self.name])
            rows.append([f"gain over {label}", *(for_table(gains[key], "+.1%") for key in headings), *both])
        return rows

    def caption(self, all_rows: bool = False) -> str:
        result, count = self.result, self.result.objective.numel()
        scoring = result._about.scoring
        lines = [f"In bit/s/Hz, scored on {scoring}. Energy is relative to {self.reference_name}."]
        if self._by_side_information():
            lines.append(SIDE_INFORMATION)
        lines += filter(None, [self._consumption().strip(), self._untuned().strip()])
        if count > 1:
            lines.append("The 5th percentile pools the users of all drops. The other figures are means of each drop's.")
            lines.append("± is a 95% confidence interval over drops, paired for the gains.")
        if self.equal_to:
            lines.append(" ".join(f"{label!r} coincides with {other!r}." for label, other in self.equal_to.items()))
        if weaker := [label for label in self.shown(True) if label not in self.shown(all_rows)]:
            lines.append(f"Weaker rows are in the files and in result.baselines: {'; '.join(weaker)}.")
        if "greedy pilots" in self._rules():
            lines.append(f"A row that names only its pilots uses {self.reference_name}.{self._gain_of_pilots()}")
        if len(result.by_pilot_length) > 1:
            tried = ", ".join(f"{n}: {values.mean():.4g}" for n, values in result.by_pilot_length.items())
            lines.append(f"The best pilot length is {self.net.num_pilots}. The objective by length is {tried}.")
        if result.unmet is not None:
            lines.append(
                "A row has only the drops that meet every target, or all if none does. A gain needs both rows to."
            )
        if kept := int(result.kept_baseline.sum()):
            lines.append(
                f"On {kept} of {count} drops a baseline was at least as good as the search, and is the result."
            )
        best = torch.stack([self.figures[label]["objective"] for label in result.baselines]).amax(0)
        below = int((self.figures[self.name]["objective"] < best - 1e-6 * best.abs()).sum())
        if result.unmet is None and below:
            lines.append(f"On {below} of {count} drops {self.name!r} is below another row.")
        return "\n".join(lines)

    def best_baseline(self, among: Sequence[str] | None = None) -> str:
        """The one of ours that leaves the least gain. A user's own rules are shown beside it."""
        sign = -1 if self.kind.is_cost else 1
        gains = {label: sign * gains["objective"].mean for label, gains in self.gains.items()}
        gains = {label: gain for label, gain in gains.items() if label not in self.result._about.own_rules}
        gains = {
            label: gain for label, gain in gains.items() if label in (among or gains) and label not in self.equal_to
        }
        return min(gains, key=lambda label: math.inf if math.isnan(gains[label]) else gains[label])

    def text(self, all_rows: bool = False) -> str:
        return f"{aligned(self.rows(all_rows))}\n\n{self.caption(all_rows)}"

    def _gain_of_pilots(self) -> str:
        """Like against like: what the pilots and the powers each give does not add up."""
        if self.result.unmet is not None:
            return ""
        if self.name == "optimised" and (gains := self.gains.get("fixed pilots, optimised powers")):
            gain, powers = gains["objective"], "optimised powers"
        else:
            pair = (self.figures[label]["objective"] for label in ("greedy pilots", self.reference_name))
            gain, powers = gain_interval(*pair), self.reference_name
        return f" The pilots gave {for_table(gain, '+.1%')} over the fixed ones, with {powers} on both."


def _equal(one: Allocation, other: Allocation) -> bool:
    powers = zip((one.pilot_power, one.payload_power), (other.pilot_power, other.payload_power), strict=True)
    pilots = one.network.num_pilots == other.network.num_pilots and one.network.pilots.equal(other.network.pilots)
    ours, theirs = one.network.serving, other.network.serving
    pilots = pilots and (ours is None or theirs is None or bool((ours == theirs).all()))
    return pilots and all(torch.allclose(x, y, rtol=1e-6, atol=0) for x, y in powers)
