"""This checkout against the last release, with operations and waits: python -m benchmarks.against_release [WORD ...]

Each version has a process of its own, and they take turns. Words choose the rows that contain them. For a search
the table also has the worst change in the objective of any row of its result.
"""

import inspect
import io
import json
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import mmimo_torch as mm
from benchmarks.counting import counted
from benchmarks.tables import aligned
from benchmarks.timing import chosen_device, machine, timed

RELEASE, ROOT = "1675ce8", Path(__file__).resolve().parent.parent
Work = Callable[[], Any]
PEAK = mm.Budget(peak_watts=0.1)


def se(layer: Any, net: mm.Network, backward: bool = False) -> Work:
    net = net.to(torch.get_default_device())
    power = mm.channel_inversion(net).requires_grad_(backward)
    return lambda: layer(net, power, power).sum().backward() if backward else layer(net, power, power)


def textbook(dtype: torch.dtype) -> Work:
    data = np.load(ROOT / "tests" / "data" / "textbook_example_reuse4.npz")
    gains, angles = (torch.as_tensor(data[name], dtype=dtype) for name in ("gains", "angles"))
    net = mm.Network(
        gains, data["pilots"], 40, 100, 200, correlation=mm.local_scattering(angles, 100, approximate=True)
    )
    return partial(mm.MonteCarloSE(["m-mmse", "s-mmse", "mf", "zf", "rzf"], 40), net, 100.0, 100.0)


def link(part: str) -> Work:
    net = mm.hex_network(10, 3, 64, dtype=torch.float32).to(torch.get_default_device())
    p, channel, receiver = (
        mm.channel_inversion(net),
        mm.RayleighChannel()(net, seed=0),
        mm.LearnedReceiver().to(net.device),
    )
    estimate = mm.MMSEEstimator()(mm.PilotSignal()(channel, net, p, seed=0), net, p)
    signal = mm.PayloadSignal()(channel, mm.Mapper(4)(torch.randint(2, (19, 10, 1080))), net, p, seed=0)
    return {
        "link": partial(mm.LinkSimulator(), net, p, p, seed=0),
        "forward": torch.no_grad()(partial(receiver, signal, estimate, p)),
        "training": lambda: receiver(signal, estimate, p)[0].real.square().mean().backward(),
    }[part]


def search(net: mm.Network, *objective: str, **options: Any) -> Work:
    """A release that lacks an option does its usual work."""
    known = {name: value for name, value in options.items() if name in inspect.signature(mm.optimize_power).parameters}
    return partial(mm.optimize_power, net.to(torch.get_default_device()), *objective, **known)


def searches(name: str, draw: Callable[[], mm.Network], **options: Any) -> dict[str, Callable[[], Work]]:
    return {
        f"search: {name}": lambda: search(draw(), **options),
        f"search, powers only: {name}": lambda: search(draw(), tune_baselines=False, **options),
    }


def downlink(layer: mm.DownlinkSE, net: mm.Network, by_link: bool = False) -> Work:
    """With the gradient in ρ, as in a step of a policy's training."""
    net = net.to(torch.get_default_device())
    p = mm.channel_inversion(net) if net.serving is None else 0.1
    rho = torch.full_like(net.gains if by_link else net.serving_gains, 0.01) * (p if net.serving is None else 1)
    return lambda: layer(net, p, p, rho.requires_grad_()).sum().backward()


def all_serving(num_antennas: int) -> mm.Network:
    net = mm.cell_free_network(64, 18, num_antennas, 9, 32, spread_deg=None, dtype=torch.float32)
    return net.replace(serving=torch.ones_like(net.serving))


def classic() -> Work:
    options: dict[str, Any] = {"unit": "linear", "noise_power": 1, "num_antennas": 1, "num_pilots": 20}
    net = mm.load_network(ROOT / "configs" / "cell_free_classic.csv", cell_free=True, axes="station,user", **options)
    options = {"combiner": "mf", "lsfd": "none", "control": "payload", "held_power": "full"}
    options |= {"budget": mm.Budget(peak_watts=1), "training_blocks": 3000, "scoring_blocks": 30_000}
    return partial(mm.optimize_power, net.to(torch.get_default_device()), "max-min", **options)


def book() -> mm.Network:
    return mm.cell_free_network(dtype=torch.float32)


def drops(users: int = 10, reuse: int = 4, dtype: torch.dtype = torch.float32) -> mm.Network:
    return mm.hex_network(users, reuse, 200, 32, dtype=dtype)


WORKS: dict[str, Callable[[], Work]] = {
    "exact M-MMSE with its gradient, B = 40": lambda: se(mm.ExactSE(), drops(dtype=torch.float64), True),
    "exact M-MMSE with its gradient, B = 210": lambda: se(mm.ExactSE(), drops(30, 7, torch.float64), True),
    "exact M-MMSE": lambda: se(mm.ExactSE(), drops()),
    "deterministic M-MMSE": lambda: se(mm.DeterministicSE(), drops()),
    **{
        f"Monte Carlo {name}": lambda name=name: se(mm.MonteCarloSE(name), drops()[0])
        for name in ("m-mmse", "s-mmse", "m-zf", "mf")
    },
    "the textbook's 40 blocks, float32": partial(textbook, torch.float32),
    "the textbook's 40 blocks, float64": partial(textbook, torch.float64),
    "use and then forget in cells": lambda: se(mm.EmpiricalSE(num_blocks=20), drops()[0]),
    "use and then forget, LP-MMSE": lambda: partial(mm.EmpiricalSE("lp-mmse", num_blocks=100), book(), 0.1, 0.1),
    "downlink M-MMSE": lambda: downlink(mm.DownlinkSE(num_blocks=200), drops()[0]),
    "downlink M-ZF, 32 drops": lambda: downlink(mm.DownlinkSE("m-zf"), drops()),
    "downlink M-MMSE, correlated": lambda: downlink(mm.DownlinkSE(num_blocks=50), mm.square_network(4, 2, 16)),
    "downlink P-MMSE": lambda: downlink(mm.DownlinkSE("p-mmse", 50, normalization="mean"), book()),
    "downlink LP-MMSE": lambda: downlink(mm.DownlinkSE("lp-mmse", 100), book(), True),
    **{
        f"closed form: distributed MF on 32 drops of 64 × 18, M = {size}": lambda size=size: downlink(
            mm.DownlinkSE("mf", 100, distributed=True), all_serving(size), True
        )
        for size in (1, 4)
    },
    "closed form: the search of cell_free_classic": classic,
    "LinkSimulator, one block": partial(link, "link"),
    "LearnedReceiver, one block": partial(link, "forward"),
    "LearnedReceiver with its gradient": partial(link, "training"),
    "search: one default drop": lambda: search(mm.hex_network()),
    "search: the downlink of 4 drops": lambda: search(mm.hex_network(num_drops=4), direction="downlink"),
    "search: 64 correlated antennas": lambda: search(mm.square_network(4, 2, 64, seed=6), budget=PEAK),
    **searches("the default 32 drops", lambda: mm.hex_network(num_drops=32)),
    **searches("the textbook's drop", mm.square_network, budget=PEAK),
    **searches("12 small correlated drops", lambda: mm.square_network(2, 1, 8, 12), budget=PEAK),
    **searches("P-MMSE without cells", mm.cell_free_network, combiner="p-mmse", budget=PEAK),
    "search: max-min on 4 default drops": lambda: search(mm.hex_network(num_drops=4), "max-min"),
    "search: least energy, textbook": lambda: search(mm.square_network(), "min-energy", target_se=1.0, budget=PEAK),
    "search: that of cell_free_pilots": lambda: search(
        mm.cell_free_network(num_pilots=5),
        budget=mm.Budget(peak_watts=0.1, station_watts=0.2),
        direction="downlink",
        combiner="lp-mmse",
        pilot_allocation="optimize",
    ),
}


def objectives(result: Any) -> dict[str, float]:
    """Of each row of a search's result, as logarithms of which more is better."""
    if not hasattr(result, "baselines"):
        return {}
    sign = 1 if result.unmet is None else -1
    return {name: sign * math.log(row.objective.mean()) for name, row in ({"": result} | result.baselines).items()}


def serve() -> None:
    """Answer each line with a time and the objectives, or with the counts."""
    made = cache(lambda name: WORKS[name]())
    for line in sys.stdin:
        (what, name), results = json.loads(line), []
        if what == "counts":
            answer = f"{(counts := counted(made(name))).operations:,} / {counts.waits:,}"
        else:
            work = made(name)
            answer = timed(lambda: results.append(work())), objectives(results.pop())  # noqa: B023
        print(json.dumps(answer), flush=True)


def ask(worker: subprocess.Popen, what: str, name: str) -> Any:
    print(json.dumps([what, name]), file=worker.stdin, flush=True)
    answer = json.loads(worker.stdout.readline())
    time.sleep(0.03)  # Its threads spin for a moment, and would slow the other.
    return answer


def main(device: torch.device, words: list[str]) -> None:
    rows = [["work", "now (ms)", f"against {RELEASE}", "worst row", "operations / waits", f"those of {RELEASE}"]]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "mmimo_torch"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        command = [sys.executable, "-m", "benchmarks.against_release", "--serve", f"--device={device}"]
        settings = {
            "env": os.environ | {"PYTHONPATH": str(ROOT)},
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "text": True,
        }
        with (
            subprocess.Popen(command, cwd=ROOT, **settings) as now,
            subprocess.Popen(command, cwd=folder, **settings) as then,
        ):
            for name in (name for name in WORKS if not words or any(word in name for word in words)):
                (first, found), (earlier, known) = (ask(worker, "time", name) for worker in (now, then))
                slow = first + earlier
                rounds = 0 if slow > 100 else 1 if slow > 20 else 3 if slow > 2 else 9 if slow > 0.5 else 21
                times = [[ask(worker, "time", name)[0] for worker in (now, then)] for _ in range(rounds)]
                ours, theirs = map(statistics.median, zip(*times or [(first, earlier)], strict=True))
                change = f"{min(found[row] - known[row] for row in found):+.2%}" if found else ""
                counts = [ask(worker, "counts", name) if slow < 10 else "" for worker in (now, then)]
                rows.append([name, f"{1e3 * ours:,.1f}", f"{theirs / ours:.2f}×", change, *counts])
    print(f"{machine()}\n{aligned(rows)}")


if __name__ == "__main__":
    chosen = chosen_device(__doc__)
    serve() if "--serve" in sys.argv else main(
        chosen, [word for word in sys.argv[1:] if not word.startswith(("--", chosen.type))]
    )
