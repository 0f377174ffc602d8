"""Reads a .mat or HDF5 file, as a program of its own: their C libraries can crash or hang on a damaged file.

Takes a JSON request on stdin, and answers with an .npz archive on stdout. To start fast, it does not import torch.
"""

import io
import json
import math
import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

NUMERIC = {"double", "single", "logical", "sparse"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_MOST_CELLS = 1_000_000
Entry = tuple[tuple[int, ...], Callable[[], Any] | str | None]  # A shape, and how to read it or why we cannot
Found = dict[str, Entry]
CELL_AXES: dict[str, int] = {}  # How many leading axes of each variable are those of a cell array


def cell_array(name: str, shape: tuple[int, ...], cells: list[Entry], wanted: set[str]) -> Found:
    """Cells of one shape as one array, and the cells that are wanted as name{i,j}. They are listed row by row."""
    found: Found = {}
    for asked in wanted:
        if match := re.fullmatch(rf"{re.escape(name.lower())}\{{(\d+(?:,\d+)*)\}}", asked):
            index = [int(number) - 1 for number in match[1].split(",")]
            limits = (len(cells),) if len(index) == 1 else shape
            if len(index) == len(limits) and all(0 <= n < size for n, size in zip(index, limits, strict=True)):
                place = np.unravel_index(index[0], shape, order="F") if len(index) == 1 else index
                found[name + asked[len(name) :]] = cells[int(np.ravel_multi_index(tuple(place), shape))]
    readers, shapes = [read for _, read in cells if callable(read)], sorted({one for one, _ in cells})
    if not cells or len(readers) < len(cells):
        return found | {name: (shape, "is a cell array, and not all of its cells hold numbers")}
    if len(shapes) > 1:
        return found | {name: (shape, f"has cells of unequal shapes, such as {list(shapes[0])} and {list(shapes[1])}")}
    whole = (*(size for size in shape if size != 1), *shapes[0])
    CELL_AXES[name] = len(whole) - len(shapes[0])
    return found | {name: (whole, lambda: np.stack([read() for read in readers]).reshape(whole))}


def classic(path: str, wanted: set[str]) -> Found:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        return dense(loadmat(path, variable_names=[name], appendmat=False)[name])

    def dense(value: Any) -> Any:
        return value.toarray() if hasattr(value, "toarray") else value

    def entry(value: Any) -> Entry:
        numeric = hasattr(value, "dtype") and value.dtype.kind in "iufcb"
        return np.shape(value), partial(dense, value) if numeric else None

    def add(name: str, value: Any) -> None:
        """A value that is already read, its cells, and the fields of a struct at any depth."""
        found[name] = entry(value)
        if type(value) is np.ndarray and value.dtype == object:
            found.update(cell_array(name, value.shape, [entry(cell) for cell in value.flat], wanted))
        if type(value) is np.ndarray and value.size == 1:
            for key in value.dtype.names or ():
                add(f"{name}.{key}", value[key].item())

    found: Found = {}
    try:
        listing = whosmat(path, appendmat=False)
    except TypeError:  # It cannot list an object, such as a plot handle. Reading steps over one.
        for name, value in loadmat(path, appendmat=False).items():
            if not name.startswith("__") and name != "None":
                add(name, value)
        return found
    for name, shape, kind in (one for one in listing if not one[0].startswith("__")):  # MATLAB's hidden workspace
        found[name] = (shape, partial(read, name) if kind in NUMERIC else None)
        if kind == "struct" and math.prod(shape) == 1 or kind == "cell" and math.prod(shape) <= _MOST_CELLS:
            add(name, read(name))
    return found


def hierarchical(path: str, matlab: bool, wanted: set[str]) -> Found:
    import h5py

    def read(dataset: Any) -> Any:
        value = np.asarray(dataset[()])
        if names := value.dtype.names:
            real, imaginary = sorted(names, key=lambda name: not name.lower().startswith("r"))
            value = value[real] + 1j * value[imaginary]
        return value.T if matlab else value  # MATLAB writes columns first, so every axis comes reversed.

    def members(group: Any) -> dict[str, Any]:
        # Links can point into other files.
        own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
        return {key: group[key] for key in own if not key.startswith("#")}

    def tree(group: Any, above: str, depth: int) -> dict[str, Any]:
        items = {f"{above}{key}": item for key, item in members(group).items()}
        for name, item in list(items.items()):
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and depth < 8:
                items |= tree(item, f"{name}.", depth + 1)
        return items

    def sparse(group: Any, shape: tuple[int, int]) -> Any:
        """MATLAB keeps the values by columns, with their rows in ir and each column's first place in jc."""
        from scipy.sparse import csc_array

        parts = {key: read(item) for key, item in members(group).items() if is_plain(item)}
        starts = parts["jc"].astype(np.int64)
        values, rows = (parts.get(key, np.zeros(0))[: starts[-1]] for key in ("data", "ir"))
        matrix = csc_array((values, rows.astype(np.int64), starts), shape)
        matrix.check_format(full_check=True)
        return matrix.toarray()

    def is_plain(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)

    def class_of(item: Any) -> str:
        kind = item.attrs.get("MATLAB_class", "double")
        return kind.decode() if isinstance(kind, bytes) else kind

    def entry(item: Any) -> Entry:
        if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
            sides = int(item.attrs["MATLAB_sparse"]), len(members(item)["jc"]) - 1
            return sides, partial(sparse, item, sides)
        if not is_plain(item):
            return (), None
        # The fields of a struct array have no class, and hold references.
        numeric = class_of(item) in NUMERIC and (item.dtype.kind in "iufcb" or len(item.dtype.names or ()) == 2)
        return (item.shape or ())[:: -1 if matlab else 1], partial(read, item) if numeric else None

    file = h5py.File(path, "r")
    found: Found = {}
    for name, item in tree(file, "", 0).items():
        found[name] = entry(item)
        if matlab and is_plain(item) and class_of(item) == "cell" and item.size <= _MOST_CELLS:
            found |= cell_array(name, found[name][0], [entry(file[cell]) for cell in read(item).flat], wanted)
    return found


def main() -> None:
    request = json.load(sys.stdin)
    path, wanted = request["path"], set(request["wanted"])
    found = hierarchical(path, request["matlab"], wanted) if request["hierarchical"] else classic(path, wanted)
    arrays = [name for name, (shape, read) in found.items() if callable(read) and math.prod(shape) > 1]
    answer: dict[str, Any] = {}
    for name, (shape, read) in found.items():
        if (
            callable(read)
            and (wanted & {name.lower(), name.lower().rpartition(".")[2]} or arrays == [name])
            and math.prod(shape) <= request["most"]
        ):
            answer[f"value {name}"] = read()
    answer["shapes"] = json.dumps({name: [int(size) for size in shape] for name, (shape, _) in found.items()})
    answer["reasons"] = json.dumps({name: why for name, (_, why) in found.items() if isinstance(why, str)})
    answer["cell_axes"] = json.dumps(CELL_AXES)
    buffer = io.BytesIO()
    np.savez(buffer, **answer)
    sys.stdout.buffer.write(buffer.getbuffer())


if __name__ == "__main__":
    main()
