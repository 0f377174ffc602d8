"""Reads a .mat file, as a program of its own: the C libraries for the format can crash or hang on a damaged file.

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


def classic(path: str, wanted: set[str]) -> Found:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        value = loadmat(path, variable_names=[name], appendmat=False)[name]
        return value.toarray() if hasattr(value, "toarray") else value

    found: Found = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        found[name] = (shape, partial(read, name) if kind in NUMERIC else None)
        if kind == "struct" and math.prod(shape) == 1 and any(word.startswith(f"{name.lower()}.") for word in wanted):
            struct = read(name)
            for key in struct.dtype.names or ():
                value = struct[key].item()
                numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iufcb"
                found[f"{name}.{key}"] = (np.shape(value), partial(np.asarray, value) if numeric else None)
    return found


def hierarchical(path: str) -> Found:
    import h5py

    def read(dataset: Any) -> Any:
        value = np.asarray(dataset[()])
        # MATLAB writes columns first, so every axis comes reversed.
        return (value["real"] + 1j * value["imag"] if value.dtype.names else value).T

    def members(group: Any) -> dict[str, Any]:
        # Links can point into other files.
        own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
        return {key: group[key] for key in own if not key.startswith("#")}

    items = members(h5py.File(path, "r"))
    for name, group in list(items.items()):
        if isinstance(group, h5py.Group) and "MATLAB_sparse" not in group.attrs:
            items |= {f"{name}.{key}": item for key, item in members(group).items()}
    found: Found = {}
    for name, item in items.items():
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        plain = isinstance(item, h5py.Dataset) and not (
            item.external or item.is_virtual or "MATLAB_empty" in item.attrs
        )
        found[name] = (item.shape[::-1], partial(read, item) if kind in NUMERIC else None) if plain else ((), None)
    return found


def main() -> None:
    request = json.load(sys.stdin)
    wanted = set(request["wanted"])
    found = hierarchical(request["path"]) if request["hierarchical"] else classic(request["path"], wanted)
    arrays = [name for name, (shape, read) in found.items() if read and math.prod(shape) > 1]
    answer: dict[str, Any] = {}
    for name, (shape, read) in found.items():
        if read and (name.lower() in wanted or arrays == [name]) and math.prod(shape) <= request["most"]:
            answer[f"value {name}"] = read()
    answer["shapes"] = json.dumps({name: [int(size) for size in shape] for name, (shape, _) in found.items()})
    buffer = io.BytesIO()
    np.savez(buffer, **answer)
    sys.stdout.buffer.write(buffer.getbuffer())


if __name__ == "__main__":
    main()
