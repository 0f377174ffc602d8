"""Opening and saving networks."""

import os
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import own_links
from mmimo_torch.base.storage import replacing
from mmimo_torch.files.arrangement import from_arrays
from mmimo_torch.files.arrays import read_mat, read_npy, read_npz
from mmimo_torch.files.channels import halves, warn_of_unlike_halves
from mmimo_torch.files.contents import FileContents
from mmimo_torch.files.grid import read_text, text_rows, workbook_rows
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.properties import PROPERTIES
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.files.tables import from_rows
from mmimo_torch.files.variables import wanted_names
from mmimo_torch.network.cell_free import weakest_pilots
from mmimo_torch.network.fading import Fading
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.pilot_rules import greedy_drop
from mmimo_torch.network.plausibility import gain_warnings, phase_warnings
from mmimo_torch.network.samples import fit_samples
from mmimo_torch.network.stored import own_arrays, version_of
from mmimo_torch.network.views import station_names

_TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat")
_NAMING = ("variable", "correlation_variable", "pilot_variable", "serving_variable")
_WORKBOOKS = (".xlsx", ".xlsm")


@dataclass(frozen=True)
class Loaded:
    net: Network
    remarks: Remarks
    noise_known: bool  # If not, powers have no physical unit.
    weights: np.ndarray | None  # A table's column of that name, [L, K]
    unseen: torch.Tensor | None = None  # Channel samples that the statistics were not estimated from
    from_samples: bool = False
    drawn: bool = False  # It was drawn just now, and comes from no file.

    def require_noise(self) -> None:
        if not self.noise_known:
            raise ValueError(
                "A power in watts needs the noise power, which the file does not give. Set noise_dbm or noise_power. "
                "If the gains are already over the noise, noise_power is 1 for powers in watts, and 1e-3 for mW."
            )


def load_network(path: str | os.PathLike[str], *, dtype: torch.dtype | None = None, **options: Any) -> Network:
    """Open a network from .npz, .npy, .mat, .h5, .csv, .tsv or .xlsx. docs/files.md describes the formats.

    A file that is damaged or ambiguous raises ValueError, and implausible numbers give a UserWarning.

    Args:
        path: the file.
        dtype: float64 by default, or float32 if our own layout was saved so.
        **options: what the file lacks. They win over what it says.
            cell_free=True, for base stations that serve the users together;
            unit ("linear", "db", "pathloss-db" or "watts"), num_antennas, num_pilots, coherence_symbols;
            noise_power, noise_dbm, or bandwidth_hz with noise_figure_db;
            line_of_sight=True, to fit the mean of channel samples;
            transmit_dbm, no_link, sample_users and sample_seed;
            for arrays variable, axes, subcarriers, correlation_variable, pilot_variable, serving_variable and
            index_base;
            for tables axes, index_base, sheet, encoding, decimal, header and ignore_columns.
    """
    known = [field.name for field in fields(FileOptions)]
    for name in options.keys() - known:
        raise TypeError(f"load_network has no option {name!r}.{checks.suggestion(name, known)}")
    loaded = read_network(path, FileOptions(**options))
    for warning in loaded.remarks.warnings:
        warnings.warn(f"{path}: {warning}", UserWarning, stacklevel=2)
    return loaded.net if dtype is None else loaded.net.to(dtype)


def read_network(
    path: str | os.PathLike[str], options: FileOptions, with_pilots: bool = True, hold_out: bool = False
) -> Loaded:
    """Without pilots, all users share one, for a caller that allocates its own. `hold_out` halves any samples."""
    path, remarks = Path(path), Remarks()
    if not path.is_file():
        raise FileNotFoundError(f"There is no network file {path}.")
    try:
        with np.errstate(all="ignore"):  # What overflows is refused by name further on.
            contents = _read(path, options, remarks)
            if options.cell_free and contents.serving is None:
                remarks.notes.append("The file does not say who serves whom, so all base stations serve all users.")
                contents.serving = np.ones(contents.gains[..., 0, :].shape[-2:], bool)
            fading, unseen = _estimated(contents, options, hold_out, remarks)
            if not with_pilots:
                contents.pilots, contents.first_pilot = np.zeros(contents.gains.shape[-2:], int), 0
                options = replace(options, num_pilots=1, index_base=None)
            noise = options.noise() or contents.constants.get("noise_power")
            net = _finish(contents, options, noise, remarks)
            net = net if fading is None else net.replace(correlation=fading)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    if unseen is not None:
        warn_of_unlike_halves(net, unseen, remarks)
    _check_plausible(net, noise is not None or contents.over_noise, remarks)
    return Loaded(net, remarks, noise is not None, contents.weights, unseen, fading is not None)


def _read(path: Path, options: FileOptions, remarks: Remarks) -> FileContents:
    suffix = path.suffix.lower()
    if suffix in _TEXT + _WORKBOOKS:
        options.refuse("a table", *_NAMING, "subcarriers")
        options.refuse(f"a {suffix} file", "sheet" if suffix in _TEXT else "encoding")
        if suffix in _TEXT:
            return from_rows(text_rows(read_text(path, options.encoding, remarks)), options, remarks)
        return from_rows(workbook_rows(path, options.sheet), options, remarks)
    if suffix not in (".npz", ".npy", ".mat", ".h5", ".hdf5"):
        raise ValueError("The name must end in .npz, .npy, .mat, .h5, .hdf5, .csv, .tsv, .txt or .xlsx.")
    options.refuse(f"a {suffix} file", "sheet", "encoding", "decimal", "header", "ignore_columns")
    if options.no_link is not None and options.floor() is None:
        raise ValueError(f"An array holds no words, so no_link must be nan or a number, got {options.no_link!r}.")
    if suffix == ".npy":
        options.refuse("a .npy file", *_NAMING, "index_base")
        return from_arrays(read_npy(path), options, remarks)
    return from_arrays((read_npz if suffix == ".npz" else read_mat)(path, wanted_names(options)), options, remarks)


def _estimated(
    contents: FileContents, options: FileOptions, hold_out: bool, remarks: Remarks
) -> tuple[Fading | None, torch.Tensor | None]:
    """The fading of any samples, and those that were held out. The gains become those of the same samples."""
    if contents.samples is None:
        if options.line_of_sight and "line_of_sight" not in contents.own_arguments:
            raise ValueError("line_of_sight needs channel samples, or a variable of that name. Leave it out.")
        return None, None
    samples = torch.from_numpy(
        np.moveaxis(contents.samples, -2, 0).astype(np.result_type(contents.samples, np.complex64))
    )
    assert contents.labels is not None
    if hold_out and samples.shape[1:-4].numel() > 1:
        remarks.warnings.append(
            "The file has several drops, so the SE is that of the Gaussian model of their samples. To score on the "
            "samples themselves, give each drop a file of its own."
        )
        hold_out = False
    known, unseen, counts = samples, None, _counts(samples) if contents.on_bands else None
    if hold_out:  # Every link has its last samples.
        shared = len(samples) if counts is None else int(counts.min())
        first, unseen = halves(samples[-shared:], contents.labels.users, remarks)
        known = torch.cat([samples[:-shared], first])
        counts = None if counts is None else _counts(known)
    gains, fading, mean, messages = fit_samples(known, options.line_of_sight, contents.labels.users, counts)
    contents.gains = gains.numpy()
    if mean is not None:
        contents.own_arguments["line_of_sight"] = mean.numpy()
    remarks.warnings += messages
    return fading, unseen


def _counts(samples: torch.Tensor) -> torch.Tensor:
    """The samples that each link has. One that does not exist has all."""
    counts = (samples != 0).any(-1).sum(0)
    return counts.masked_fill(counts == 0, len(samples))


def _finish(contents: FileContents, options: FileOptions, noise: float | None, remarks: Remarks) -> Network:
    def constant(name: str) -> Any:
        return contents.constants.get(name) if getattr(options, name) is None else getattr(options, name)

    serving, gains = contents.serving, contents.gains
    active = (own_links(gains) if serving is None else gains.sum(-3)) > 0
    if not active.any():
        raise ValueError("No user has a link to its base station.")
    pilots = np.full(active.shape, -1) if contents.pilots is None else contents.pilots
    checks.broadcast_batch(gains=active.shape[:-2], pilots=pilots.shape[:-2])
    free = (pilots < 0) & active
    missing = ["num_antennas"] * (constant("num_antennas") is None)
    missing += ["num_pilots"] * (constant("num_pilots") is None and bool(free.any()))
    if missing:
        raise ValueError(f"The file does not give {' or '.join(missing)}. Set {' and '.join(missing)}.")
    pilots, num_pilots, base = _numbered(pilots, active, constant("num_pilots"), contents.first_pilot, options, remarks)
    if free.any() and serving is not None:
        remarks.notes.append("Users without a pilot get the one that is weakest at their strongest base station.")
        pilots = weakest_pilots(gains[..., 0, :], num_pilots, pilots[..., 0, :])[..., None, :]
    elif free.any():
        remarks.notes.append("Users without a pilot get one from the greedy allocation.")
        pilots = np.broadcast_to(pilots, free.shape).copy()
        for drop in np.ndindex(free.shape[:-2]):
            pilots[drop] = greedy_drop(contents.gains[drop], num_pilots, given=pilots[drop])

    if constant("coherence_symbols") is None:
        remarks.notes.append("The coherence block is taken as 300 symbols. Set coherence_symbols to change that.")
    if noise is None:
        remarks.notes.append("The noise power is taken as 1, so powers are in the unit that the gains imply.")
    elif contents.over_noise and not any(np.isclose(noise, unit, atol=0) for unit in (1, 1e-3)):
        raise ValueError(
            "gainOverNoisedB is already divided by the noise. Leave the noise out, or say what it is relative to: "
            "noise_dbm 0 for powers in mW, or noise_power 1 for powers in watts."
        )
    labels = contents.labels
    if serving is not None:
        labels = labels and replace(labels, cells=("the network",), stations=labels.stations or labels.cells)
    elif options.cell_free is None and (contents.over_noise or gains.shape[-3] > active.sum((-2, -1)).max()):
        cause = (
            "gainOverNoisedB is a cell-free layout"
            if contents.over_noise
            else "There are more base stations than users"
        )
        (remarks.warnings if contents.over_noise else remarks.notes).append(
            f"{cause}. The file was read as cells, whose base stations do not cooperate. For the cell-free SE, "
            "set cell_free."
        )
    if labels is not None and base is not None:
        labels = replace(labels, first_pilot=base)
    correlation = contents.correlation
    if correlation is not None and contents.gains.dtype == np.float32:
        correlation = correlation.astype(np.complex64)
    own: dict[str, Any] = {
        key: _like_gains(x, gains) if key in PROPERTIES else x for key, x in contents.own_arguments.items()
    }
    return Network(
        contents.gains,
        np.maximum(pilots, 0),
        num_pilots,
        constant("num_antennas"),
        300 if constant("coherence_symbols") is None else constant("coherence_symbols"),
        1.0 if noise is None else noise,
        correlation=correlation,
        serving=serving,
        user_positions=contents.user_positions,
        station_positions=contents.station_positions,
        labels=labels,
        **own,
        warn=False,
    )


def _like_gains(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(gains, np.complex64) if values.dtype.kind == "c" else gains.dtype)


def _numbered(
    pilots: np.ndarray, active: np.ndarray, count: int | None, first: int | None, options: FileOptions, remarks: Remarks
) -> tuple[np.ndarray, int, int | None]:
    """Pilots from 0, their count, and the file's first number unless that is our own 0."""
    given = np.broadcast_to(pilots, np.broadcast_shapes(pilots.shape, active.shape))[(pilots >= 0) & active]
    base = first if options.index_base is None else options.index_base
    if base is None:  # Which pilot is called what changes no SE.
        base = int(0 not in given)
    if count is None:
        count = int(given.max()) + 1 - base
        remarks.notes.append(
            f"There are taken to be {count} pilots, counting from {base}. Set num_pilots to change that."
        )
    checks.check_count("num_pilots", count, checks.MAX_PILOTS)
    if (wrong := given[(given < base) | (given >= count + base)]).size:
        raise ValueError(
            f"Pilot {wrong[0]} is out of range for {count} pilots counted from {base}. Check num_pilots and index_base."
        )
    unused = (pilots < base) | (pilots >= count + base)  # Whatever an absent user holds.
    return np.where(unused, -1, pilots - base), count, base if given.size and (base or first is None) else None


def _check_plausible(net: Network, noise_known: bool, remarks: Remarks) -> None:
    serving = net.serving_gains[net.active]
    remarks.warnings += gain_warnings(net.gains, net.serving_gains) + phase_warnings(net.line_of_sight, net.serving)
    if not noise_known and serving.median() < 1e-4:
        remarks.warnings.append(
            "The file gives no noise power, so powers will not be in watts. The SE under channel inversion is not "
            "affected. Set noise_dbm, noise_power, or bandwidth_hz with noise_figure_db."
        )
    # A passive link cannot amplify. Gains over the noise can pass 1, but not by this much over all the rest.
    if (top := net.gains.max()) > 1 and top > 1e6 * serving.median() and serving.median() < 1e-4:
        *drop, station, cell, place = (int(n) for n in np.unravel_index(int(net.gains.argmax()), net.gains.shape))
        where = f"station {station}, user {place} of cell {cell}"
        if net.labels is not None:
            user = np.broadcast_to(net.labels.users, net.active.shape)[(*drop, cell, place)]
            where = f"station {station_names(net)[station]}, user {user}"
        remarks.warnings.append(f"The gain at {where} is {top:.3g}, above 1 and far above the rest. Check it.")
    if serving.median() > 1e12 * net.noise_power:
        remarks.warnings.append(
            "A power of 1 gives the median user an SNR above 120 dB. Check unit and the noise power."
        )


def save_network(net: Network, path: str | os.PathLike[str]) -> None:
    """Write a network, with all that it holds, to an .npz file that `load_network` opens."""
    check_network(net)
    if Path(path).suffix != ".npz":
        raise ValueError(f"A network is saved as .npz, got {path}.")
    content: dict[str, Any] = {"format_version": version_of(net)}
    content |= {name: tensor.numpy(force=True) for name, tensor in own_arrays(net).items()}
    for name in ("num_pilots", "num_antennas", "coherence_symbols", "noise_power"):
        content[name] = getattr(net, name)
    for name in ("gains", "pilots", "serving", "correlation", "user_positions", "station_positions"):
        if (tensor := getattr(net, name)) is not None:
            content[name] = tensor.numpy(force=True)
    if (labels := net.labels) is not None:
        content |= {"user_labels": labels.users, "cell_labels": labels.cells, "first_pilot": labels.first_pilot}
        content |= {"station_labels": labels.stations} if labels.stations else {}
    with replacing(path) as file:
        np.savez(file, **content)
