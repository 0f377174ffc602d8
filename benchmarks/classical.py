"""The search against the best rule and the classical algorithm: python -m benchmarks.classical [uplink|downlink]

The times are those of the classical algorithm and of the search's steps, without the scoring. Target tracking's
time has the blocks that confirm its margins.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import mmimo_torch as mm
from benchmarks.tables import aligned
from mmimo_torch.power.search import scores, steps

PEAK = {"budget": mm.Budget(peak_watts=0.1)}
SETTINGS = {
    "28 cells, β = 4": (lambda: mm.hex_network(10, 4, 100, 4, num_cells=28), {}, 2.0),
    "21 cells, β = 1": (lambda: mm.hex_network(10, 1, 100, 4, num_cells=21), {}, 0.2),
    "16 correlated cells": (lambda: mm.square_network(4, 2, 32), PEAK, 1.0),
    "cell-free, 25 × 10": (lambda: mm.cell_free_network(25, 10, 4, 5, side=500.0), PEAK, 3.0),
}


@contextmanager
def stopwatch(name: str) -> Iterator[list[float]]:
    """The seconds of each call of this step of the search."""
    spent, step = [], getattr(module := steps if name == "maximize" else scores, name)

    def watched(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = step(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(module, name, watched):
        yield spent


def timed_search(net: mm.Network, objective: str, **options: Any) -> tuple[Any, float, float]:
    """The result, and the seconds of the classical algorithm and of the search."""
    with stopwatch("classical_row") as classical, stopwatch("maximize") as search:
        result = mm.optimize_power(net, objective, **options)
    return result, sum(classical), sum(search)


def main(direction: str = "uplink") -> None:
    warnings.simplefilter("always")
    rows = [["network", "objective", "tuned rule", "classical", "search", "over the rule", "over classical"]]
    rows[0] += ["classical, s", "search, s"]
    for name, (draw, options, target) in SETTINGS.items():
        for objective in ("proportional-fair", "sum", "max-min", "min-energy"):
            targets = {"target_se": target} if objective == "min-energy" else {}
            result, *times = timed_search(draw(), objective, direction=direction, **options, **targets)
            rivals = list(result.baselines)[-2:]
            means = [f"{one.objective.mean():.4g}" for one in (*map(result.baselines.get, rivals), result)]
            gains = [f"{result.gain_over(label):+.1%}" for label in rivals]
            rows.append([name, objective, *means, *gains, *(f"{spent:.1f}" for spent in times)])
    print(aligned(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
