"""Train our policy on small networks, and set it against the search on those and on large ones that it never saw.

python -m benchmarks.link_policies mf|lp-mmse|uplink|cells [OBJECTIVE ...], on one thread. The times are for one drop.
The classical algorithm's leaves out the moments that it needs, and the policy's has all.
"""

import logging
import sys
import time
import warnings
from functools import partial
from typing import Any

import lightning
import torch

import mmimo_torch as mm
from benchmarks.classical import timed_search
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
}


def row(name: str, objective: str) -> list[str]:
    (small, large), options = SETTINGS[name]
    policy, start = mm.PowerPolicy(objective, **options), time.process_time()
    job = PolicyTraining(policy, partial(small, dtype=torch.float32), num_steps=STEPS)
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **off).fit(job)
    cells = [name, objective, f"{time.process_time() - start:.0f}"]
    for net in (small(16, 1), large(2, 1)):
        best, classical, _ = timed_search(net, **job.options, baselines={"policy": job})
        *_, rule, algorithm, ours = (float((one.objective / best.objective).mean()) for one in best.baselines.values())
        (spent,) = seconds(partial(torch.no_grad()(policy), net), rounds=3)
        cells += [
            f"{ours:.1%} ({rule:.0%}, {algorithm:.1%})",
            f"{1e3 * spent / len(net):.0f}, {1e3 * classical / len(net):.0f}",
        ]
    return cells


def main(name: str, *objectives: str) -> None:
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    columns = [
        f"{size}: {what}"
        for size in ("small", "large")
        for what in ("share (rule, classical)", "ms: policy, classical")
    ]
    rows = [row(name, objective) for objective in objectives or ("proportional-fair", "sum", "max-min")]
    print(aligned([["setting", "objective", "training, s", *columns], *rows]))


if __name__ == "__main__":
    main(*sys.argv[1:])
