"""Test a device against the CPU: each layer and a short search, with the differences and the times."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base.random import drawing_on_the_cpu
from mmimo_torch.base.text import aligned
from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.groups import Values
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Output
from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.link.hardware import Distortion
from mmimo_torch.link.receivers.classical import DataAidedReceiver
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.cell_free import cell_free_network
from mmimo_torch.network.layouts import hex_network
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.optimize import optimize_power

Work = Callable[[Network, Tensor], Tensor]  # From a network and its users' powers
_TOLERANCES = {torch.float64: 1e-6, torch.float32: 5e-3}


def main(options: Options, given: Values) -> None:
    check_device(torch.device(Output(device=given.get("device")).accelerator()))


def check_device(device: torch.device) -> None:
    """Print the table, and raise if a row fails."""
    rows, failed = [["", "float64", "float32", "CPU (ms)", f"{device.type} (ms)", ""]], []
    for name, work, net, power in _cases():
        expected, usual = _timed(work, net, power)
        cells, passed = [], True
        for dtype, tolerance in _TOLERANCES.items():
            try:
                found, seconds = _timed(work, net.to(device, dtype), power.to(device, dtype))
                difference = float(((found - expected).abs().amax(-1) / expected.abs().amax(-1)).max())
            except (RuntimeError, ValueError) as error:
                say(f"{name} raised in {dtype}: {error}")
                difference = seconds = math.nan
            cells.append(f"{difference:.0e}")
            passed &= difference <= tolerance
        rows.append([name, *cells, f"{1e3 * usual:.0f}", f"{1e3 * seconds:.0f}", "ok" if passed else "FAILS"])
        failed += [] if passed else [name]
    say(aligned(rows))
    say(
        "\nEach figure is the largest difference from the CPU in float64, in a result or its gradient, relative to the "
        f"largest value.\nIt may be {' and '.join(f'{x:g}' for x in _TOLERANCES.values())}. The times are of float64 "
        "on the CPU and of float32 on the device. These works are small, so they show no GPU's speed."
    )
    if failed:
        raise ValueError(f"{device.type} differs from the CPU in: {'; '.join(failed)}. Do not trust its results.")
    say(f"{device.type} passes.")


def _timed(work: Work, net: Network, power: Tensor) -> tuple[Tensor, float]:
    """The result, and below it any gradient, padded to one length."""
    start, power = time.perf_counter(), power.clone().requires_grad_()
    with drawing_on_the_cpu(), warnings.catch_warnings(action="ignore"):  # Few blocks and steps are enough to compare.
        parts = [result := work(net, power)]
        parts += torch.autograd.grad(result.square().sum(), power) if result.requires_grad else ()
    rows = [part.detach().cpu().double().flatten() for part in parts]
    return nn.utils.rnn.pad_sequence(rows, batch_first=True), time.perf_counter() - start


def _layer(layer: nn.Module, powers: int = 2, **keywords: Any) -> Work:
    def work(net: Network, power: Tensor) -> Tensor:
        result = copy.deepcopy(layer).to(net.device, net.dtype)(net, *[power] * powers, **keywords)
        return result if isinstance(result, Tensor) else result.llr

    return work


def _search(net: Network, _: Tensor) -> Tensor:
    return optimize_power(net).objective


def _cases() -> Iterator[tuple[str, Work, Network, Tensor]]:
    # One bound on both sides gives the same chunks, and so the same draws.
    sampled: Any = {"num_blocks": 16, "memory_gb": 1.0}
    four = ["m-mmse", "s-mmse", "m-zf", "mf"]
    of_any = {
        "MonteCarloSE": _layer(MonteCarloSE(four, **sampled)),
        "EmpiricalSE": _layer(EmpiricalSE(four, **sampled)),
        "DownlinkSE": _layer(DownlinkSE(**sampled), 3),
        "DeterministicSE": _layer(DeterministicSE()),
        "LinkSimulator": _layer(LinkSimulator(), seed=0),
        "LearnedReceiver": _layer(LinkSimulator(LearnedReceiver(num_rounds=1)), seed=0),
        "DataAidedReceiver": _layer(LinkSimulator(DataAidedReceiver(num_rounds=2)), seed=0),
    }
    cells = hex_network(2, 3, 40, num_drops=2, num_cells=3, coherence_symbols=60, dtype=torch.float64)
    correlated = hex_network(2, 1, 8, num_cells=3, coherence_symbols=60, spread_deg=20.0, dtype=torch.float64)
    cell_free = cell_free_network(6, 4, 2, 2, side=300.0, dtype=torch.float64)
    of_cells = {
        "ExactSE": _layer(ExactSE()),
        "Distortion": _layer(EmpiricalSE(transmitter=Distortion(0.1), **sampled)),
        "optimize_power": _search,
    }
    without_cells = {
        "MonteCarloSE": _layer(MonteCarloSE(["m-mmse", "p-mmse"], **sampled)),
        "EmpiricalSE": _layer(EmpiricalSE("lp-mmse", **sampled)),
        "DownlinkSE": lambda net, p: DownlinkSE("lp-mmse", **sampled)(net, p, p, 0.02),
    }
    moving = hex_network(2, 1, 8, num_cells=3, coherence_symbols=60, k_factor=1.0, dtype=torch.float64)
    moving = moving.replace(doppler=2e-3)
    of_moving = {name: of_any[name] for name in ("MonteCarloSE", "DataAidedReceiver")}
    for kind, net, power, works in (
        ("i.i.d.", cells, channel_inversion(cells), of_any | of_cells),
        ("correlated", correlated, channel_inversion(correlated), of_any),
        ("cell-free", cell_free, 0.1 * cell_free.active.double(), without_cells),
        ("moving, in sight", moving, channel_inversion(moving), of_moving),
    ):
        for name, work in works.items():
            yield f"{name}, {kind}", work, net, power
