"""The variables that assign users to pilots, cells and base stations: by their names, and only in the right shape."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations, product

import numpy as np

from mmimo_torch.files.axes import without_ones
from mmimo_torch.files.contents import whole_numbers
from mmimo_torch.files.variables import Variables


def in_our_order(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    order = (axes.index(axis) for axis in ("drop", "station", "cell", "user") if axis in axes)
    return values.transpose(*order, *range(len(axes), values.ndim))


def arranged(values: np.ndarray, sizes: dict[str, int]) -> np.ndarray | None:
    """On these axes, in our order, or None if the shape does not fit. All drops may share the values.

    The order of the gains is tried first. Any other must be the only one that fits.
    """
    for axes in (list(sizes), [axis for axis in sizes if axis != "drop"]):
        long = [axis for axis in axes if sizes[axis] > 1]
        fits = [order for order in permutations(long) if [sizes[axis] for axis in order] == without_ones(values.shape)]
        if fits and (fits[0] == tuple(long) or len(fits) == 1):
            ordered = values.reshape([sizes[axis] for axis in fits[0]]).transpose(
                [fits[0].index(axis) for axis in long]
            )
            ordered = ordered.reshape([size if axis in axes else 1 for axis, size in sizes.items()])
            return in_our_order(np.broadcast_to(ordered, tuple(sizes.values())), list(sizes))
    return None


def _of_users(sizes: dict[str, int]) -> dict[str, int]:
    return {axis: size for axis, size in sizes.items() if axis != "station"}


def read_serving(variables: Variables, sizes: dict[str, int]) -> np.ndarray | None:
    """Who serves whom, on the axes of the gains."""
    if (name := variables.chosen("serving_variable", "serving", "D")) is None:
        return None
    guessed = name == "D" and variables.options.serving_variable is None
    values = variables.get(name, "biufc") if name in variables.arrays.values or not guessed else np.zeros(0)
    if np.isin(values, (0, 1)).all() and (serving := arranged(values, sizes)) is not None:
        variables.remarks.notes.append(f"{name} says who serves whom.")
        return serving
    if guessed and (values.size <= 1 or not np.isin(values, (0, 1)).all()):
        variables.skip(name, "who serves whom")
        return None
    raise ValueError(
        f"{name} {list(values.shape)} should say who serves whom, as 0 and 1 of shape {list(sizes.values())}: "
        f'{", ".join(sizes)}. If it is something else, set serving_variable to "none".'
    )


def read_numbers(variables: Variables, sizes: dict[str, int], name: str | None) -> tuple[np.ndarray | None, int | None]:
    """A whole number for each user, and the first number if the name tells it."""
    if name is None:
        return None, None
    sizes = _of_users(sizes)
    if (numbers := arranged(variables.get(name), sizes)) is not None:
        return whole_numbers(name, numbers), 1 if name.lower().endswith("index") else None
    if (
        math.prod(shape := variables.arrays.shapes[name]) == 1
        and name.lower() != str(variables.options.pilot_variable).lower()
    ):
        variables.skip(name, "a number for each user")
        return None, None
    raise ValueError(f"{name} has shape {list(shape)}, and needs {list(sizes.values())}: {', '.join(sizes)}.")


def warn_of_unread(variables: Variables, sizes: dict[str, int], pilots: bool, serving: bool) -> None:
    """Name each unread variable that looks like the pilots or the serving matrix, where we would choose our own."""
    options, users = variables.options, _of_users(sizes)
    most = options.num_pilots or math.prod(size for axis, size in users.items() if axis != "drop")
    kinds = [("pilots", "pilot_variable", users, most)] * pilots + [
        ("a serving matrix", "serving_variable", sizes, 1)
    ] * serving
    for (what, option, axes, largest), (name, shape) in product(kinds, variables.arrays.shapes.items()):
        if name in variables.used or getattr(options, option) or arranged(np.broadcast_to(0, shape), axes) is None:
            continue
        with suppress(ValueError):  # It may be no plain array of numbers.
            values = variables.arrays.get(name, "biuf")
            if values.min() < values.max() and np.isin(values, np.arange(largest + 1)).all():
                variables.remarks.warnings.append(
                    f"{name} {list(shape)} has the shape and the values of {what}, and is not read. Set {option} to "
                    f'{name}, or to "none".'
                )
