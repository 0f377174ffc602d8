"""The look that all figures share. They are built without pyplot, so no window opens and no global state changes."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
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


def plain_text(name: str) -> str:
    """A name as matplotlib shows it unchanged. It reads $ as mathematics, and hides a label that starts with _."""
    return re.sub("^_", "\u200b_", name.replace("$", r"\$"))


@contextmanager
def optional_figure(name: str) -> Iterator[None]:
    """A figure that fails is reported, and costs no result."""
    try:
        yield
    except Exception as error:
        print(f"warning: The figure {name} is left out. {type(error).__name__}: {error}", file=sys.stderr)


def drawn(builders: Mapping[str, Callable[[], Figure | None]], folder: Path) -> dict[str, Figure]:
    """Build and save figures, and return those that worked."""
    figures = {}
    for name, build in builders.items():
        with optional_figure(name):
            if (figure := build()) is not None:
                save(figure, folder / name)
                figures[name] = figure
    return figures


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
    """Of the users' SE, with the first curve wide and below the others, so that one that ties with it shows."""
    figure, (panel,) = panels(width=4.8, height=3.2 + 0.1 * min(len(curves), 30))
    shares = np.linspace(0, 1, 1001)
    for n, (name, se) in enumerate(curves.items()):
        look: dict[str, Any] = style(n, marker=False) | {"linewidth": 1.2 if n else 3.4}
        panel.plot(
            np.quantile(se, shares, method="inverted_cdf"),
            shares,
            label=plain_text(name),
            zorder=2 + n / 1e4,
            **look,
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
