"""Test a device against the CPU: each layer and a short search, with the differences and the times."""

import math
import time
import warnings

import torch
from torch import Tensor, nn

from mmimo_torch.base.random import drawing_on_the_cpu
from mmimo_torch.base.text import aligned
from mmimo_torch.commands.check_cases import Work, cases, generator_errors
from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.groups import Values
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Output
from mmimo_torch.network.network import Network

_TOLERANCES = {torch.float64: 1e-6, torch.float32: 5e-3}


def main(options: Options, given: Values) -> None:
    device = Output(device=given.get("device")).accelerator()
    if device == "cpu" and given.get("device") is None:
        raise ValueError(
            "There is no GPU to test: torch finds none that it can use. To try the CPU, set device to cpu."
        )
    check_device(torch.device(device))


def check_device(device: torch.device) -> None:
    """Print the table, and raise if a row fails."""
    rows, failed = [["", "float64", "float32", "CPU (ms)", f"{device.type} (ms)", ""]], []
    for name, work, net, power in cases():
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
    errors = generator_errors(device)
    rows.append(
        ["the device's own random numbers", *[f"{errors:.1f} errors"] * 2, "", "", "ok" if errors < 5 else "FAILS"]
    )
    failed += [] if errors < 5 else ["its random numbers"]
    say(aligned(rows))
    say(
        "\nEach figure is the largest difference from the CPU in float64, in a result or its gradient, relative to the "
        f"largest value.\nIt may be {' and '.join(f'{x:g}' for x in _TOLERANCES.values())}. The times are of float64 "
        "on the CPU and of float32 on the device. These works are small, so they show no GPU's speed.\nThe "
        "device's own draws may be 5 standard errors from their law."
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
