"""The closed forms' memory on Linux, and the error of the downlink's equivalent: python -m benchmarks.closed_forms

`python -m benchmarks.against_release "closed form"` has their speed.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import mmimo_torch as mm
from benchmarks.memory import gigabytes
from benchmarks.tables import aligned


def step(net: mm.Network) -> None:
    p, rho = torch.full_like(net.serving_gains, 0.1, requires_grad=True), torch.full_like(net.gains, 0.02)
    mm.DownlinkSE("mf", distributed=True)(net, p, p, rho.requires_grad_()).sum().backward()


def memory(stations: int) -> list[str]:
    step(mm.cell_free_network(10, 4))  # The libraries load their code at the first call.
    net = mm.cell_free_network(stations, stations * 2 // 5, side=100 * stations**0.5)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before, start = gigabytes("VmRSS"), time.perf_counter()
    step(net)
    peak, entries = gigabytes("VmHWM") - before, int(net.serving.sum()) * net.users_per_cell
    figures = f"{time.perf_counter() - start:.2f} s", f"{peak:.3f} GB", f"{1e9 * peak / entries:.0f}"
    return [f"{stations} × {net.users_per_cell}", f"{entries:,}", *figures]


def equivalent(num_antennas: int, normalization: str) -> str:
    net = mm.hex_network(num_antennas=num_antennas, dtype=torch.float32)
    powers = [mm.channel_inversion(net)] * 3
    truth = mm.DownlinkSE("m-mmse", 20_000, normalization=normalization)(net, *powers)
    found = mm.DownlinkSE("m-mmse", deterministic=True, normalization=normalization)(net, *powers)
    return f"{(found / truth - 1).square().mean().sqrt():.2%}"


if __name__ == "__main__":
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # Freed tensors then go back to the system.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        header = ["distributed MF with gradients", "served links × users", "time", "peak", "bytes for each"]
        print(aligned([header, *pool.map(memory, (100, 200, 400, 800))]))
    rows = [[name, *(equivalent(size, name) for size in (20, 50, 100))] for name in ("block", "mean")]
    print(f"\n{aligned([['rms error of the equivalent', 'M = 20', 'M = 50', 'M = 100'], *rows])}")
