"""The layers of an OFDM slot: python -m benchmarks.slot sionna|width|equivalent|figures

The setting has 21 cells, K = 4 and M = 32 at 0 dB, on 14 × 48 elements with scrambled combs in the symbols 2 and 11.
The channel is TDL-A at 300 ns and 100 Hz. Times are in float32, on one thread.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import machine, seconds
from mmimo_torch import ofdm
from mmimo_torch.reports.figures import panels, save, style

IMAGES = Path(__file__).parent.parent / "docs" / "images"
SLOW, FAST = (3e-7, 100.0), (1e-6, 600.0)


def setting(
    drops: int | None, width: int = 48, antennas: int = 32, **layout: Any
) -> tuple[ofdm.ResourceGrid, mm.Network]:
    grid = ofdm.ResourceGrid(ofdm.combs(4, width, scrambling_ids=range(21)))
    return grid, grid.fit(mm.hex_network(4, 1, antennas, drops, num_cells=21, dtype=torch.float32, **layout))


def ours(grid: ofdm.ResourceGrid, paths: ofdm.Multipath, y: torch.Tensor, net: mm.Network) -> tuple[torch.Tensor, ...]:
    p = mm.channel_inversion(net)
    return ofdm.Equalizer(grid)(y, ofdm.MMSEEstimator(grid, paths)(y, net, p, stations=0), p)


@torch.no_grad()
def sionna() -> None:
    """Each side takes its best number of drops at a time."""
    from benchmarks.sionna_slot import SionnaReceiver

    grid, net = setting(8)
    rows, p = [["TDL-A", "receiver", "BER", "ms for a drop", "over ours"]], mm.channel_inversion(net)
    bits = torch.randint(2, (8, 21, 4, 4 * grid.num_data), generator=torch.Generator().manual_seed(0))
    for tdl in (SLOW, FAST):
        paths = ofdm.Multipath.tdl("A", *tdl)
        h = ofdm.RayleighChannel(grid, paths)(net, seed=0, stations=0)
        y = ofdm.Signal(grid)(h, mm.Mapper(4)(bits), net, p, p, seed=0)
        receivers = {"ours: MMSE and M-MMSE": partial(ours, grid, paths)}
        for name, known in {"Sionna: least squares": None, "Sionna: LMMSE": tdl}.items():
            chain = SionnaReceiver(grid, net, known)
            receivers[name] = lambda y, net, chain=chain: chain.equalize(y, net, mm.channel_inversion(net))
        works = [partial(one, y[:count], net[:count]) for one in receivers.values() for count in (1, 4, 8)]
        times = (np.reshape(seconds(*works, rounds=7), (-1, 3)) / (1, 4, 8)).min(-1)
        for (name, one), time in zip(receivers.items(), times, strict=True):
            wrong = (mm.Demapper(4)(*one(y, net)).reshape(8, 4, -1) > 0) != bits[:, 0]
            cells = f"{wrong.float().mean():.1%}", f"{1e3 * time:.1f}", f"{time / times[0]:.1f}×"
            rows.append([f"{1e9 * tdl[0]:.0f} ns, {tdl[1]:.0f} Hz", name, *cells])
    print(aligned(rows))


@torch.no_grad()
def one_width(width: int, antennas: int, spread_deg: float | None) -> list[str]:
    """On a signal of noise, since the time does not depend on it and a wide channel is far larger."""
    torch.set_num_threads(1)
    grid, net = setting(None, width, antennas, spread_deg=spread_deg)
    y, before = torch.randn(1, antennas, 14, width, dtype=torch.complex64), peak_gb()
    (time,) = seconds(
        partial(ours, grid, ofdm.Multipath.tdl("A", *SLOW), y, net), rounds=1 if width > 999 or spread_deg else 5
    )
    return [f"{time:.3f}", f"{1e3 * time / width:.2f}", f"{peak_gb():.2f}", f"{peak_gb() - before:.2f}"]


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def width() -> None:
    rows = [["subcarriers", "M", "fading", "seconds", "ms for a subcarrier", "peak GB", "GB more than before"]]
    for sizes in (*((count, 64, None) for count in (48, 192, 816, 3276)), (48, 32, 10.0)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(one_width, *sizes).result()
        rows.append([*map(str, sizes[:2]), "correlated" if sizes[2] else "i.i.d.", *found])
    print(aligned(rows))


def equivalent() -> None:
    grid, net = setting(None)
    slot, p = (grid, ofdm.Multipath.tdl("A", *SLOW)), mm.channel_inversion(net)
    formula, sampled, learned = (
        ofdm.DeterministicSE(*slot),
        ofdm.MonteCarloSE(*slot, num_blocks=100),
        p.clone().requires_grad_(),
    )
    times = seconds(lambda: formula(net, learned, learned).sum().backward(), partial(sampled, net, p, p), rounds=1)
    error = formula(net, p, p).sum() / sampled(net, p, p).sum() - 1
    print(f"With its gradient: {times[0]:.2f} s, or {times[0] / times[1]:.3f} of 100 slots, and {error:+.2%} off.")


def figures() -> None:
    figure, (panel,) = panels(width=7, height=2.6)
    book, colours = ofdm.dmrs(4, 24), ["0.92", style(0)["color"], style(4)["color"]]
    panel.pcolormesh((book[0] != 0) + 2 * (book[2] != 0), cmap=ListedColormap(colours), edgecolors="w", linewidth=0.8)
    panel.set(xlabel="Subcarrier", ylabel="OFDM symbol")
    panel.set_xticks(np.arange(0, 24, 2) + 0.5, range(0, 24, 2))
    panel.set_yticks([0.5, 2.5, 11.5, 13.5], [0, 2, 11, 13])
    panel.grid(False)
    names = ("data", "ports 0 and 1", "ports 2 and 3")
    figure.legend([Patch(color=one) for one in colours], names, loc="outside right center", frameon=False)
    save(figure, IMAGES / "resource_grid", ["png"])

    books = {
        "4 ports,\none sequence": (ofdm.dmrs(4, 48), 1),
        "12 combs,\nreuse 3": (ofdm.combs(12, 48), 3),
        "4 ports,\nscrambled": (ofdm.dmrs(4, 48, scrambling_ids=range(21)), 1),
    }
    figure, axes = panels(2, width=3.9, height=3.3, sharey=True)
    for panel, tdl in zip(axes, (SLOW, FAST), strict=True):
        sums = []
        for book, reuse in books.values():
            grid = ofdm.ResourceGrid(book)
            net = grid.fit(mm.hex_network(4, reuse, 32, 2, num_cells=21, dtype=torch.float32))
            layer, p = (
                ofdm.MonteCarloSE(grid, ofdm.Multipath.tdl("A", *tdl), ["m-mmse", "s-mmse"], 2),
                mm.channel_inversion(net),
            )
            sums.append(layer(net, p, p).sum(-1).mean((-2, -1)).numpy())
        for n, (name, values) in enumerate(zip(("M-MMSE", "S-MMSE"), np.transpose(sums), strict=True)):
            bars = panel.bar(np.arange(3) + 0.38 * n - 0.19, values, 0.38, color=style(n)["color"], label=name)
            panel.bar_label(bars, fmt="%.1f", fontsize=9)
        panel.set_xticks(range(3), books)
        panel.set(title=f"{1e9 * tdl[0]:.0f} ns, {tdl[1]:.0f} Hz", ylim=(0, 15))
    axes[0].set_ylabel("Sum SE per cell (bit/s/Hz)")
    axes[0].legend(frameon=False, loc="upper left", fontsize=9)
    save(figure, IMAGES / "scrambling_against_reuse", ["png"])


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(machine())
    {"sionna": sionna, "width": width, "equivalent": equivalent, "figures": figures}[sys.argv[1]]()
