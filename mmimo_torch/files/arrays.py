"""Named arrays out of .npz, .npy, .mat and HDF5 files. Sizes are checked before reading, and nothing is unpickled."""

import io
import json
import math
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed


@dataclass
class Arrays:
    """The shape of every variable, and the values of those that were asked for or that stand alone."""

    kind: str  # "npz", "npy", "mat" or "hdf5"
    shapes: dict[str, tuple[int, ...]]
    values: dict[str, np.ndarray]
    read: Callable[[set[str]], "Arrays"] | None = None  # for the values of other variables
    reasons: dict[str, str] = field(default_factory=dict)  # why some cell arrays are no arrays
    cell_axes: dict[str, int] = field(default_factory=dict)  # how many leading axes are those of a cell array
    _cells_last = False

    def find(self, *names: str) -> str | None:
        """The first of these names that the file has, in any case, unless the name is a single letter."""
        for name in names:
            matches = [key for key in self.shapes if len(name) > 1 and key.lower() == name.lower()]
            if name in self.shapes or matches:
                return name if name in self.shapes else matches[0]
        return None

    def get(self, name: str, kinds: str = "iuf") -> np.ndarray:
        checks.check_size(name, self.shapes[name])
        if name not in self.values and self.read is not None:
            more = self.read({name.lower()})
            self.values |= (more.with_cells_last() if self._cells_last else more).values
        if name in self.reasons:
            raise ValueError(f"{name} {self.reasons[name]}. Name one cell as in MATLAB, such as {name}{{1}}.")
        if name not in self.values:
            raise ValueError(
                f"{name} is not a plain array. Objects are never unpickled. For a field of a struct, set variable to "
                "struct.field."
            )
        if self.values[name].dtype.kind not in kinds:
            raise ValueError(f"{name} has the wrong type for what it stands for: {self.values[name].dtype}.")
        return self.values[name]

    def with_cells_last(self) -> "Arrays":
        """Each list of cells as a last axis, which is where the textbooks' scripts have their setups."""
        other = replace(self, shapes=dict(self.shapes), values=dict(self.values), cell_axes={})
        other._cells_last = True
        for name in (name for name, count in self.cell_axes.items() if count == 1):
            other.shapes[name] = (*self.shapes[name][1:], self.shapes[name][0])
            if name in self.values:
                other.values[name] = np.moveaxis(self.values[name], 0, -1)
        return other

    def describe(self) -> str:
        """The likeliest gains first: by their name, then by their size."""
        likely = re.compile("gain|fad|beta|loss|snr|chan|rss|^h$", re.IGNORECASE)
        names = sorted(self.shapes, key=lambda name: (not likely.search(name), -math.prod(self.shapes[name])))
        return listed([f"{name} {list(self.shapes[name])}" for name in names], 20) or "nothing"


def read_npy(path: Path) -> Arrays:
    with open(path, "rb") as file:
        shape, value = _member(file, path.stat().st_size, True)
    return Arrays("npy", {"The array": shape}, {} if value is None else {"The array": value})


def read_npz(path: Path, wanted: set[str]) -> Arrays:
    arrays = Arrays("npz", {}, {}, partial(read_npz, path))
    with open(path, "rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            for name, info in members.items():
                with archive.open(info) as file:
                    arrays.shapes[name] = _member(file, info.file_size, False)[0]
            alone = [name for name, shape in arrays.shapes.items() if math.prod(shape) > 1]
            for name, info in members.items():
                with archive.open(info) as file:
                    value = _member(file, info.file_size, name.lower() in wanted or alone == [name])[1]
                if value is not None:
                    arrays.values[name] = value
        except Exception as error:  # zipfile and zlib raise many kinds.
            raise ValueError(f"The file is damaged, or is not an .npz archive ({error}).") from error
    return arrays


def _member(file: IO[bytes], size: int, read: bool) -> tuple[tuple[int, ...], np.ndarray | None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Damaged headers make Python's parser warn.
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                file
            )
            count = math.prod(shape)
            if not read or dtype.hasobject or max(count, count * dtype.itemsize // 16) > checks.MAX_ENTRIES:
                return shape, None
            if file.tell() + count * dtype.itemsize != size:
                raise ValueError("its length does not fit its header")
            file.seek(0)
            return shape, np.lib.format.read_array(file, allow_pickle=False)
    except Exception as error:
        raise ValueError(f"An array is damaged, or is not in NumPy's format: {str(error)[:100]}") from error


def read_mat(path: Path, wanted: set[str]) -> Arrays:
    """Also plain HDF5, which MATLAB's v7.3 is a form of."""
    with open(path, "rb") as file:
        start = file.read(520)
    kind = "mat" if path.suffix.lower() == ".mat" or start.startswith(b"MATLAB") else "hdf5"
    if kind == "mat" and start.startswith((b"\x89HDF", b"# Created by Octave")):
        raise ValueError("This is not in MATLAB's format, so its axis order is unknown. Save it with -v7 or -v7.3.")
    request = {"path": str(path), "wanted": sorted(wanted), "most": checks.MAX_ENTRIES}
    request |= {"hierarchical": kind == "hdf5" or start[512:516] == b"\x89HDF", "matlab": kind == "mat"}
    try:
        answer = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("_read_mat.py"))],
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=20 + path.stat().st_size / 2e6,
        )
    except subprocess.TimeoutExpired as error:
        raise ValueError(f"The file seems damaged: reading it did not end in {error.timeout:.0f} s.") from None
    if answer.returncode:
        cause = answer.stderr.decode(errors="replace").strip().rpartition("\n")[2][:150] or "the reader crashed"
        raise ValueError(f"The file is damaged, or is not {'a MATLAB' if kind == 'mat' else 'an HDF5'} file ({cause}).")
    try:
        with np.load(io.BytesIO(answer.stdout), allow_pickle=False) as archive:
            shapes = {name: tuple(shape) for name, shape in json.loads(archive["shapes"].item()).items()}
            values = {name: archive[f"value {name}"] for name in shapes if f"value {name}" in archive}
            cells = (json.loads(archive[name].item()) for name in ("reasons", "cell_axes"))
            return Arrays(kind, shapes, values, partial(read_mat, path), *cells)
    except ValueError:
        raise ValueError("The file is damaged: a variable is not of the type that it declares.") from None
