"""The table and the figure of a sweep of power control."""

from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from mmimo_torch.base.intervals import Interval, for_table
from mmimo_torch.base.text import aligned
from mmimo_torch.network.views import sum_name
from mmimo_torch.power.comparison import Comparison
from mmimo_torch.power.objectives.listed import kind_of
from mmimo_torch.reports.figures import plain_text, se_label, style
from mmimo_torch.reports.sweep import axis_names, is_number, on_axis, shown_value


@dataclass(frozen=True)
class SweepReport:
    """Each point's swept settings, and its result against its baselines."""

    points: list[tuple[dict[str, Any], Comparison]]

    def records(self) -> list[dict[str, Any]]:
        """One for each allocation of each point. The gain is the result's over that allocation."""
        return [
            {f"swept_{key}" if key in record else key: value for key, value in settings.items()} | record
            for settings, one in self.points
            for record in one.records()
        ]

    def rows(self) -> list[list[str]]:
        swept, first = self.points[0]
        own = first.result._about.own_rules
        rows = [
            [
                *swept,
                "objective" if "objective" not in swept else "its value",
                sum_name(first.net),
                *(f"gain over {name}" for name in (first.reference_name, *own, "the best baseline")),
                "which is",
            ]
        ]
        for settings, one in self.points:
            means, best = one.means[one.name], one.best_baseline()
            gains = (for_table(one.gains[label]["objective"], "+.1%") for label in (one.reference_name, *own, best))
            rows.append(
                [
                    *map(shown_value, settings.values()),
                    f"{means['objective']:.4g}",
                    for_table(means["sum_se_per_cell"], ".3f"),
                    *gains,
                    best,
                ]
            )
        return rows

    def note(self) -> str:
        """What the points were scored on, each way once."""
        ways = dict.fromkeys(one.result._about.scoring for _, one in self.points)
        bound = ", by the side-information bound" * self.points[0][1]._by_side_information()
        kinds = dict.fromkeys(one.kind for _, one in self.points)
        objectives = " and ".join(kind.name for kind in kinds)
        units = "".join(f", and {kind.unit}" for kind in kinds if kind.unit)
        models = "".join(dict.fromkeys(one._consumption() + one._untuned() for _, one in self.points))
        scored = f"The SE is in bit/s/Hz{units}. It is scored on {'; '.join(ways)}{bound}."
        return f"Gains are in the objective, {objectives}. {scored}{models}"

    def text(self) -> str:
        interval = " ± is a 95% confidence interval over drops, paired for the gains."
        several = self.points[0][1].result.objective.numel() > 1
        caption = f"{self.note()}\nsweep.csv has every baseline.{interval * several}"
        return f"{aligned(self.rows(), left=0)}\n\n{caption}"

    def figure(self) -> Figure:
        """A row for each objective. The setting with the most values is the x axis, and a number is preferred."""
        swept = self.points[0][0]
        along = max(
            swept, key=lambda key: (key != "objective", is_number(swept[key]), len({p[key] for p, _ in self.points}))
        )
        objectives = list(dict.fromkeys(one.result._about.objective for _, one in self.points))
        figure = Figure(figsize=(8, 0.6 + 3.2 * len(objectives)), dpi=130, layout="constrained")
        styles: dict[str, int] = {}
        numeric = is_number(swept[along])
        of_sum = se_label(sum_name(self.points[0][1].net))
        for objective, (left, right) in zip(
            objectives, figure.subplots(len(objectives), 2, squeeze=False), strict=True
        ):
            curves: dict[tuple[Any, str], list[tuple[Any, Interval]]] = {}
            for settings, one in self.points:
                if one.result._about.objective == objective:
                    group = "".join(
                        f", {axis_names(k)[0]} = {shown_value(v)}"
                        for k, v in settings.items()
                        if k not in (along, "objective")
                    )
                    for name, label in _compared(one).items():
                        curves.setdefault((left, name + group), []).append(
                            (on_axis(settings[along]), one.means[label]["objective"])
                        )
                        if label != one.name:
                            gain = one.gains[label]["objective"]
                            percent = Interval(100 * gain.mean, gain.half_width and 100 * gain.half_width)
                            curves.setdefault((right, name + group), []).append((on_axis(settings[along]), percent))
            for (panel, name), points in curves.items():
                x, y = zip(*(sorted(points, key=lambda point: point[0]) if numeric else points), strict=True)
                look = style(styles.setdefault(name, len(styles))) | ({} if numeric else {"linestyle": "none"})
                panel.errorbar(
                    x,
                    [one.mean for one in y],
                    [one.half_width or 0 for one in y],
                    capsize=2,
                    label=plain_text(name),
                    **look,
                )
            for panel, title in ((left, kind_of(objective).axis or of_sum), (right, "Gain of the result over it (%)")):
                panel.set(xlabel=axis_names(along)[1], ylabel=title)
                panel.grid(alpha=0.3, linewidth=0.6)
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
        )
        return figure


def _compared(one: Comparison) -> dict[str, str]:
    """The curves' names, and the allocation that each shows at this point."""
    names = (one.name, one.reference_name, *one.result._about.own_rules)
    return {name: name for name in names} | {"the best baseline": one.best_baseline()}
