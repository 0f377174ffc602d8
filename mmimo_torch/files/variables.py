"""From named arrays to a network: our own layout, the field's two MATLAB layouts, or one that the user spells out."""

import math
import re
from typing import Any

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.storage import check_version
from mmimo_torch.files.arrays import Arrays
from mmimo_torch.files.contents import FileContents, Remarks, Seating, sampled_users, to_linear, whole_numbers
from mmimo_torch.files.options import FileOptions
from mmimo_torch.network.labels import Labels

_OWN_AXES = ("station", "cell", "user")
_LAYOUTS = {"channelgaindb": ("user", "cell", "station", "drop"), "gainovernoisedb": ("station", "user", "drop")}
_CONSTANTS = ("num_antennas", "num_pilots", "coherence_symbols", "noise_power")
# The names that the textbooks' scripts give to the constants. M and N mean other things in other scripts.
_SCRIPT_NAMES = {"num_pilots": "tau_p", "coherence_symbols": "tau_c"}
_ANTENNA_NAMES = {"channelgaindb": "M", "gainovernoisedb": "N"}
_EXTRAS = ("user_positions", "station_positions", "user_labels", "cell_labels", "first_pilot", "format_version")


def wanted_names(options: FileOptions) -> set[str]:
    names = {"gains", "pilots", "pilotIndex", "cells", "cellIndex", "correlation", "R", "noiseVariancedBm"}
    names |= {*_LAYOUTS, *_CONSTANTS, *_EXTRAS, "M", "N", "tau_p", "tau_c"}
    return {name.lower() for name in (*names, options.variable, options.correlation_variable) if name}


def from_arrays(arrays: Arrays, options: FileOptions, remarks: Remarks) -> FileContents:
    reader = _Reader(arrays, options, remarks)
    contents = reader.own_layout() if reader.own and reader.axes is None else reader.by_axes()
    contents.constants = reader.constants()
    if reader.antennas is not None:
        contents.constants["num_antennas"] = reader.antennas
    if contents.correlation is not None:
        contents.constants["num_antennas"] = contents.correlation.shape[-1]
    if unread := [name for name in arrays.shapes if name not in reader.used]:
        remarks.notes.append(f"Not read: {listed(unread)}.")
    return contents


class _Reader:
    def __init__(self, arrays: Arrays, options: FileOptions, remarks: Remarks) -> None:
        self.arrays, self.options, self.remarks = arrays, options, remarks
        self.used: set[str] = set()
        self.name = self._gains_name()
        self.layout = self.name.lower().rpartition(".")[2]
        self.own = self.layout == "gains" and (arrays.kind == "npz" or arrays.find("num_pilots") is not None)
        stated = "db" if self.layout in _LAYOUTS else "linear" if self.own else None
        if self.layout in _LAYOUTS and options.unit not in (None, "db"):
            remarks.doubts.append(f"The name {self.name} says dB, but unit is {options.unit}.")
        if self.own and (version := self._scalar("format_version")) is not None:
            check_version("The file", version)
        self.axes = options.axis_names()
        values = self._get(self.name, "iufc")
        if values.size == 0:
            raise ValueError(f"{self.name} is empty.")
        self.antennas: int | None = None
        self.samples: np.ndarray | None = None
        if values.dtype.kind == "c" and self.axes is None and values.ndim == 5 and values.shape[1] == values.shape[2]:
            self.axes = ("sample", *_OWN_AXES, "antenna")
        if values.dtype.kind == "c" or {"antenna", "sample"} & set(self.axes or ()):
            values, stated = self._mean_power(values), "linear"
        self.gains = to_linear(values, options.unit or stated, options, remarks)
        if self.own and values.dtype == np.float32:
            self.gains = self.gains.astype(np.float32) if options.unit in (None, "linear") else self.gains
        self.pixels = self._pixels_as_users() if "x" in (self.axes or ()) else None

    def _fitted_axes(self, values: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        axes = self.axes or ()
        if len(shape := self._padded(values.shape, len(axes))) != len(axes):
            raise ValueError(f"{self.name} has shape {list(shape)}, which does not fit the axes {', '.join(axes)}.")
        return values.reshape(shape), axes

    def _mean_power(self, channels: np.ndarray) -> np.ndarray:
        if "antenna" not in (self.axes or ()):
            raise ValueError(
                f"{self.name} {list(channels.shape)} holds complex channels. Set axes, for example to "
                '"station,user,antenna" or "sample,station,cell,user,antenna".'
            )
        if self.options.unit not in (None, "linear"):
            raise ValueError(f"Channels are linear amplitudes, and unit is {self.options.unit}. Leave it out.")
        channels, axes = self._fitted_axes(channels)
        self.antennas = channels.shape[axes.index("antenna")]
        self.axes = tuple(axis for axis in axes if axis not in ("antenna", "sample"))
        if "sample" in axes:
            if {"drop", "x"} & set(axes):
                raise ValueError("Channel samples must be of one drop of users. Save each drop in a file of its own.")
            self.options.refuse("channel samples", "transmit_dbm", "no_link", "correlation_variable")
            self.samples = np.moveaxis(channels, (axes.index("sample"), axes.index("antenna")), (-2, -1))
        self.remarks.notes.append(f"Each gain is the mean squared magnitude of its channels in {self.name}.")
        return (np.abs(channels).astype(float) ** 2).mean(
            tuple(n for n, axis in enumerate(axes) if axis not in self.axes)
        )

    def _pixels_as_users(self) -> np.ndarray:
        """Returns each pixel's x and y."""
        gains, axes = self._fitted_axes(self.gains)
        gains = np.moveaxis(gains, (axes.index("y"), axes.index("x")), (-2, -1))
        self.axes = (*(axis for axis in axes if axis not in ("x", "y")), "user")
        self.gains = gains.reshape(*gains.shape[:-2], -1)
        return np.stack(np.divmod(np.arange(self.gains.shape[-1]), gains.shape[-1])[::-1], -1).astype(float)

    def own_layout(self) -> FileContents:
        self.options.refuse("gains that are arranged by cell", "sample_users")
        gains = self.gains
        name = self.arrays.find("pilots")
        pilots = None if name is None else whole_numbers(name, self._get(name))
        correlation = self._correlation()
        if self.arrays.kind == "mat" and (gains.ndim == 2 or gains.shape[-3] != gains.shape[-2]):
            gains = gains[..., None]  # MATLAB has dropped a last axis of length 1.
            pilots = None if pilots is None else pilots.reshape(*pilots.shape[: gains.ndim - 2], 1)
        if gains.ndim < 3 or gains.shape[-3] != gains.shape[-2]:
            raise ValueError(
                f"gains has shape {list(gains.shape)}, not [..., station, cell, user]. Give its order as axes."
            )
        if pilots is not None and pilots.shape[-2:] != gains.shape[-2:]:
            raise ValueError(
                f"pilots has shape {list(pilots.shape)}, and gains need [..., {str(gains.shape[-2:])[1:-1]}]."
            )
        self.remarks.notes.append("Axes: station, cell, user.")
        contents = FileContents(gains, pilots, 0, correlation)
        for key in ("user_positions", "station_positions"):
            setattr(contents, key, self._get(key) if key in self.arrays.shapes else None)
        if "user_labels" in self.arrays.values and "cell_labels" in self.arrays.values:
            users, cells = self._get("user_labels", "U"), self._get("cell_labels", "U")
            contents.labels = Labels(users, tuple(cells.ravel().tolist()), int(self._scalar("first_pilot") or 0))
        return contents

    def by_axes(self) -> FileContents:
        axes = self._axes()
        order = [axis for axis in ("drop", *_OWN_AXES) if axis in axes]
        shape = self._padded(self.gains.shape, len(axes))
        if len(shape) != len(axes):
            raise ValueError(f"{self.name} has shape {list(shape)}, which does not fit the axes {', '.join(axes)}.")
        sizes = dict(zip(axes, shape, strict=True))
        if sizes.get("cell", sizes["station"]) != sizes["station"]:
            raise ValueError(
                f"Read as {', '.join(axes)}, {self.name} {list(shape)} has {sizes['cell']} cells and "
                f"{sizes['station']} base stations, and these must be equal. Give its order as axes."
            )
        self.remarks.notes.append(f"Axes of {self.name}: " + " × ".join(f"{sizes[a]} {a}s" for a in axes) + ".")
        single = sizes.get("drop") == 1 and self.gains.ndim < len(axes)

        def arranged(values: np.ndarray, own: list[str]) -> np.ndarray:
            values = values.transpose(*(own.index(a) for a in order if a in own), *range(len(own), values.ndim))
            return values[0] if single else values

        def numbers(*names: str) -> tuple[np.ndarray | None, int | None]:
            name = self.arrays.find(*names)
            if name is None:
                return None, None
            own = [axis for axis in axes if axis != "station"]
            values = self._fitted(name, whole_numbers(name, self._get(name)), own, sizes)
            return arranged(values, own), 1 if name.lower().endswith("index") else None

        gains = arranged(self.gains.reshape(shape), list(axes))
        pilots, first_pilot = numbers("pilotIndex", "pilots")
        samples = None if self.samples is None else arranged(self.samples, list(axes))
        correlation = self._correlation(shape, axes) if samples is None else None
        if correlation is not None:
            correlation = _normalized(arranged(correlation, list(axes)), gains)
        first = 1 if self.arrays.kind == "mat" else 0
        users, stations = ([str(n + first) for n in range(sizes[axis])] for axis in ("user", "station"))
        names, positions = np.array(users), None
        if "cell" in axes:
            self.options.refuse("gains that are arranged by cell", "sample_users")
            names = np.broadcast_to(names, gains.shape[-2:])
        else:
            cells, base = numbers("cellIndex", "cells")
            if cells is not None:
                cells = cell_positions(
                    cells, len(stations), base if self.options.index_base is None else self.options.index_base
                )
            if self.pixels is not None or self.options.sample_users:
                kept = sampled_users(gains, self.options)
                self.remarks.notes.append(f"{len(kept):,} of the {len(users):,} users or pixels are kept.")
                gains, names, users = gains[..., kept], names[kept], names[kept].tolist()
                cells, pilots = (None if given is None else given[..., kept] for given in (cells, pilots))
                correlation, samples = (None if x is None else x[..., kept, :, :] for x in (correlation, samples))
                positions = None if self.pixels is None else self.pixels[kept]
            seating = Seating(gains, cells, users, self.remarks)
            positions = None if positions is None else seating.per_user(positions, np.nan, tail=1)
            gains, names = seating.per_link(gains, 0), seating.per_user(names, "")
            samples = None if samples is None else seating.per_link(samples, 0, tail=2)
            pilots = None if pilots is None else seating.per_user(pilots, -1)
            if correlation is not None:
                correlation = seating.per_link(correlation, np.eye(correlation.shape[-1]), tail=2)
        labels = Labels(names, tuple(stations), first)
        return FileContents(
            gains,
            pilots,
            first_pilot,
            correlation,
            positions,
            labels=labels,
            samples=samples,
            over_noise=self.layout == "gainovernoisedb",
        )

    def constants(self) -> dict[str, Any]:
        found, parts = {}, self.name.split(".")
        parents = [".".join(parts[:n]) for n in range(1, len(parts))]  # The structs that hold the gains.
        for key in _CONSTANTS:
            other = _ANTENNA_NAMES.get(self.layout, key) if key == "num_antennas" else _SCRIPT_NAMES.get(key, key)
            name = self.arrays.find(key, other, *(f"{parent}.{word}" for parent in parents for word in (key, other)))
            given = self.options.noise() if key == "noise_power" else getattr(self.options, key)
            if name is not None and given is None:
                value = self._scalar(name)
                found[key] = value if key == "noise_power" else whole_numbers(name, np.array(value)).item()
                if name != key:
                    self.remarks.notes.append(f"{key} is the file's {name}, {value:g}.")
        absolute = self.layout == "channelgaindb" and self.options.noise() is None
        if absolute and (level := self._scalar("noiseVariancedBm")) is not None:
            found["noise_power"] = checks.check_decibels("noiseVariancedBm", level) / 1000
        if "noise_power" not in found and self.options.noise() is None and self.layout != "gainovernoisedb":
            for name in (
                name for name in self.arrays.shapes if re.search("noise|sigma", name.lower()) and name != self.name
            ):
                self.remarks.doubts.append(
                    f"{name} is not read, since its unit is unknown. Set noise_power or noise_dbm."
                )
        return found

    def _gains_name(self) -> str:
        arrays, variable = self.arrays, self.options.variable
        if variable is not None:
            return self._named("variable", variable)
        known = [name for key in ("gains", *_LAYOUTS) if (name := arrays.find(key))]
        known = known or [name for name in arrays.shapes if name.lower().rpartition(".")[2] in _LAYOUTS]
        names = known or [name for name in arrays.shapes if math.prod(arrays.shapes[name]) > 1 or arrays.kind == "npy"]
        if len(names) != 1:
            raise ValueError(
                f"Cannot tell which variable holds the gains. Set variable. The file has {arrays.describe()}."
            )
        return names[0]

    def _named(self, option: str, name: str) -> str:
        if (found := self.arrays.find(name)) is None:
            raise ValueError(f"{option} is {name!r}, but the file has only {self.arrays.describe()}.")
        return found

    def _get(self, name: str, kinds: str = "iuf") -> np.ndarray:
        self.used.add(name)
        return self.arrays.get(name, kinds)

    def _scalar(self, key: str) -> float | None:
        if (name := self.arrays.find(key)) is None:
            return None
        if (value := self._get(name)).size != 1:
            raise ValueError(f"{name} must be one number, got shape {list(value.shape)}. Give it as an option instead.")
        return value.item()

    def _axes(self) -> tuple[str, ...]:
        shape = self.gains.shape
        if self.axes:
            return self.axes
        if axes := _LAYOUTS.get(self.layout):
            return axes if self.arrays.kind == "mat" or len(shape) >= len(axes) else axes[:-1]
        if (
            (self.arrays.kind == "npy" or self.layout == "gains")
            and len(shape) == 3
            and shape[0] == shape[1] != shape[2]
        ):
            self.remarks.doubts.append('The axes were taken as "station,cell,user". Confirm or change that with axes.')
            return _OWN_AXES
        raise ValueError(
            f"The file does not say what the axes of shape {list(shape)} are. "
            'Set axes, for example to "station,cell,user", "user,cell,station,drop" or "user,station".'
        )

    def _padded(self, shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
        """MATLAB drops trailing axes of length 1."""
        return shape + (1,) * (rank - len(shape)) if self.arrays.kind == "mat" else shape

    def _fitted(self, name: str, values: np.ndarray, axes: list[str], sizes: dict[str, int]) -> np.ndarray:
        """One value for each user, in the axis order of the gains. All drops may share it."""
        full = tuple(sizes[axis] for axis in axes)
        for shape in (full, tuple(1 if axis == "drop" else sizes[axis] for axis in axes)):
            if [n for n in values.shape if n != 1] == [n for n in shape if n != 1]:
                return np.broadcast_to(values.reshape(shape), full)
        raise ValueError(f"{name} has shape {list(values.shape)}, and needs {list(full)}: {', '.join(axes)}.")

    def _correlation(self, links: tuple[int, ...] | None = None, axes: tuple[str, ...] = ()) -> np.ndarray | None:
        """[*links, M, M]. MATLAB's R has the antennas first, and our `correlation` has them last."""
        asked = self.options.correlation_variable
        if asked == "none":
            return None
        name = self._named("correlation_variable", asked) if asked else self.arrays.find("correlation", "R")
        if name is None or not asked and name == "R" and math.prod(self.arrays.shapes[name]) == 1:
            return None  # A lone R is a radius.
        values = self._get(name, "iufc").astype(np.complex128)
        self.remarks.notes.append(f"The fading is correlated, by {name}.")
        if links is None:
            return values
        shape = self._padded(values.shape, len(links) + 2)
        leading, trailing = shape[2:] == links and shape[0] == shape[1], shape[:-2] == links and shape[-2] == shape[-1]
        if leading and not (trailing and name.lower() == "correlation"):
            return np.moveaxis(values.reshape(shape), (0, 1), (-2, -1))
        if trailing:
            return values.reshape(shape)
        raise ValueError(
            f"{name} has shape {list(values.shape)}. As correlation it needs M × M before or after {list(links)} "
            f'({", ".join(axes)}). If it is something else, set correlation_variable to "none".'
        )


def cell_positions(numbers: np.ndarray, num_cells: int, base: int | None) -> np.ndarray:
    """Cell numbers as positions from 0. A −1, for no cell, stays."""
    given = numbers[numbers >= 0]
    if base is None:
        if given.size and given.min() > 0 and given.max() < num_cells:
            raise ValueError(
                f"The cells run from {given.min()} to {given.max()} with {num_cells} base stations, so they could "
                "count from 0 or from 1. Set index_base."
            )
        base = 0 if 0 in given else 1
    if (wrong := given[(given < base) | (given >= num_cells + base)]).size:
        raise ValueError(f"Cell {wrong[0]} is not among the {num_cells} base stations, counting from {base}.")
    return np.where(numbers < 0, -1, numbers - base)


def _normalized(correlation: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Matrices of trace M, from ones that have it already or that include the gain."""
    scale = np.trace(correlation, axis1=-2, axis2=-1).real / correlation.shape[-1]
    linked = gains > 0
    if not any(np.allclose(scale[linked], level, rtol=1e-3, atol=0) for level in (1, gains[linked])):
        raise ValueError(
            "The mean diagonal of each correlation matrix must be 1 or the link's linear gain, and is neither. "
            'Check unit and axes, or set correlation_variable to "none".'
        )
    scaled = correlation / np.where(linked, scale, 1)[..., None, None]
    scaled[~linked] = np.eye(correlation.shape[-1])
    return scaled
