"""BER and rate against SNR, for several receivers."""

from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from mmimo_torch.base.intervals import Interval, for_table, gain_interval
from mmimo_torch.base.text import aligned
from mmimo_torch.reports.figures import panels, style
from mmimo_torch.simulation.measurement import LinkReport


@dataclass(frozen=True)
class LinkCurves:
    """Reports by receiver and SNR in dB. The first receiver is compared with the others at the `middle` SNR."""

    reports: dict[str, dict[float, LinkReport]]
    levels: list[float]
    middle: float

    def rows(self, figure: str) -> list[list[str]]:
        title, spec = {"ber": ("BER", ".2%"), "rate": ("rate (bit/s/Hz)", ".3f")}[figure]
        rows = [[title, *(f"{level:g} dB" for level in self.levels)]]
        for name, reports in self.reports.items():
            rows.append([name, *(for_table(getattr(reports[level], figure), spec) for level in self.levels)])
        return rows

    def changes(self) -> dict[str, Interval]:
        (_, first), *others = ((name, reports[self.middle].samples["ber"]) for name, reports in self.reports.items())
        return {name: gain_interval(first, other) for name, other in others}

    def text(self) -> str:
        changes = self.changes()
        rows = [[f"at {self.middle:g} dB", "the learned BER against it", "coded block errors"]]
        for name, reports in self.reports.items():
            blocks = reports[self.middle].bler
            change = for_table(changes[name], "+.1%") if name in changes else ""
            rows.append([name, change, for_table(blocks, ".2%") if blocks else ""])
        tables = (self.rows("ber"), self.rows("rate"), [row[: 3 if blocks else 2] for row in rows])
        return "\n\n".join(
            [
                *map(aligned, tables),
                "± is a 95% confidence interval over drops, paired for the changes. Too few errors give none.",
            ]
        )

    def records(self) -> list[dict[str, Any]]:
        records = []
        for name, reports in self.reports.items():
            for level, report in reports.items():
                record: dict[str, Any] = {"receiver": name, "snr_db": level}
                for key in ("ber", "rate", "bler"):
                    record[key], record[f"{key}_half_width"] = getattr(report, key) or (None, None)
                records.append(record)
        return records

    def figure(self) -> Figure:
        figure, axes = panels(2, height=4.1)
        for n, (name, reports) in enumerate(self.reports.items()):
            for panel, key in zip(axes, ("ber", "rate"), strict=True):
                means, widths = zip(*(getattr(reports[level], key) for level in self.levels), strict=True)
                panel.errorbar(self.levels, means, [width or 0 for width in widths], label=name, capsize=2, **style(n))
        axes[0].set(xlabel="SNR per antenna (dB)", ylabel="Bit error rate")
        if any(report.ber.mean for reports in self.reports.values() for report in reports.values()):
            axes[0].set_yscale("log", nonpositive="mask")
        axes[1].set(xlabel="SNR per antenna (dB)", ylabel="Bit-metric rate of a user (bit/s/Hz)")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
        return figure
