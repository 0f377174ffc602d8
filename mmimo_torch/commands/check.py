"""Test a device against the CPU: every kind of layer and job, with the differences and the times."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from mmimo_torch.base.random import drawing_on_the_cpu
from mmimo_torch.commands.check_cases import Case, Work, cases, generator_errors
from mmimo_torch.commands.check_jobs import NotHere
from mmimo_torch.commands.check_speed import SPEEDS, measured
from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.groups import Values
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Output
from mmimo_torch.network.network import Network

_TOLERANCES = {torch.float64: 1e-6, torch.float32: 5e-3}
_WIDTH = 58
Row = tuple[list[str], bool]  # Its cells, and whether it passes


def main(options: Options, given: Values) -> None:
    device = Output(device=given.get("device")).accelerator()
    if device == "cpu" and given.get("device") is None:
        raise ValueError(
            "There is no GPU to test: torch finds none that it can use. To try the CPU, set device to cpu."
        )
    check_device(torch.device(device), speed=bool(given.get("speed")))


def check_device(device: torch.device, speed: bool = False, chosen: Iterable[Case] | None = None) -> None:
    """Print each row as it ends, and raise at the end if one failed."""
    rows = {case.name: partial(_compared, case, device) for case in (cases() if chosen is None else chosen)}
    rows["the device's own random numbers"] = partial(_own_draws, device)
    failed = _table(["float64", "float32", "CPU (ms)", f"{device.type} (ms)"], rows)
    say(
        "\nEach figure is the largest difference from the CPU in float64, in a result or its gradient, relative to the "
        f"largest value.\nIt may be {' and '.join(f'{x:g}' for x in _TOLERANCES.values())}, and more where a job "
        "amplifies rounding. The times are of float64 on the CPU and of float32 on the device.\nThese works are small, "
        "so they show no GPU's speed. The device's own draws may be 5 standard errors from their law.\n"
    )
    if speed:
        rows = {name: partial(measured, job, device) for name, job in SPEEDS.items()}
        failed += _table(["drops", "CPU (ms)", f"{device.type} (ms)", "ratio", "peak GB"], rows)
        say(
            "\nThe times are for each drop, in float32. A GPU takes enough drops at once to fill it, and the CPU a few."
            "\nThe peak is that of the GPU's tensors, and is not measured on a CPU.\n"
        )
    if failed:
        raise ValueError(f"{device.type} fails in: {'; '.join(failed)}. Do not trust its results.")
    say(f"{device.type} passes.")


def _table(header: Sequence[str], rows: dict[str, partial[Row]]) -> list[str]:
    """The names of the rows that failed."""
    say(_line("", header, ""))
    return [name for name, row in rows.items() if not _passes(name, row)]


def _passes(name: str, row: Callable[[], Row]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # Few blocks and steps are enough to compare.
            cells, passed = row()
    except NotHere as reason:
        say(_line(name, [], f"skipped: {reason}"))
        return True
    except Exception as error:  # Whatever a device raises must not cost the other rows.
        say(_line(name, [], f"FAILS with {type(error).__name__}: {' '.join(str(error).split())[:300]}"))
        return False
    say(_line(name, cells, "ok" if passed else "FAILS"))
    return passed


def _line(name: str, cells: Sequence[str], verdict: str) -> str:
    return f"{name:<{_WIDTH}}{''.join(f'{cell:>11}' for cell in cells)}  {verdict}".rstrip()


def _own_draws(device: torch.device) -> Row:
    errors = generator_errors(device)
    return [f"{errors:.1f} errors", "", "", ""], errors < 5


def _compared(case: Case, device: torch.device) -> Row:
    net, power = case.inputs()
    (expected, usual), cells, passed, seconds = _timed(case.work, net, power), [], True, math.nan
    for dtype, tolerance in _TOLERANCES.items():
        found, seconds = _timed(case.work, net.to(device, dtype), power.to(device, dtype))
        difference = float(((found - expected).abs().amax(-1) / expected.abs().amax(-1)).max())
        cells.append(f"{difference:.0e}")
        passed &= difference <= max(tolerance, case.tolerance)
    return [*cells, f"{1e3 * usual:.0f}", f"{1e3 * seconds:.0f}"], passed


def _timed(work: Work, net: Network, power: Tensor) -> tuple[Tensor, float]:
    """The result, and below it any gradient, padded to one length."""
    start, power = time.perf_counter(), power.clone().requires_grad_()
    with drawing_on_the_cpu():
        parts = [result := work(net, power)]
        parts += torch.autograd.grad(result.square().sum(), power) if result.requires_grad else ()
    rows = [part.detach().cpu().double().flatten() for part in parts]
    return nn.utils.rnn.pad_sequence(rows, batch_first=True), time.perf_counter() - start
