"""The variables that have the names of a network's own properties: its line of sight, its Doppler and its angles."""

import math

import numpy as np

from mmimo_torch.files.assignments import arranged
from mmimo_torch.files.variables import Variables

# For each property: whether it belongs to a link and not to a user, and how many axes of its own it has.
PROPERTIES = {"line_of_sight": (True, 1), "doppler": (False, 0), "angles": (True, 0)}


def read_properties(variables: Variables, sizes: dict[str, int]) -> dict[str, np.ndarray]:
    """On the axes of the gains, in our order. A variable that does not fit is left out with a warning."""
    found = {}
    for key, (of_links, own_axes) in PROPERTIES.items():
        name = variables.arrays.find(key)
        # Other programs keep other things under the name angles.
        if name is None or key == "angles" and "format_version" not in variables.arrays.shapes:
            continue
        variables.used.add(name)
        axes = {axis: size for axis, size in sizes.items() if of_links or axis != "station"}
        values = variables.arrays.values.get(name) if key != "angles" else variables.get(name)
        values = None if values is None else (_with_antennas if own_axes else _plain)(values, axes)
        if values is None or key == "doppler" and not (np.abs(values) <= 1).all():
            shape, where = list(variables.arrays.shapes[name]), "link" if of_links else "user"
            variables.remarks.warnings.append(
                f"{name} {shape} cannot be {_WHAT[key]} of each {where}, so it is not read."
            )
        else:
            found[key] = values
            variables.remarks.notes.append(f"{name} is {_WHAT[key]}.")
    return found


_WHAT = {
    "line_of_sight": "the line of sight",
    "doppler": "the Doppler shift times the symbol time",
    "angles": "the direction",
}


def _plain(values: np.ndarray, axes: dict[str, int]) -> np.ndarray | None:
    if values.dtype.kind not in "iuf":
        return None
    return arranged(np.broadcast_to(values.reshape(()), tuple(axes.values())) if values.size == 1 else values, axes)


def _with_antennas(values: np.ndarray, axes: dict[str, int]) -> np.ndarray | None:
    """We have the antennas last, MATLAB scripts have them first, and MATLAB drops a last axis of length 1."""
    if values.dtype.kind not in "iufc" or not values.ndim:
        return None
    for vectors in (values, np.moveaxis(values, 0, -1), values[..., None]):
        numbers = np.arange(math.prod(vectors.shape[:-1])).reshape(vectors.shape[:-1])
        if (links := arranged(numbers, axes)) is not None:
            return vectors.reshape(numbers.size, -1)[links].astype(np.complex128)
    return None
