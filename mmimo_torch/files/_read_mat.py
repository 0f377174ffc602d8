"""Reads a .mat or HDF5 file, as a program of its own: their C libraries can crash or hang on a damaged file.

Takes a JSON request on stdin, and answers with an .npz archive on stdout. To start fast, it does not import torch.
"""

import io
import json
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

NUMERIC = {"double", "single", "logical", "sparse"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
Found = dict[str, tuple[tuple[int, ...], Callable[[], Any] | None]]  # A shape, and how to read what is numeric.


def classic(path: str) -> Found:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        return dense(loadmat(path, variable_names=[name], appendmat=False)[name])

    def dense(value: Any) -> Any:
        return value.toarray() if hasattr(value, "toarray") else value

    def add(name: str, value: Any) -> None:
        """A value that is already read, and the fields of a struct at any depth."""
        numeric = hasattr(value, "dtype") and value.dtype.kind in "iufcb"
        found[name] = (np.shape(value), partial(dense, value) if numeric else None)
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
    for name, shape, kind in listing:
        found[name] = (shape, partial(read, name) if kind in NUMERIC else None)
        if kind == "struct" and math.prod(shape) == 1:
            add(name, read(name))
    return found


def hierarchical(path: str, matlab: bool) -> Found:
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

    items = tree(h5py.File(path, "r"), "", 0)
    found: Found = {}
    for name, item in items.items():
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        plain = isinstance(item, h5py.Dataset) and not (
            item.external or item.is_virtual or "MATLAB_empty" in item.attrs
        )
        # The fields of a struct array have no class, and hold references.
        numeric = plain and kind in NUMERIC and (item.dtype.kind in "iufcb" or len(item.dtype.names or ()) == 2)
        shape = (item.shape or ())[:: -1 if matlab else 1] if plain else ()
        found[name] = (shape, partial(read, item) if numeric else None)
    return found


def main() -> None:
    request = json.load(sys.stdin)
    wanted = set(request["wanted"])
    found = hierarchical(request["path"], request["matlab"]) if request["hierarchical"] else classic(request["path"])
    arrays = [name for name, (shape, read) in found.items() if read and math.prod(shape) > 1]
    answer: dict[str, Any] = {}
    for name, (shape, read) in found.items():
        if (
            read
            and (wanted & {name.lower(), name.lower().rpartition(".")[2]} or arrays == [name])
            and math.prod(shape) <= request["most"]
        ):
            answer[f"value {name}"] = read()
    answer["shapes"] = json.dumps({name: [int(size) for size in shape] for name, (shape, _) in found.items()})
    buffer = io.BytesIO()
    np.savez(buffer, **answer)
    sys.stdout.buffer.write(buffer.getbuffer())


if __name__ == "__main__":
    main()
