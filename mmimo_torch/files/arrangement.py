"""From named arrays to a network: our own layout, the field's two MATLAB layouts, or one that the user spells out."""

import math
from functools import partial
from typing import Any

import numpy as np

from mmimo_torch.base.checks import listed
from mmimo_torch.base.storage import check_version
from mmimo_torch.files.arrays import Arrays
from mmimo_torch.files.assignments import in_our_order, read_numbers, read_serving, warn_of_unread
from mmimo_torch.files.axes import CHANNEL_AXES, fit_axes
from mmimo_torch.files.channels import Channels, read_channels
from mmimo_torch.files.contents import CellPlaces, FileContents, cell_positions, sampled_users, to_linear, whole_numbers
from mmimo_torch.files.matrices import normalized, read_correlation
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.properties import PROPERTIES, read_properties
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.files.variables import MATLAB_LAYOUTS, Variables
from mmimo_torch.network.labels import Labels
from mmimo_torch.network.stored import NEWEST_VERSION, own_arguments

_OWN_AXES = ("station", "cell", "user")


def from_arrays(arrays: Arrays, options: FileOptions, remarks: Remarks) -> FileContents:
    variables = Variables(arrays, options, remarks)
    layout, axes = variables.layout, options.axis_names()
    own = layout == "gains" and (arrays.kind == "npz" or arrays.find("num_pilots") is not None)
    if layout in MATLAB_LAYOUTS and options.unit not in (None, "db"):
        remarks.warnings.append(f"The name {variables.name} says dB, but unit is {options.unit}.")
    if own and (version := variables.scalar("format_version")) is not None:
        check_version("The file", version, NEWEST_VERSION)
    values, unit = variables.values(), options.unit or ("db" if layout in MATLAB_LAYOUTS else "linear" if own else None)
    antennas = None
    if values.dtype.kind == "c" or CHANNEL_AXES & set(axes or ()):
        values, axes = _fitted(variables, values, named := _channel_axes(variables, values.shape, axes))
        channels = read_channels(values, axes, variables.name, options, remarks)
        _check_antennas(variables, named, channels)
        remarks.notes.append(f"Each gain is the mean squared magnitude of its channels in {variables.name}.")
        gains, antennas = to_linear(channels.gains, "linear", options, remarks), channels.num_antennas
        linked = (
            None if x is None else np.where(gains[..., None, None] > 0, x, 0)
            for x in (channels.samples, channels.correlation)
        )
        contents = _by_axes(variables, gains, channels.links, *linked)
        contents.on_bands = channels.on_bands
    else:
        gains = to_linear(values, unit, options, remarks)
        gains = gains.astype(np.float32) if own and values.dtype == np.float32 and unit == "linear" else gains
        restated = axes is not None and _are_own_axes(variables, axes, gains.ndim)
        if own and (axes is None or restated) and (not options.cell_free or _is_saved_cell_free(variables)):
            contents = _own_layout(variables, gains)
        else:
            gains, axes = _fitted(variables, gains, axes or _usual_axes(variables, gains.shape))
            paths = tuple(n for n, axis in enumerate(axes) if axis == "path")
            contents = _by_axes(variables, gains.sum(paths), tuple(axis for axis in axes if axis != "path"))
    contents.constants = variables.constants()
    if options.line_of_sight is False:
        contents.own_arguments.pop("line_of_sight", None)
    if (mean := contents.own_arguments.get("line_of_sight")) is not None:
        contents.constants.setdefault("num_antennas", mean.shape[-1])
    if antennas := antennas if contents.correlation is None else contents.correlation.shape[-1]:
        contents.constants["num_antennas"] = antennas
    variables.remark_on_unread(gains.size, contents.correlation is not None or contents.samples is not None)
    return contents


def _fitted(variables: Variables, values: np.ndarray, axes: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
    return fit_axes(values, axes, variables.name, variables.arrays.kind == "mat", variables.remarks)


def _channel_axes(variables: Variables, shape: tuple[int, ...], axes: tuple[str, ...] | None) -> tuple[str, ...]:
    # With one cell, equal lengths of the station and cell axes are no evidence.
    if axes is None and len(shape) == 5 and shape[1] == shape[2] and (shape[1] > 1 or shape[0] >= max(shape[3:])):
        variables.remarks.warnings.append(
            f'The axes of shape {list(shape)} were taken as "sample,station,cell,user,antenna". Confirm or change that '
            "with axes."
        )
        return ("sample", *_OWN_AXES, "antenna")
    if axes is None or "antenna" not in axes:
        raise ValueError(
            f"{variables.name} {list(shape)} holds complex channels. Set axes, for example to "
            '"station,user,antenna" or "user,user_antenna,station,antenna,subcarrier".'
        )
    return axes


def _check_antennas(variables: Variables, axes: tuple[str, ...], channels: Channels) -> None:
    """A correlation holds for the file's own antennas alone. A wrong count most often comes from reversed axes."""
    if channels.samples is None and channels.correlation is None:
        return
    name, found, wanted = variables.name, channels.num_antennas, variables.options.num_antennas
    shape, words = variables.arrays.shapes[name], str(variables.options.axes or ",".join(axes)).split(",")
    reverse = f'set axes to "{",".join(word.strip() for word in reversed(words))}"'
    order = "Plain HDF5 is read in C order, the reverse of MATLAB's. " * (variables.arrays.kind == "hdf5")
    if wanted not in (None, found):
        fits = len(shape) == len(axes) and shape[::-1][axes.index("antenna")] == wanted
        advice = f"The reverse order fits: {reverse}." if fits else "Check axes, or leave num_antennas out."
        raise ValueError(
            f"By axes, {name} {list(shape)} has {found} antennas, and num_antennas is {wanted}. {order}{advice}"
        )
    if order and wanted is None and channels.samples is not None and channels.samples.shape[-2] < found:
        variables.remarks.warnings.append(f"{order}That gives {found} antennas. If h5write wrote the file, {reverse}.")


def _usual_axes(variables: Variables, shape: tuple[int, ...]) -> tuple[str, ...]:
    if axes := MATLAB_LAYOUTS.get(variables.layout):
        return axes if variables.arrays.kind == "mat" or len(shape) >= len(axes) else axes[:-1]
    if variables.options.cell_free and variables.layout == "gains" and len(shape) == 2:
        return "station", "user"  # As `Network.cell_free` takes them.
    if (
        (variables.arrays.kind == "npy" or variables.layout == "gains")
        and len(shape) == 3
        and shape[0] == shape[1] != shape[2]
    ):
        variables.remarks.warnings.append(
            'The axes were taken as "station,cell,user". Confirm or change that with axes.'
        )
        return _OWN_AXES
    raise ValueError(
        f"The file does not say what the axes of shape {list(shape)} are. "
        'Set axes, for example to "station,cell,user", "user,cell,station,drop" or "user,station".'
    )


def _are_own_axes(variables: Variables, axes: tuple[str, ...], rank: int) -> bool:
    """Whether they only restate the order of a saved network. Without cells, the one cell may be left out."""
    links = axes[1:] if axes[0] == "drop" else axes
    named = links == _OWN_AXES or links == ("station", "user") and _is_saved_cell_free(variables)
    return named and "format_version" in variables.arrays.shapes and rank == 3 + (axes[0] == "drop")


def _is_saved_cell_free(variables: Variables) -> bool:
    shape = variables.arrays.shapes[variables.name]
    return "serving" in variables.arrays.shapes and len(shape) > 2 and shape[-2] == 1


def _own_layout(variables: Variables, gains: np.ndarray) -> FileContents:
    variables.options.refuse("gains that are arranged by cell", "sample_users")
    arrays, name = variables.arrays, variables.chosen("pilot_variable", "pilots")
    pilots = None if name is None else whole_numbers(name, variables.get(name))
    correlation = read_correlation(variables)
    serving = variables.get("serving", "biuf") if _is_saved_cell_free(variables) else None
    variables.options.refuse("a network that was saved whole", "serving_variable")
    if serving is not None and variables.options.cell_free is False:
        raise ValueError("The file holds a cell-free network, and cell_free is false. Leave it out.")
    if arrays.kind == "mat" and serving is None and (gains.ndim == 2 or gains.shape[-3] != gains.shape[-2]):
        gains = gains[..., None]  # MATLAB has dropped a last axis of length 1.
        pilots = None if pilots is None else pilots.reshape(*pilots.shape[: gains.ndim - 2], 1)
    if serving is None and (gains.ndim < 3 or gains.shape[-3] != gains.shape[-2]):
        raise ValueError(
            f"gains has shape {list(gains.shape)}, not [..., station, cell, user]. Give its order as axes."
            + " For [station, user] without cells, set cell_free." * (gains.ndim == 2)
        )
    if pilots is not None and pilots.shape[-2:] != gains.shape[-2:]:
        raise ValueError(f"pilots has shape {list(pilots.shape)}, and gains need [..., {str(gains.shape[-2:])[1:-1]}].")
    variables.remarks.notes.append("Axes: station, cell, user.")
    contents = FileContents(gains, pilots, 0, correlation, serving=serving)
    sizes = dict(zip(("drop", *_OWN_AXES), (math.prod(gains.shape[:-3]), *gains.shape[-3:]), strict=True))
    warn_of_unread(variables, sizes, pilots is None, serving=False)
    if "format_version" in arrays.shapes:
        contents.own_arguments = own_arguments(arrays.shapes, partial(variables.get, kinds="biufc"))
    else:
        found = read_properties(variables, sizes).items()
        contents.own_arguments = {key: x.reshape(*gains.shape[:-3], *x.shape[1:]) for key, x in found}
    for key in ("user_positions", "station_positions"):
        setattr(contents, key, variables.get(key) if key in arrays.shapes else None)
    if "user_labels" in arrays.values and "cell_labels" in arrays.values:
        users, cells = variables.get("user_labels", "U"), variables.get("cell_labels", "U")
        stations = variables.get("station_labels", "U").ravel().tolist() if "station_labels" in arrays.values else ()
        first = int(variables.scalar("first_pilot") or 0)
        contents.labels = Labels(users, tuple(cells.ravel().tolist()), first, tuple(stations))
    return contents


def _by_axes(
    variables: Variables,
    gains: np.ndarray,
    axes: tuple[str, ...],
    samples: np.ndarray | None = None,
    correlation: np.ndarray | None = None,
) -> FileContents:
    pixels = None
    if "x" in axes:  # Each pixel of a radio map is a user.
        gains = np.moveaxis(gains, (axes.index("y"), axes.index("x")), (-2, -1))
        pixels = np.stack(np.divmod(np.arange(math.prod(gains.shape[-2:])), gains.shape[-1])[::-1], -1).astype(float)
        if correlation is not None:
            correlation = np.moveaxis(correlation, (axes.index("y"), axes.index("x")), (-4, -3))
            correlation = correlation.reshape(*gains.shape[:-2], -1, *correlation.shape[-2:])
        gains, axes = gains.reshape(*gains.shape[:-2], -1), (*(axis for axis in axes if axis not in "xy"), "user")
    sizes, remarks = dict(zip(axes, gains.shape, strict=True)), variables.remarks
    if sizes.get("cell", sizes["station"]) != sizes["station"]:
        raise ValueError(
            f"Read as {', '.join(axes)}, {variables.name} {list(gains.shape)} has {sizes['cell']} cells and "
            f"{sizes['station']} base stations, and these must be equal. Give its order as axes."
        )
    remarks.notes.append(f"Axes of {variables.name}: " + " × ".join(f"{sizes[a]} {a}s" for a in axes) + ".")
    gains, (pilots, first_pilot) = (
        in_our_order(gains, axes),
        read_numbers(variables, sizes, variables.chosen("pilot_variable", "pilotIndex", "pilots")),
    )
    if samples is None and correlation is None:
        correlation = read_correlation(variables, sizes)
    if correlation is not None:
        correlation, gains = normalized(in_our_order(correlation, axes), gains, remarks)
    first = 1 if variables.arrays.kind == "mat" else 0
    users, stations = ([str(n + first) for n in range(sizes[axis])] for axis in ("user", "station"))
    contents = FileContents(gains, pilots, first_pilot, correlation, pixels)
    contents.samples = None if samples is None else in_our_order(samples, axes)
    contents.own_arguments = read_properties(variables, sizes)
    if extras := [name for name in variables.arrays.shapes if name.startswith("extras/")]:
        remarks.warnings.append(f"{listed(extras)} cannot follow other axes, so it is not read. Leave out axes.")
    contents.over_noise = variables.layout == "gainovernoisedb"
    if "cell" in axes:
        variables.options.refuse("gains that are arranged by cell", "sample_users")
        if variables.options.cell_free:
            raise ValueError(
                f"{variables.name} is arranged by cell, and cell_free needs one list of users. Leave it out, or "
                "give Network.cell_free the gains as [station, user]."
            )
        names = np.broadcast_to(np.array(users), gains.shape[-2:])
    else:
        cells, base = read_numbers(variables, sizes, variables.arrays.find("cellIndex", "cells"))
        base = base if variables.options.index_base is None else variables.options.index_base
        cells = None if cells is None else cell_positions(cells, len(stations), base)
        contents.serving = read_serving(variables, sizes) if variables.options.cell_free else None
        names = _put_into_cells(contents, cells, np.array(users), variables.options, remarks)
    warn_of_unread(variables, sizes, pilots is None, bool(variables.options.cell_free) and contents.serving is None)
    contents.labels = Labels(names, tuple(stations), first)
    return contents


def _put_into_cells(
    contents: FileContents, cells: np.ndarray | None, names: np.ndarray, options: FileOptions, remarks: Remarks
) -> np.ndarray:
    """Move the contents from a plain list of users into cells. Returns the users' names there."""
    kept: Any = slice(None)
    if contents.user_positions is not None or options.sample_users:
        kept = sampled_users(contents.gains, options)
        remarks.notes.append(f"{len(kept):,} of the {len(names):,} users or pixels are kept.")
    places = CellPlaces(
        contents.gains[..., kept], None if cells is None else cells[..., kept], names[kept].tolist(), options, remarks
    )
    contents.gains = places.per_link(contents.gains[..., kept], 0)
    if contents.serving is not None:
        contents.serving = places.per_link(contents.serving[..., kept], 0)[..., 0, :]
    if contents.pilots is not None:
        contents.pilots = places.per_user(contents.pilots[..., kept], -1)
    if contents.user_positions is not None:
        contents.user_positions = places.per_user(contents.user_positions[kept], np.nan, tail=1)
    for key, values in contents.own_arguments.items():
        of_links, tail = PROPERTIES[key]
        values = values[(..., kept, *[slice(None)] * tail)]
        contents.own_arguments[key] = (places.per_link if of_links else places.per_user)(values, 0, tail)
    if contents.samples is not None:
        contents.samples = places.per_link(contents.samples[..., kept, :, :], 0, tail=2)
    if (matrices := contents.correlation) is not None:
        contents.correlation = places.per_link(matrices[..., kept, :, :], np.eye(matrices.shape[-1]), tail=2)
    return places.per_user(names[kept], "")
