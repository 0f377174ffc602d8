"""Input checks and size limits, shared by every entry point."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from mmimo_torch.base.shapes import common_shape

MAX_ANTENNAS = 65_536
MAX_PILOTS = 4_096
MAX_PILOT_SYMBOLS = 65_536  # A wide slot has more than any rule could allocate as pilots.
MAX_CELLS = 4_096
MAX_USERS_PER_CELL = 4_096
MAX_SYMBOLS = 1_000_000
MAX_DROPS = 1_000_000
MAX_BLOCKS = 100_000_000
MAX_ENTRIES = 2**29


class ConvergenceError(RuntimeError):
    """An iteration stopped before it met its tolerance."""


def has_values(tensor: Tensor) -> bool:
    """False for fake and meta tensors, which carry only a shape."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def holds(condition: Tensor) -> bool:
    """Whether a condition is true everywhere. Waits on the device."""
    return not has_values(condition) or bool(condition.all())


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, got {value}.")
    return int(value)


def check_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if getattr(value, "ndim", None) == 0 and not getattr(value, "requires_grad", False):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one plain number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    if not least <= float(value) <= most:
        raise ValueError(f"{name} must be from {least:g} to {most:g}, got {float(value):g}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    number = check_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}.")
    return number


def check_decibels(name: str, value: Any) -> float:
    """The linear value of a level in dB."""
    return 10 ** (check_number(name, value, -300, 300) / 10)


def check_size(what: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{what} would have shape {list(shape)}, over the limit of {MAX_ENTRIES:,} entries. Work in smaller parts."
        )


def suggestion(word: Any, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}.{suggestion(value, choices)}")
    return str(value)


def check_non_negative(name: str, values: Tensor, advice: str = "") -> None:
    good = (values >= 0) & (values < math.inf)
    if not holds(good):
        where = (~good).nonzero()[0].tolist()
        value = values[tuple(where)].item()
        raise ValueError(
            f"{name} must be finite and not negative, got {'NaN' if value != value else f'{value:g}'} "
            f"at index {where}.{advice}"
        )


def check_finite(name: str, values: Tensor) -> None:
    # A sum takes one pass and no memory. Only overflow can make it cry wolf, so then look closely.
    if not holds(values.detach().sum().isfinite()) and not holds(values.isfinite()):
        raise ValueError(f"{name} holds NaN or infinite values.")


def check_tensor(name: str, value: Any, tail: Sequence[int | str], dtype: torch.dtype, device: torch.device) -> None:
    """Check the last axes (a string stands for any length), the precision and the device."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}. Use torch.as_tensor({name}).")
    last = value.shape[value.ndim - len(tail) :]
    if value.ndim < len(tail) or any(isinstance(n, int) and n != got for n, got in zip(tail, last, strict=True)):
        raise ValueError(f"{name} must have shape [..., {', '.join(map(str, tail))}], got {list(value.shape)}.")
    if value.dtype != dtype:
        raise TypeError(
            f"{name} has dtype {value.dtype}, but the network's precision needs {dtype}. Convert one with .to()."
        )
    if value.device != device:
        raise ValueError(f"{name} is on device {value.device}, but the network is on {device}. Move one with .to().")


def broadcast_batch(**shapes: Sequence[int]) -> torch.Size:
    """The common leading axes, or an error that names the inputs."""
    try:
        return common_shape(*map(tuple, shapes.values()))
    except RuntimeError:
        given = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The leading axes of these shapes do not broadcast: {given}.") from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("mmimo_torch.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: list[str], most: int = 8) -> str:
    return ", ".join(name[:60] for name in names[:most]) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )
