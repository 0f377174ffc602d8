"""The cost of gradients, growth with size, and peak memory: python -m benchmarks.scaling"""

import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import chosen_device, machine, seconds, timed


def run(layer: torch.nn.Module, net: mm.Network, backward: bool = False) -> None:
    power = mm.channel_inversion(net).requires_grad_(backward)
    se = layer(net, power, power)
    if backward:
        se.sum().backward()


def exact_with_gradients() -> None:
    run(mm.ExactSE(), mm.hex_network(30, 7, 200, 32), backward=True)


def many_blocks() -> None:
    run(mm.MonteCarloSE(num_blocks=10_000), mm.hex_network(10, 7, 500), backward=True)


def many_cells() -> None:
    for layer in (mm.ExactSE(), mm.DeterministicSE(), mm.MonteCarloSE()):
        run(layer, mm.hex_network(10, 4, 200, num_cells=217), backward=True)


def long_arrays() -> None:
    net = mm.square_network(num_antennas=1024)
    power = torch.full((16, 10), 0.1, dtype=net.dtype, requires_grad=True)
    mm.DeterministicSE(beamspace=True)(net, power, power).sum().backward()


def textbook_downlink() -> None:
    mm.DownlinkSE(["m-mmse", "s-mmse", "mf", "zf", "rzf"], 200)(mm.square_network(dtype=torch.float32), 0.1, 0.1, 0.1)


def measured(work: Callable[[], None]) -> tuple[float, float]:
    """The seconds, and the peak memory in GB: of a GPU's tensors, or of the whole process."""
    device, seconds = chosen_device(__doc__), timed(work)
    if device.type == "cuda":
        return seconds, torch.cuda.max_memory_allocated(device) / 2**30
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    chosen_device(__doc__)
    print(machine())
    rows = [["in a new process", "seconds", "peak GB"]]
    for work in (exact_with_gradients, many_blocks, many_cells, long_arrays, textbook_downlink):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append([work.__name__.replace("_", " "), *(f"{x:.2f}" for x in pool.submit(measured, work).result())])
    print(aligned(rows))

    drops = mm.hex_network(10, 4, 200, 320, dtype=torch.float32)
    rows = [["float32", "forward (ms)", "with backward", "ten times the work"]]
    for layer, net, larger in [
        (mm.DeterministicSE(), drops[:32], partial(run, mm.DeterministicSE(), drops)),
        (mm.ExactSE(), drops[:32], partial(run, mm.ExactSE(), drops)),
        *(
            (mm.MonteCarloSE(name, 1000), drops[0], partial(run, mm.MonteCarloSE(name, 10_000), drops[0]))
            for name in ("m-mmse", "s-mmse", "m-zf", "mf")
        ),
    ]:
        forward, both, tenfold = seconds(partial(run, layer, net), partial(run, layer, net, True), larger, rounds=7)
        rows.append([repr(layer), f"{forward * 1e3:.1f}", f"{both / forward:.1f}×", f"{tenfold / forward:.1f}×"])
    print(f"\n{aligned(rows)}")


if __name__ == "__main__":
    main()
