"""How often each kind of 95% interval holds the truth, over 200 seeds: python -m benchmarks.coverage [WORD ...]

The words choose among drops, sweep, link and 38901. The intervals are those that the commands print.
One that is left out counts as neither a hit nor a miss.
"""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

import mmimo_torch as mm
from benchmarks.tables import aligned
from mmimo_torch.power.comparison import POOLED, Comparison
from mmimo_torch.power.over_drops import figures_of_drops
from mmimo_torch.power.se_choice import Scheme, choose_se

SEEDS, DROPS = range(200), (2, 4, 32)


def share(intervals: Iterable[Any], truth: float) -> str:
    hits = [abs(one.mean - truth) <= one.half_width for one in intervals if one.half_width is not None]
    return f"{sum(hits) / len(hits):.1%}" + f" of {len(hits)}" * (len(hits) < len(SEEDS)) if hits else "left out"


def of_drops(one: Any, drops: slice) -> Any:
    parts = {name: value[drops] for name, value in vars(one).items() if isinstance(value, torch.Tensor | mm.Network)}
    if hasattr(one, "baselines"):
        parts["baselines"] = {name: of_drops(other, drops) for name, other in one.baselines.items()}
    return replace(one, **parts, metrics={name: value[drops] for name, value in one.metrics.items()})


def over_drops() -> list[list[str]]:
    """The truth is the figure of all 6,400 drops, and a seed is a slice of them."""
    result = mm.optimize_power(mm.hex_network(2, 1, 16, 32 * len(SEEDS), num_cells=7), chunk_size=800)
    truth, rows = Comparison(result), []
    found = [[Comparison(of_drops(result, slice(32 * n, 32 * n + size))) for n in SEEDS] for size in DROPS]
    for kind, label in (("means", "optimised"), ("gains", "channel inversion")):
        for key in ("sum_se_per_cell", "geometric_mean", POOLED, "minimum", "energy"):
            true = getattr(truth, kind)[label][key].mean
            rows.append(
                [f"{kind}: {key}", *(share((getattr(c, kind)[label][key] for c in own), true) for own in found)]
            )
    return rows


def sweep() -> list[list[str]]:
    """Those of `mmimo evaluate`, with its usual blocks. The truth is of 2,048 other drops, on 600 blocks each."""

    def figures(draw: Any, drops: int, seed: int, num_blocks: int | None = None) -> Any:
        net = draw(num_drops=drops, seed=seed, dtype=torch.float32)
        layer = choose_se(net, Scheme("m-mmse"), "sweep", num_blocks=num_blocks, seed=seed).layer
        return figures_of_drops(layer, net, mm.channel_inversion(net))[1]

    rows = [["", "at 4 drops", "at 32", "at 128"]]
    for name, draw in {
        "correlated": partial(mm.hex_network, 4, 3, 16, num_cells=3, spread_deg=20.0),
        "cell-free": partial(mm.cell_free_network, 9, 6, 2, 3, side=300.0),
    }.items():
        truth = figures(draw, 2048, len(SEEDS), 600)
        found = [[figures(draw, size, seed) for seed in SEEDS] for size in (4, 32, 128)]
        for key in ("sum_se_per_cell", POOLED, "minimum"):
            rows.append([f"{name}: {key}", *(share((one[key] for one in own), truth[key].mean) for own in found)])
    return rows


def link() -> list[list[str]]:
    def report(drops: int, seed: int) -> Any:
        net = mm.hex_network(2, 1, 16, drops, seed, num_cells=7, coherence_symbols=50, dtype=torch.float32)
        p = mm.channel_inversion(net)
        return mm.LinkSimulator().evaluate(net, p, p, 1, seed=seed, code_rate=0.5)

    found, truth = [[report(size, n) for n in SEEDS] for size in DROPS], report(4000, len(SEEDS))
    return [
        [f"link: {key}", *(share((getattr(one, key) for one in own), getattr(truth, key).mean) for own in found)]
        for key in ("ber", "rate", "bler")
    ]


def samples() -> list[list[str]]:
    """One UMa drop. A seed is 64 consecutive samples, and the truth is the mean over the seeds."""
    net, unseen = mm.tr38901_network("uma", 1, 3, 8, num_samples=64 * len(SEEDS))
    runs = [mm.EmpiricalSE(channel=h, seed=n).estimate(net, 0.2, 0.2) for n, h in enumerate(unseen.split(64))]
    se, error, _ = map(torch.stack, zip(*runs, strict=True))
    truth = mm.EmpiricalSE(channel=unseen)(net, 0.2, 0.2)
    held = ((se - truth).abs() <= 1.96 * error).double().mean(0)
    return [
        [
            "38.901: SE ± 1.96 errors (mean, worst user, scatter/error)",
            f"{held.mean():.1%}",
            f"{held.min():.1%}",
            f"{(se.std(0) / error.square().mean(0).sqrt()).mean():.2f}",
        ]
    ]


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    parts = {"drops": over_drops, "sweep": sweep, "link": link, "38901": samples}
    rows = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    print(aligned([["interval", *(f"{size} drops" for size in DROPS)], *rows] if rows[0][0] else rows))


if __name__ == "__main__":
    main()
