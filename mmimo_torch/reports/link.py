"""BER and rate against SNR, for several receivers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mmimo_torch.base.intervals import Interval, for_table, gain_interval
from mmimo_torch.base.text import aligned
from mmimo_torch.reports.figures import panels, plain_text, style
from mmimo_torch.simulation.measurement import LinkReport

_FIGURES = {
    "ber": ("BER", ".2%", "Bit error rate"),
    "rate": ("rate (bit/s/Hz)", ".3f", "Bit-metric rate of a user (bit/s/Hz)"),
    "bler": ("coded block errors", ".2%", "Block error rate"),
}


@dataclass(frozen=True)
class LinkCurves:
    """Reports by receiver and SNR in dB. The first receiver is compared with the others at the `middle` SNR."""

    reports: dict[str, dict[float, LinkReport]]
    levels: list[float]
    middle: float

    @property
    def keys(self) -> list[str]:
        """The figures that every point has."""
        coded = all(report.bler for reports in self.reports.values() for report in reports.values())
        return list(_FIGURES)[: 2 + coded]

    def rows(self, figure: str) -> list[list[str]]:
        title, spec, _ = _FIGURES[figure]
        rows = [[title, *(f"{level:g} dB" for level in self.levels)]]
        for name, reports in self.reports.items():
            rows.append([name, *(for_table(getattr(reports[level], figure), spec) for level in self.levels)])
        return rows

    def changes(self) -> dict[str, Interval]:
        (_, first), *others = ((name, reports[self.middle].samples["ber"]) for name, reports in self.reports.items())
        return {name: gain_interval(first, other) for name, other in others}

    def text(self, paired: bool = True) -> str:
        if not paired:
            note = "± is a 95% confidence interval over drops, or blocks of one drop. Too few errors give none."
            return "\n\n".join([*(aligned(self.rows(key)) for key in self.keys), note])
        changes = self.changes()
        rows = [[f"at {self.middle:g} dB", "the learned BER against it", "coded block errors"]]
        for name, reports in self.reports.items():
            blocks = reports[self.middle].bler
            change = for_table(changes[name], "+.1%") if name in changes else ""
            rows.append([name, change, for_table(blocks, ".2%") if blocks else ""])
        tables = (*map(self.rows, self.keys), [row[: 3 if blocks and "bler" not in self.keys else 2] for row in rows])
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
        figure, axes = panels(len(self.keys), height=4.1)
        for panel, key in zip(axes, self.keys, strict=True):
            for n, (name, reports) in enumerate(self.reports.items()):
                means, widths = zip(*(getattr(reports[level], key) for level in self.levels), strict=True)
                widths = tuple(width or 0 for width in widths)
                panel.errorbar(self.levels, means, widths, label=plain_text(name), capsize=2, **style(n))
            panel.set(xlabel="SNR per antenna (dB)", ylabel=_FIGURES[key][2])
            if key != "rate" and any(getattr(x, key).mean for one in self.reports.values() for x in one.values()):
                panel.set_yscale("log", nonpositive="mask")
        columns = 4 if max(map(len, self.reports)) < 30 else 2
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=columns, frameon=False)
        return figure


def error_picture(errors: dict[str, np.ndarray]) -> Figure:
    """The error of an estimate on each element of a grid, [T, F], over the channel's power."""
    figure, axes = panels(len(errors), height=2.8, sharey=True)
    scale = LogNorm(min(x.min() for x in errors.values()), max(x.max() for x in errors.values()))
    for panel, (name, values) in zip(axes, errors.items(), strict=True):
        picture = panel.imshow(values, origin="lower", aspect="auto", norm=scale)
        panel.set(title=name, xlabel="Subcarrier", yticks=range(0, len(values), 2))
        panel.grid(False)
    axes[0].set_ylabel("OFDM symbol")
    figure.colorbar(picture, ax=axes, label="Normalised squared error")
    return figure
