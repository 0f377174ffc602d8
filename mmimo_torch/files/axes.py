"""The axes of an array: the words for them, and how a list of those fits a shape."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from mmimo_torch.base.checks import MAX_SYMBOLS
from mmimo_torch.files.remarks import Remarks

_WORDS = {
    "station": "station bs basestation ap",
    "cell": "cell",
    "user": "user ue",
    "drop": "drop setup",
    "antenna": "antenna stationantenna bsantenna",
    "user_antenna": "userantenna ueantenna",
    "sample": "sample block time timestep symbol snapshot",
    "subcarrier": "subcarrier frequency",
    "path": "path delay tap ray",
    "part": "part complex realimag reim",
    "x": "x",
    "y": "y",
}
_AXES = {word + ending: axis for axis, words in _WORDS.items() for word in words.split() for ending in ("", "s")}
SAMPLE_AXES = {"sample", "subcarrier"}
CHANNEL_AXES = {"antenna", "user_antenna", "part", *SAMPLE_AXES}


def parse_axes(given: str | Sequence[str]) -> tuple[str, ...]:
    words = given.split(",") if isinstance(given, str) else given
    names = tuple(
        "_" if word.strip() in ("_", "1") else _AXES.get("".join(filter(str.isalpha, word.lower())), "")
        for word in words
    )
    once = [name for name in names if name not in ("_", "path", *SAMPLE_AXES)]
    if (
        "" in names
        or len(set(once)) < len(once)
        or set(once) & {"user", "cell", "x", "y"} not in ({"user"}, {"user", "cell"}, {"x", "y"})
    ):
        raise ValueError(
            "axes must list user (or y and x), and may list station, cell, drop, antenna, user_antenna, part, "
            f'subcarrier, time, sample and path, each once, got {given!r}. An example is "user,cell,station".'
        )
    return names


def fit_axes(
    values: np.ndarray, axes: tuple[str, ...], name: str, from_matlab: bool, remarks: Remarks
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The array with just one axis for each name, a station's among them."""
    shape, misfit = (
        values.shape,
        f"{name} has shape {list(values.shape)}, which does not fit the axes {', '.join(axes)}.",
    )
    if from_matlab and (dropped := axes[len(shape) :]):  # MATLAB drops trailing axes of length 1.
        if set(dropped) & CHANNEL_AXES:
            remarks.warnings.append(
                f"{name} has only {len(shape)} axes, so {' and '.join(dropped)} were taken to have length 1. "
                "If it is of one base station, leave station out of axes instead."
            )
        axes = tuple(axis for axis in axes if axis != "drop" or axis not in dropped)
        shape += (1,) * (len(axes) - len(shape))
    ones = [n for n, size in enumerate(shape) if size == 1]
    extra = combinations(ones, len(shape) - len(axes)) if 0 <= len(shape) - len(axes) <= 16 else ()
    readings = {tuple(size for n, size in enumerate(shape) if n not in skipped) for skipped in extra}
    if not readings:
        lone = len(axes) == len(shape) + 1 and "station" in axes
        raise ValueError(misfit + (" If it is of one base station, leave station out." if lone else " Name each axis."))
    if len(readings) > 1:
        raise ValueError(f"{misfit} Several have length 1, so name all {len(shape)}, with _ for those to skip.")
    sizes = list(zip(axes, readings.pop(), strict=True))
    if any(size != 1 for axis, size in sizes if axis == "_"):
        raise ValueError(f"{misfit} Only an axis of length 1 can be skipped.")
    sizes = [("station", 1)] * ("station" not in axes) + [pair for pair in sizes if pair[0] != "_"]
    return values.reshape([size for _, size in sizes]), tuple(axis for axis, _ in sizes)


def without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def parse_numbers(given: Any) -> np.ndarray:
    """The sorted subcarriers of a list of numbers and ranges such as "1-28", or of a boolean mask."""
    items = np.atleast_1d(np.asarray(given))
    if items.dtype == bool:
        items = np.flatnonzero(items)
    ranges = [re.fullmatch(r"(\d+)(?:-(\d+))?", word.strip()) for item in items for word in str(item).split(",")]
    ends = [(int(one[1]), int(one[2] or one[1])) for one in ranges if one]
    if not ends or len(ends) < len(ranges) or not all(first <= last < MAX_SYMBOLS for first, last in ends):
        raise ValueError(f"subcarriers must list whole numbers from 0, or ranges such as 1-28, got {given!r:.80}.")
    return np.unique(np.concatenate([np.arange(first, last + 1) for first, last in ends]))


def as_ranges(numbers: np.ndarray) -> list[str]:
    """Sorted numbers in the form that `parse_numbers` takes."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
