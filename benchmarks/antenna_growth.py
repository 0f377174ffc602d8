"""Draws docs/images/antenna_growth.png, the SE against M with and without correlation.

python -m benchmarks.antenna_growth
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import mmimo_torch as mm

ANTENNAS = [2**n for n in range(2, 12)]
NAMES = ["m-mmse", "s-mmse", "mf"]
# Two cells with one user each, on one pilot. Each user is 3 dB weaker at the other base station.
GAINS = torch.tensor([[[1.0], [0.5]], [[0.5], [1.0]]], dtype=torch.float64)
ANGLES = torch.tensor([[[0.0], [30.0]], [[30.0], [0.0]]], dtype=torch.float64).deg2rad()


def se(antennas: int, correlated: bool) -> torch.Tensor:
    correlation = mm.exponential_correlation(ANGLES, antennas, 0.5) if correlated else None
    net = mm.Network(GAINS, torch.zeros(2, 1, dtype=torch.long), 1, antennas, 200, correlation=correlation)
    return mm.MonteCarloSE(NAMES, 400)(net, 1.0, 1.0).mean((1, 2))


def main() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.7), sharey=True, layout="constrained")
    for panel, title, correlated in zip(axes, ("i.i.d. fading", "Correlated fading"), (False, True), strict=True):
        curves = torch.stack([se(antennas, correlated) for antennas in ANTENNAS], dim=1)
        for name, curve, marker in zip(NAMES, curves, "osD", strict=True):
            panel.plot(ANTENNAS, curve, label=name.upper(), marker=marker, markersize=4)
        panel.grid(alpha=0.3)
        panel.set(xscale="log", xlabel="Number of antennas, M", title=title)
    axes[0].set(ylabel="SE of a user (bit/s/Hz)", ylim=(0, None))
    axes[0].legend(loc="upper left")
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "antenna_growth.png", dpi=160)


if __name__ == "__main__":
    main()
