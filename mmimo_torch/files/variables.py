"""The variables of a file of arrays: which holds the gains, which are constants, and which were left unread."""

import math
import re
from typing import Any

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.files.arrays import Arrays
from mmimo_torch.files.contents import whole_numbers
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.network.legacy.configs import before_config_4, in_config_1

MATLAB_LAYOUTS = {"channelgaindb": ("user", "cell", "station", "drop"), "gainovernoisedb": ("station", "user", "drop")}
_CONSTANTS = ("num_antennas", "num_pilots", "coherence_symbols", "noise_power")
# The names that the textbooks' scripts give to the constants. M and N mean other things in other scripts.
_SCRIPT_NAMES = {"num_pilots": "tau_p", "coherence_symbols": "tau_c"}
_ANTENNA_NAMES = {"channelgaindb": "M", "gainovernoisedb": "N"}
_EXTRAS = (
    "user_positions",
    "station_positions",
    "user_labels",
    "cell_labels",
    "station_labels",
    "first_pilot",
    "format_version",
)
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_LINE_OF_SIGHT = re.compile(r"hmean|h_?los|rici?an|rice|k_?factor", re.IGNORECASE)


def wanted_names(options: FileOptions) -> set[str]:
    names = {"gains", "pilots", "pilotIndex", "cells", "cellIndex", "correlation", "R", "noiseVariancedBm"}
    names |= {*MATLAB_LAYOUTS, *_CONSTANTS, *_EXTRAS, "M", "N", "tau_p", "tau_c", "D", "serving"}
    names |= {"doppler", "line_of_sight", *names_in(options.variable or "")}
    asked = (options.correlation_variable, options.pilot_variable, options.serving_variable)
    return {_tidy(name).lower() for name in (*names, *asked) if name}


def names_in(variable: str) -> list[str]:
    """One name, or two with a comma. A comma in braces belongs to a cell's index."""
    return re.split(r",(?![^{]*\})", variable, maxsplit=1)


def _tidy(name: str) -> str:
    return re.sub(r"\{.*\}", lambda index: index[0].replace(" ", ""), name.strip().strip("/").replace("/", "."))


class Variables:
    """`name` holds the gains or the channels, and `imaginary` any imaginary part of those."""

    def __init__(self, arrays: Arrays, options: FileOptions, remarks: Remarks) -> None:
        self.arrays, self.options, self.remarks = arrays, options, remarks
        self.used: set[str] = set()
        self.name, self.imaginary = self._gains_names()
        self.layout = self.name.lower().rpartition(".")[2]
        if not before_config_4():
            self._arrange_cells()

    def _arrange_cells(self) -> None:
        """A cell array's own axes come first. Where the layout ends in its setups, its cells are those."""
        count, axes, name = self.arrays.cell_axes.get(self.name), self.options.axis_names(), self.name
        if axes is None and self.layout in MATLAB_LAYOUTS:
            if count and (count > 1 or len(self.arrays.shapes[name]) != len(MATLAB_LAYOUTS[self.layout])):
                raise ValueError(
                    f"{name} {list(self.arrays.shapes[name])} is a cell array, and not one with a setup in each cell. "
                    "Set axes, with those of the cell array first."
                )
            self.remarks.notes += [f"Each cell of {name} is a drop."] * bool(count)
            self.arrays = self.arrays.with_cells_last()
        elif count == 1 and axes and axes[-1] == "drop":
            self.remarks.warnings.append(
                f"{name} is a cell array, whose own axis comes first, so each cell was read as a {axes[0]}. If each is "
                f'a setup, set axes to "{",".join(("drop", *axes[:-1]))}".'
            )

    def named(self, option: str, name: str) -> str:
        if (found := self.arrays.find(_tidy(name))) is None:
            cells = " The cells of a cell array count from 1." * ("{" in name)
            raise ValueError(f"{option} is {name!r}, but the file has only {self.arrays.describe()}.{cells}")
        return found

    def chosen(self, option: str, *names: str) -> str | None:
        """The variable that an option names, or else the first that has one of the usual names."""
        asked = getattr(self.options, option)
        return None if asked == "none" else self.named(option, asked) if asked else self.arrays.find(*names)

    def skip(self, name: str, what: str) -> None:
        """For a variable whose name is that of something which its shape or its values cannot be."""
        shape = list(self.arrays.shapes[name])
        remarks = self.remarks.notes if math.prod(shape) == 1 and name in self.arrays.values else self.remarks.warnings
        remarks.append(f"{name} {shape} cannot be {what}, so it is not read.")
        self.used.add(name)

    def get(self, name: str, kinds: str = "iuf") -> np.ndarray:
        self.used.add(name)
        return self.arrays.get(name, kinds)

    def scalar(self, key: str) -> float | None:
        if (name := self.arrays.find(key)) is None:
            return None
        if (value := self.get(name)).size != 1:
            raise ValueError(f"{name} must be one number, got shape {list(value.shape)}. Give it as an option instead.")
        return value.item()

    def values(self) -> np.ndarray:
        """The gains or the channels."""
        values = self.get(self.name, "iufc" if self.imaginary is None else "iuf")
        if values.size == 0:
            raise ValueError(f"{self.name} is empty.")
        if self.imaginary is None:
            return values
        if (imaginary := self.get(self.imaginary)).shape != values.shape:
            raise ValueError(f"{self.name} and {self.imaginary} are two parts of the channels, but differ in shape.")
        self.remarks.notes.append(f"The channels are {self.name} + i·{self.imaginary}.")
        return values + 1j * imaginary

    def constants(self) -> dict[str, Any]:
        found, parts = {}, self.name.split(".")
        parents = [".".join(parts[:n]) for n in range(1, len(parts))]  # The structs that hold the gains.
        for key in _CONSTANTS:
            other = _ANTENNA_NAMES.get(self.layout, key) if key == "num_antennas" else _SCRIPT_NAMES.get(key, key)
            name = self.arrays.find(key, other, *(f"{parent}.{word}" for parent in parents for word in (key, other)))
            given = self.options.noise() if key == "noise_power" else getattr(self.options, key)
            if name is not None and given is None and not name.endswith(key) and not self._is_count(name):
                self.skip(name, key)
            elif name is not None and given is None:
                value = self.scalar(name)
                found[key] = value if key == "noise_power" else whole_numbers(name, np.array(value)).item()
                if name != key:
                    self.remarks.notes.append(f"{key} is the file's {name}, {value:g}.")
        absolute = self.layout == "channelgaindb" and self.options.noise() is None
        if absolute and (level := self.scalar("noiseVariancedBm")) is not None:
            found["noise_power"] = checks.check_decibels("noiseVariancedBm", level) / 1000
        if "noise_power" not in found and self.options.noise() is None and self.layout != "gainovernoisedb":
            for name in (
                name for name in self.arrays.shapes if re.search("noise|sigma", name.lower()) and name != self.name
            ):
                self.remarks.warnings.append(
                    f"{name} is not read, since its unit is unknown. Set noise_power or noise_dbm."
                )
        return found

    def _is_count(self, name: str) -> bool:
        values = self.arrays.values.get(name)
        return (
            values is not None
            and values.size == 1
            and values.dtype.kind in "iuf"
            and values.item() % 1 == 0 < values.item()
        )

    def remark_on_unread(self, num_links: int, correlated: bool) -> None:
        unread = {name: shape for name, shape in self.arrays.shapes.items() if name not in self.used}
        if unread:
            self.remarks.notes.append(f"Not read: {listed(list(unread))}.")
        for name, shape in unread.items() if not correlated and self.options.correlation_variable is None else ():
            if any(
                len(ends) == 2 and ends[0] == ends[1] > 1 and math.prod(shape) == num_links * ends[0] ** 2
                for ends in (shape[:2], shape[-2:])
            ):
                self.remarks.warnings.append(
                    f"{name} {list(shape)} has the shape of correlation matrices, and is not read, so the fading is "
                    f'i.i.d. Set correlation_variable to {name}, or to "none".'
                )
        if direct := [name for name in unread if _LINE_OF_SIGHT.search(name)]:
            self.remarks.warnings.append(
                f"The line of sight in {listed(direct)} is dropped, so the fading is Rayleigh. To bring it in, use "
                "net.replace(line_of_sight=m). Here m [station, cell, user, antenna] is the mean channel over the root "
                "of the link's whole gain, scattering included, and mm.line_of_sight makes it from K-factors."
            )

    def _gains_names(self) -> tuple[str, str | None]:
        arrays, variable = self.arrays, self.options.variable
        if variable is not None:
            name, *others = (self.named("variable", word) for word in names_in(variable))
            of_channels = "antenna" in (self.options.axis_names() or ()) and not in_config_1()
            return name, others[0] if others else self._imaginary_part(name) if of_channels else None
        known = [found for key in ("gains", *MATLAB_LAYOUTS) if (found := arrays.find(key))]
        known = known or [name for name in arrays.shapes if name.lower().rpartition(".")[2] in MATLAB_LAYOUTS]
        names = known or [name for name in arrays.shapes if math.prod(arrays.shapes[name]) > 1 or arrays.kind == "npy"]
        if len(names) == 2 and (pairs := [(a, b) for a, b in (names, names[::-1]) if self._imaginary_part(a) == b]):
            return pairs[0]
        if not names:
            raise ValueError(f"The file has no gains: none of its variables is an array. It has {arrays.describe()}.")
        if len(names) != 1:
            raise ValueError(
                f"Cannot tell which variable holds the gains. Set variable. The file has {arrays.describe()}."
            )
        return names[0], None

    def _imaginary_part(self, name: str) -> str | None:
        """The variable of the same shape whose name differs only by saying so, at its start or its end."""
        for real, imaginary in _PARTS:
            for pattern in (f"{real}$", f"^{real}"):
                other = re.sub(pattern, imaginary, name.lower())
                for key, shape in self.arrays.shapes.items():
                    if key.lower() == other != name.lower() and shape == self.arrays.shapes[name]:
                        return key
        return None
