"""Train our policy on small networks, and set it against the search on those and on large ones that it never saw.

python -m benchmarks.link_policies [SETTING [OBJECTIVE ...]], on one thread. The times are for one large drop. The
classical algorithm is stopped as soon as it is as good as the policy. Its time leaves out the moments and the tuned
rule that it starts from, and the policy's has all.
"""

import logging
import sys
import warnings
from functools import partial
from itertools import product, starmap
from typing import Any

import lightning
import torch

import mmimo_torch as mm
from benchmarks.classical import stopwatch
from benchmarks.tables import aligned
from benchmarks.timing import seconds
from mmimo_torch.training import PolicyTraining

STEPS = 400
CELL_FREE = partial(mm.cell_free_network, 25, 10, 4, 5, side=500.0), partial(mm.cell_free_network, 100, 40, 4, 10)
CELLS = partial(mm.hex_network, 5, 1, 64, num_cells=7), partial(mm.hex_network, 10, 1, 64, num_cells=21)
DOWNLINK = {"direction": "downlink", "budget": mm.Budget(peak_watts=0.1, station_watts=0.2)}
SETTINGS: dict[str, tuple[Any, dict[str, Any]]] = {
    "mf": (CELL_FREE, DOWNLINK | {"combiner": "mf", "distributed": True}),
    "lp-mmse": (CELL_FREE, DOWNLINK | {"combiner": "lp-mmse"}),
    "uplink": (CELL_FREE, {"combiner": "mf", "lsfd": "optimal", "budget": mm.Budget(peak_watts=0.1)}),
    "cells": (CELLS, {"direction": "downlink"}),
    "cells-uplink": (CELLS, {}),
}


def classical_seconds(net: mm.Network, job: PolicyTraining) -> str:
    """With the fewest rounds, of some, that reach the policy's objective."""
    for rounds in (1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 5000):
        with stopwatch("classical_powers") as spent, warnings.catch_warnings(action="ignore"):  # It is stopped early.
            found = mm.compare(net, {"policy": job}, **job.options, max_iterations=rounds)
        if list(found.baselines.values())[-1].objective.mean() >= found.objective.mean():
            return f"{1e3 * sum(spent) / len(net):.0f}"
    return "never"


def row(name: str, objective: str) -> list[str]:
    (small, large), options = SETTINGS[name]
    policy, untrained = (mm.PowerPolicy(objective, **options) for _ in range(2))
    job = PolicyTraining(policy, partial(small, dtype=torch.float32), num_steps=STEPS)
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **off).fit(job)
    cells = [name, objective]
    for net in (small(16, 1), large(2, 1)):
        best = mm.optimize_power(net, **job.options, baselines={"policy": job, "untrained": untrained})
        cells += [f"{(best.baselines[one].objective / best.objective).mean():.1%}" for one in ("untrained", "policy")]
    (spent,) = seconds(partial(torch.no_grad()(policy), net), rounds=3)
    return [*cells, f"{1e3 * spent / len(net):.0f}", classical_seconds(net, job)]


def main(name: str | None = None, *objectives: str) -> None:
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    shares = [f"{size}: {which}" for size in ("small", "large") for which in ("untrained", "trained")]
    chosen = product([name] if name else SETTINGS, objectives or ["proportional-fair"])
    print(aligned([["setting", "objective", *shares, "policy, ms", "classical, ms"], *starmap(row, chosen)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
