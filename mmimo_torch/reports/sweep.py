"""The table and the plot of a sweep. A record holds one point's settings, then its metrics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmimo_torch.base.intervals import Interval, for_table
from mmimo_torch.base.text import aligned
from mmimo_torch.link.combiners.combiner import OUR_NAMES, title_of
from mmimo_torch.power.comparison import HEADINGS
from mmimo_torch.reports.figures import distribution, panels, plain_text, se_label, style

Record = dict[str, Any]
_USUAL = "side-information"
AXES = {
    "num_antennas": ("M", "Number of antennas, M"),
    "snr_db": ("SNR", "SNR per antenna (dB)"),
    "users_per_cell": ("K", "Users per cell, K"),
    "pilot_reuse": ("β", "Pilot reuse, β"),
    "adc_bits": ("bits", "Bits of the converters"),
    "evm": ("EVM", "Error vector magnitude"),
}
_OTHER_AXES = {
    "coherence_symbols": ("S", "Symbols in a coherence block, S"),
    "doppler": ("ν", "Doppler shift × symbol time, ν"),
    "k_factor": ("κ", "Rician factor, κ"),
    "delay_spread_s": ("delay spread", "Delay spread (s)"),
    "doppler_hz": ("Doppler", "Doppler shift (Hz)"),
    "pilot_symbols": ("pilot symbols", "OFDM symbols with pilots"),
}


def axis_names(key: str) -> tuple[str, str]:
    """An option's short name for tables and legends, and its long one for an axis."""
    return (AXES | _OTHER_AXES).get(key, (key, key))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def shown_value(value: Any) -> str:
    return f"{value:g}" if is_number(value) else str(value)


def on_axis(value: Any) -> Any:
    return value if is_number(value) else plain_text(str(value))


def sweep_rows(records: list[Record], axes: Sequence[str], sum_name: str) -> list[list[str]]:
    settings = [key for key in axes if records[0][key] is not None and key not in ("method", "num_pilots")]
    figures = {key: name for key, name in HEADINGS.items() if key != "relative_energy"} | {"sum_se_per_cell": sum_name}
    rows = [["combiner", "method", *(axis_names(key)[0] for key in settings), "B", *figures.values()]]
    for record in records:
        rows.append(
            [
                title_of(record["combiner"]),
                record["method"],
                *(shown_value(record[key]) for key in (*settings, "num_pilots")),
            ]
        )
        rows[-1] += [for_table(Interval(record[key], record[f"{key}_half_width"]), ".3f") for key in figures]
    return rows


def sweep_table(records: list[Record], axes: Sequence[str], sum_name: str) -> str:
    return f"{aligned(sweep_rows(records, axes, sum_name), left=2)}\n\n{sweep_caption(records)}"


def sweep_caption(records: list[Record]) -> str:
    users: dict[str, dict[str, None]] = {}
    for record in records:
        users.setdefault(record["bound_name"], {})[title_of(record["combiner"])] = None
    bounds = [f"{bound} for {', '.join(names)}" if len(users) > 1 else bound for bound, names in users.items()]
    interval = " The 5th percentile pools all drops' users. ± is a 95% confidence interval over drops."
    interval *= records[0]["minimum_half_width"] is not None
    closed = {title_of(r["combiner"]): None for r in records if r["method"] == "exact" and r["bound_name"] != _USUAL}
    forms = f" It is in closed form, without any blocks, for {', '.join(closed)}." * bool(closed)
    ways: dict[str, dict[str, None]] = {}
    for record in (record for record in records if record["normalization"]):
        ways.setdefault(record["normalization"], {})[title_of(record["combiner"])] = None
    forms += "".join(f' The precoders {", ".join(names)} have normalization="{way}".' for way, names in ways.items())
    return f"In bit/s/Hz.{interval}\nThe bound: {'; '.join(bounds)}.{forms}"


def sweep_figure(records: list[Record], axes: Sequence[str], sum_name: str) -> Figure:
    """The setting with the most values is the x axis. With none, each combiner gets a bar."""
    counts = {key: len({record[key] for record in records}) for key in axes}
    along = max(counts, key=lambda key: counts[key])
    figure, (panel,) = panels(width=7.2 if counts[along] > 1 else 4.8, height=4.2)
    panel.set_ylabel(se_label(sum_name))
    if counts[along] == 1:
        means, widths = _sums(records)
        panel.bar([title_of(record["combiner"]) for record in records], means, yerr=widths, color=style(0)["color"])
        return figure
    curves: dict[str, list[Record]] = {}
    for record in sorted(
        records,
        key=lambda record: (
            [*OUR_NAMES, record["combiner"]].index(record["combiner"]),
            record[along] if is_number(record[along]) else 0,
        ),
    ):
        others = [
            f"{axis_names(key)[0]} = {shown_value(record[key])}" for key in axes if key != along and counts[key] > 1
        ]
        curves.setdefault(", ".join([title_of(record["combiner"]), *others]), []).append(record)
    for n, (label, points) in enumerate(curves.items()):
        panel.errorbar(
            [on_axis(point[along]) for point in points], *_sums(points), label=plain_text(label), capsize=2, **style(n)
        )
    panel.set_xlabel(axis_names(along)[1])
    panel.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", fontsize=9 if len(curves) < 20 else 5, frameon=False)
    return figure


def sweep_distribution(records: list[Record], axes: Sequence[str], users: list[np.ndarray]) -> Figure:
    """Each point's SE, over the users of all drops."""
    varied = [key for key in axes if len({record[key] for record in records}) > 1]
    labels = [
        ", ".join([title_of(r["combiner"]), *(f"{axis_names(key)[0]} = {shown_value(r[key])}" for key in varied)])
        for r in records
    ]
    return distribution({label: se[~np.isnan(se)] for label, se in zip(labels, users, strict=True)})


def _sums(records: list[Record]) -> tuple[list[float], list[float]]:
    return [r["sum_se_per_cell"] for r in records], [r["sum_se_per_cell_half_width"] or 0 for r in records]
