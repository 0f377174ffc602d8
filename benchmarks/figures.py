"""Draws two figures of the docs: python -m benchmarks.figures"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import mmimo_torch as mm

IMAGES = Path(__file__).parent.parent / "docs" / "images"
COLOURS = ("#777777", "#E69F00", "#009E73", "#0072B2")


def draw(panel: plt.Axes, curves: dict[str, Any], title: str) -> None:
    for (name, allocation), colour in zip(curves.items(), COLOURS, strict=True):
        panel.ecdf(allocation.se.flatten(), label=name, color=colour)
    panel.set(xlabel="SE of a user (bit/s/Hz)", title=title, xlim=(0, None))
    panel.grid(alpha=0.3)


def pilots_and_powers() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for panel, (cells, reuse) in zip(axes, [(21, 1), (28, 4)], strict=True):
        result = mm.optimize_power(mm.hex_network(10, reuse, 100, 8, num_cells=cells), pilot_allocation="optimize")
        names = ["channel inversion", "fixed pilots, optimised powers", "greedy pilots, optimised powers"]
        curves = {name: result.baselines[name] for name in names} | {"both optimised": result}
        draw(panel, curves, f"Pilot reuse {reuse}, {cells} cells")
    axes[0].set_ylabel("Share of users below")
    axes[1].legend(loc="upper left", fontsize=9)
    figure.savefig(IMAGES / "pilots_and_powers.png", dpi=130)


def downlink() -> None:
    net = mm.hex_network(num_drops=8, num_cells=28)
    results = {
        name: mm.optimize_power(net, name, direction="downlink") for name in ("sum", "max-min", "proportional-fair")
    }
    figure, panel = plt.subplots(figsize=(6, 3.8), layout="constrained")
    draw(panel, {"equal power": results["sum"].baselines["equal power"], **results}, "Downlink, M-MMSE precoders")
    panel.set_ylabel("Share of users below")
    panel.legend(loc="upper left")
    figure.savefig(IMAGES / "downlink_objectives.png", dpi=130)


if __name__ == "__main__":
    pilots_and_powers()
    downlink()
