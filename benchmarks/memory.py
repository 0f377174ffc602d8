"""The peak memory of a call against its memory_gb, on Linux: python -m benchmarks.memory [PART OF A NAME]"""

import multiprocessing
import os
import re
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

import mmimo_torch as mm
from benchmarks.tables import aligned

BOUND = 0.1
Work = Callable[[], object]


def with_gradient(layer: torch.nn.Module, net: mm.Network, power: torch.Tensor) -> None:
    power = power.clone().requires_grad_()
    layer(net, power, power).sum().backward()


def cell_free(small: bool) -> mm.Network:
    return mm.cell_free_network(*((10, 4) if small else (1000, 400)), side=300.0 if small else 3162.0)


def centralised(small: bool) -> Work:
    net = cell_free(small)
    return partial(with_gradient, mm.MonteCarloSE("m-mmse", 4, memory_gb=BOUND), net, 0.1 * net.active.to(net.dtype))


def distributed(small: bool) -> Work:
    return partial(mm.EmpiricalSE("lp-mmse", num_blocks=32, memory_gb=BOUND), cell_free(small), 0.1, 0.1)


def single_cell(small: bool) -> Work:
    net = mm.hex_network(num_drops=1 if small else 32)
    return partial(
        with_gradient, mm.MonteCarloSE("s-mmse", 10 if small else 100, memory_gb=BOUND), net, mm.channel_inversion(net)
    )


def coded(small: bool) -> Work:
    net = mm.hex_network(1 if small else 10, 3, 64, num_cells=7)
    power, link = mm.channel_inversion(net), mm.LinkSimulator(bits_per_symbol=8)
    return partial(link.evaluate, net, power, power, 1 if small else 6, code_rate=0.34, memory_gb=BOUND)


def downlink(users: int, small: bool) -> Work:
    net = mm.hex_network(1 if small else users, 1, 64, num_cells=7)
    power, link = mm.channel_inversion(net), mm.DownlinkSimulator("rzf", normalization="mean", statistics_blocks=32)
    return partial(link.evaluate, net, power, power, power, 1 if small else 16, memory_gb=BOUND)


def without_cells(users: int, receiver: str, small: bool) -> Work:
    net = mm.cell_free_network(25, 4 if small else users, side=500.0)
    if receiver == "downlink":
        link = mm.DownlinkSimulator("lp-mmse", statistics_blocks=32)
        return partial(link.evaluate, net, 0.1, 0.1, 0.02, 1 if small else 16, memory_gb=BOUND)
    uplink = mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=2) if receiver == "data-aided" else receiver)
    return partial(uplink.evaluate, net, 0.1, 0.1, 1 if small else 8, memory_gb=BOUND)


WORKS = {
    "cell-free M-MMSE with gradients, 1000 × 400": centralised,
    "LP-MMSE, 1000 × 400": distributed,
    "S-MMSE with gradients, 32 drops": single_cell,
    "a coded link, 256-QAM at rate 0.34": coded,
}
for count in (10, 100):
    WORKS[f"the downlink's bits, 7 cells of {count} users"] = partial(downlink, count)
    for name in ("downlink", "lp-mmse", "data-aided"):
        WORKS[f"the cell-free link, {name}, 25 × {count}"] = partial(without_cells, count, name)


def gigabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def measured(name: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        WORKS[name](True)()  # The libraries load their code at the first call.
        work = WORKS[name](False)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = gigabytes("VmRSS")
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    peak = gigabytes("VmHWM") - before
    told = re.findall(r"needs up to (\S+ GB)", " ".join(str(one.message) for one in caught or ()))
    return [name, f"{peak:.2f} GB", f"{peak / BOUND:.1f}×", told[0] if told else "nothing"]


def main() -> None:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # Freed tensors then go back to the system.
    names = [name for name in WORKS if "".join(sys.argv[1:]) in name]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print(
            aligned([[f"memory_gb = {BOUND}", "peak", "over the bound", "a warning names"], *pool.map(measured, names)])
        )


if __name__ == "__main__":
    main()
