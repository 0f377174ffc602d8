"""The network of a job: a file, or random drops of a layout."""

import inspect
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from mmimo_torch.base import checks
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.kept_drops import kept_drops
from mmimo_torch.commands.runs import gathered
from mmimo_torch.files.load import Loaded, read_network
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.network.cell_free import cell_free_network
from mmimo_torch.network.layouts import cells_without_seam, has_seam, hex_network, square_network
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.tr38901 import tr38901_network
from mmimo_torch.network.views import has_mean, is_cell_free

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_LAYOUTS: dict[str, Any] = {"hex": hex_network, "square": square_network, "cell-free": cell_free_network}
_LAYOUTS |= dict.fromkeys(("uma", "umi"), tr38901_network)
_ON_A_SLOT = {"num_cells": 7, "users_per_cell": 4, "pilot_reuse": 1, "num_antennas": 32}
_SHARED = (
    "num_antennas",
    "num_pilots",
    "doppler",
    "coherence_symbols",
    "noise_power",
    "noise_dbm",
    "bandwidth_hz",
    "noise_figure_db",
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Random drops.

    Args:
        layout: hex, the paper's 19 cells (the default); square, the 16 cells of Massive MIMO Networks; cell-free,
            the example of Foundations of User-Centric Cell-Free Massive MIMO; or uma or umi, one drop of 21 sectors
            with 38.901 channels, which need the sionna extra. The last three have their own defaults.
        users_per_cell: K; 10 by default.
        pilot_reuse: β, so that there are β·K pilots; 4 by default.
        num_antennas: M; 100 by default for a layout.
        coherence_symbols: S, pilots included; 300 by default, or 200 for square.
        num_cells: for hex: 7, 12, 19, 21, 28, 37, ...
        num_stations: for cell-free; 100 by default.
        num_users: for cell-free; 40 by default.
        num_pilots: B, for cell-free; 10 by default. For a file, its highest pilot by default.
        side: for cell-free, that of the square in metres; 1000 by default.
        shadowing_db: the standard deviation of shadowing; 2.24 by default, or 10 for square.
        pathloss_exponent: 3.7 by default for hex, and 3.67 for cell-free.
        gain_at_1m_db: 0 by default for hex, and -30.5 for cell-free. For hex, set it and the noise to get powers in
            watts.
        correlated: for square and cell-free, whether the fading is; true by default.
        spread_deg: the angular spread; 10 by default for square, and 15 for cell-free. Without it, hex has i.i.d.
            fading.
        k_factor: the Rician factor κ of a known line of sight, linear; or 3gpp to draw it from the distance. By default
            there is none.
        doppler: every user's Doppler shift times the symbol time, such as 5e-4; also for a file. By default nobody
            moves.
        num_samples: for uma and umi, those that the statistics come from, and those that score; 128 each by default.
        carrier_hz: for uma and umi; 3.5e9 by default.
        noise_power: σ², in watts or in any unit that the powers then share.
        noise_dbm: the same in dBm.
    """

    layout: str | None = None
    users_per_cell: int | None = None
    pilot_reuse: int | None = None
    num_antennas: int | None = None
    coherence_symbols: int | None = None
    num_cells: int | None = None
    num_stations: int | None = None
    num_users: int | None = None
    num_pilots: int | None = None
    side: float | None = None
    shadowing_db: float | None = None
    pathloss_exponent: float | None = None
    gain_at_1m_db: float | None = None
    correlated: bool | None = None
    spread_deg: float | None = None
    k_factor: str | None = None
    doppler: float | None = None
    num_samples: int | None = None
    carrier_hz: float | None = None
    noise_power: float | None = None
    noise_dbm: float | None = None

    def resolved(self) -> "Layout":
        """The same, with the layout's defaults written out."""
        name = checks.check_choice("layout", self.layout or "hex", _LAYOUTS)
        defaults = {key: item.default for key, item in inspect.signature(self._function).parameters.items()}
        if defaults.get("spread_deg") is not None or "spread_deg" in defaults and self.spread_deg is not None:
            defaults["correlated"] = True
        if self.correlated is False:
            defaults.pop("spread_deg", None)
        if "k_factor" in defaults:
            defaults["k_factor"] = None  # So that a config without a line of sight stays as it was.
        values = {
            "layout": name,
            "doppler": self.doppler,
            "noise_power": FileOptions(noise_power=self.noise_power, noise_dbm=self.noise_dbm).noise(),
        }
        for key, value in vars(self).items():
            if key in defaults and values.get(key) is None:
                values[key] = defaults[key] if value is None else value
            elif value is not None and key not in (*values, "noise_dbm"):
                raise ValueError(f"{key} does not apply to this {name} layout. Leave it out.")
        return Layout(**values)  # type: ignore[arg-type]

    def seams(self) -> list[str]:
        """A note, if this layout has one."""
        layout = self.resolved()
        if (
            layout.layout != "hex"
            or not layout.num_cells
            or not layout.pilot_reuse
            or not has_seam(layout.num_cells, layout.pilot_reuse)
        ):
            return []
        return [
            f"{layout.num_cells} cells have a seam at reuse {layout.pilot_reuse}, where neighbours share pilots. "
            f"That changes the SE and its gains; num_cells {cells_without_seam(layout.pilot_reuse)} has none."
        ]

    @property
    def sampled(self) -> bool:
        return self.layout in ("uma", "umi")

    def draw(self, num_drops: int, seed: int, dtype: torch.dtype = torch.float32) -> Network:
        return self.draw_with_samples(num_drops, seed, dtype)[0]

    def draw_with_samples(self, num_drops: int, seed: int, dtype: torch.dtype) -> tuple[Network, torch.Tensor | None]:
        values = {key: value for key, value in vars(self.resolved()).items() if value is not None}
        if values.pop("correlated", True) is False:
            values["spread_deg"] = None
        name, doppler = values.pop("layout"), values.pop("doppler", None)
        if values.get("spread_deg") is not None:  # Every command needs whole matrices.
            checks.check_size("A correlation matrix", (values["num_antennas"],) * 2)
        if not self.sampled:
            return self._function(num_drops=num_drops, seed=seed, dtype=dtype, **values).replace(doppler=doppler), None
        if num_drops != 1:
            raise ValueError(f"The {name} layout gives one drop, got {num_drops}. For others, change the seed.")
        net, samples = tr38901_network(name, seed=seed, dtype=dtype, **values)
        return net.flatten().replace(doppler=doppler), samples

    @property
    def _function(self) -> Any:
        return _LAYOUTS[self.layout or "hex"]


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """The network.

    Args:
        network: a .npz, .npy, .mat, .h5, .csv, .tsv or .xlsx file, in place of random drops.
        num_drops: how many to draw; 32 by default, or 1 under correlation.
        precision: float64 by default, or float32 for drawn correlated networks.
        seed: of the drops and of all sampling.
    """

    network: str | None = None
    num_drops: int | None = None
    precision: str | None = None
    seed: int = 0

    @property
    def dtype(self) -> torch.dtype:
        return _DTYPES[self.precision or "float64"]


def resolve(values: Values) -> tuple[NetworkOptions, Layout, FileOptions]:
    """Write out the defaults, and refuse the options that this kind of network would ignore."""
    on_slot = values.get("slot") is not None
    if on_slot and values.get("network") is None and values.get("layout") in (None, "hex"):
        values = _ON_A_SLOT | {name: value for name, value in values.items() if value is not None}
    source, layout, file = build(NetworkOptions, values), build(Layout, values), build(FileOptions, values)
    if source.precision is not None:
        checks.check_choice("precision", source.precision, _DTYPES)
    if source.network is not None:
        for name, value in (vars(layout) | {"num_drops": source.num_drops}).items():
            if value is not None and name not in _SHARED:
                raise ValueError(f"{name} applies to random drops, and a network file is given. Leave one out.")
        return source, Layout(doppler=layout.doppler), file
    file.refuse("random drops", *(field.name for field in fields(file) if field.name not in _SHARED))
    layout = replace(layout, noise_power=file.noise(), noise_dbm=None).resolved()
    layout = replace(layout, coherence_symbols=None) if on_slot else layout  # The grid has its own.
    drops = (
        (1 if layout.correlated or layout.sampled else 4 if on_slot else 32)
        if source.num_drops is None
        else source.num_drops
    )
    checks.check_count("num_drops", drops, checks.MAX_DROPS)
    precision = source.precision or ("float32" if layout.correlated or layout.sampled else "float64")
    return replace(source, num_drops=drops, precision=precision), layout, FileOptions()


def open_network(
    source: NetworkOptions, layout: Layout, file: FileOptions, hold_out: bool = False, folder: Path | None = None
) -> Loaded:
    """The network of resolved options, with one leading axis. The `folder` of a run may have kept its drops."""
    if source.network is None:
        if (kept := kept_drops(folder)) is not None:
            return kept
        remarks = Remarks(layout.seams())
        with gathered(remarks):
            net, samples = layout.draw_with_samples(source.num_drops or 1, source.seed, source.dtype)
        return Loaded(net, remarks, True, None, samples, drawn=True)
    loaded = read_network(source.network, file, hold_out=hold_out)
    unseen = None if loaded.unseen is None else loaded.unseen.to(source.dtype.to_complex())
    return replace(loaded, net=with_doppler(loaded.net.to(source.dtype).flatten(), layout), unseen=unseen)


def with_doppler(net: Network, layout: Layout) -> Network:
    return net if layout.doppler is None else net.replace(doppler=layout.doppler)


def describe(net: Network) -> str:
    drops = net.batch_shape.numel()
    stations = f"{net.num_stations} {'cell-free base stations' if is_cell_free(net) else 'cells'}"
    return (
        f"{drops:,} drop{'s' * (drops != 1)} of {stations} and {int(net.active.sum()) / drops:.6g} users, "
        f"M = {net.num_antennas}, B = {net.num_pilots}, S = {net.coherence_symbols}, "
        f"{fading_of(net).name} fading{' with a line of sight' * has_mean(net)}"
        + ("" if net.doppler is None else f", a Doppler of up to {net.doppler.max():.3g}")
    )
