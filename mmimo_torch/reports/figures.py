"""The look that all figures share. They are built without pyplot, so no window opens and no global state changes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmimo_torch.base.storage import replacing

# Okabe and Ito's colours, which survive colour blindness. The markers survive printing in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
_MARKERS = "osD^vP*X"


def se_label(name: str = "sum SE per cell") -> str:
    return f"{name[0].upper()}{name[1:]} (bit/s/Hz)"


def style(number: int, marker: bool = True) -> dict[str, Any]:
    line = {"color": _COLOURS[number % 8], "linewidth": 1.4, "linestyle": ("-", "--", ":", "-.")[number // 8 % 4]}
    return line | ({"marker": _MARKERS[number % 8], "markersize": 4} if marker else {})


def panels(count: int = 1, width: float = 4.8, height: float = 3.7, **sharing: Any) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(width * count, height), dpi=130, layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False, **sharing)[0])
    for panel in axes:
        panel.grid(alpha=0.3, linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def distribution(curves: dict[str, np.ndarray]) -> Figure:
    """Of the users' SE, with the first curve on top."""
    figure, (panel,) = panels(width=4.8, height=3.2 + 0.1 * min(len(curves), 30))
    shares = np.linspace(0, 1, 1001)
    for n, (name, se) in enumerate(curves.items()):
        panel.plot(
            np.quantile(se, shares, method="inverted_cdf"),
            shares,
            label=name,
            zorder=3 - n / 1e4,
            **style(n, marker=False),
        )
    panel.set(xlabel="SE of a user (bit/s/Hz)", ylabel="Share of users below", ylim=(0, 1))
    figure.legend(
        loc="outside lower center", ncols=2 + (len(curves) > 30), fontsize=8.5 if len(curves) < 20 else 5, frameon=False
    )
    return figure


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    # Publishers refuse Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}):
        for suffix in formats:
            with replacing(stem.with_name(f"{stem.name}.{suffix}")) as file:
                figure.savefig(file, format=suffix, dpi=160)
