"""What a user can say about a network file."""

import math
from dataclasses import dataclass

from mmimo_torch.base import checks
from mmimo_torch.files.axes import as_ranges, parse_axes, parse_numbers

UNITS = ("linear", "db", "pathloss-db", "watts")
_THERMAL_NOISE_DBM_PER_HZ = -174.0


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read a network file. What is given here wins over what the file says.

    Args:
        cell_free: read the base stations as serving the users together, and not as cells. The variable D or serving
            says who serves whom, and without one all serve all.
        unit: of the gains: linear, db, pathloss-db, or watts for received powers. Needed unless the file states it.
        num_antennas: M, at each base station.
        num_pilots: B. By default the highest pilot in the file.
        coherence_symbols: S, pilots included; 300 by default.
        noise_power: in watts, or in any unit that the powers then share.
        noise_dbm: the noise power in dBm.
        bandwidth_hz: with noise_figure_db, sets the noise power from −174 dBm/Hz.
        noise_figure_db: see bandwidth_hz.
        transmit_dbm: for received powers in dBm (or in mW, if linear): the transmit power, which is taken out.
        no_link: what stands for a missing link: nan, a word such as n/a, or a floor at or beyond which there is none.
        variable: the name of the gains in a .mat, .npz or HDF5 file, or struct.field. For channels in two parts, both
            names with a comma.
        axes: their order, such as "user,cell,station,drop" or "station,user". A radio map has "station,y,x", and
            complex channels also have antenna, and may have sample, subcarrier, time, user_antenna, and part for the
            real and the imaginary part. The powers along an axis path or delay are summed. With no station there is
            one. Axes of length 1 may be left out, or named _.
        subcarriers: those that are used, counted from 0, as numbers or as ranges such as 1-28. By default all are.
        sample_users: keep this many users, at random. For a radio map, whose users are its covered pixels.
        sample_seed: of that choice.
        correlation_variable: the name of the correlation matrices, or "none" to leave them out.
        pilot_variable: the name of the users' pilots, or "none" to leave them out.
        serving_variable: with cell_free, the name of the matrix that says who serves whom, or "none".
        line_of_sight: for channel samples, true fits their mean as a known line of sight. False leaves one out, and
            does not warn of it.
        index_base: 0 or 1, the number of the first cell and the first pilot.
        sheet: the name of the worksheet in an .xlsx file.
        encoding: of a text file, such as cp1250.
        decimal: the decimal mark of a table, "." or ",".
        header: whether a table has a row of column names.
        ignore_columns: the names of table columns that hold no gains.
    """

    cell_free: bool | None = None
    unit: str | None = None
    num_antennas: int | None = None
    num_pilots: int | None = None
    coherence_symbols: int | None = None
    noise_power: float | None = None
    noise_dbm: float | None = None
    bandwidth_hz: float | None = None
    noise_figure_db: float | None = None
    transmit_dbm: float | None = None
    no_link: str | None = None
    variable: str | None = None
    axes: str | None = None
    subcarriers: list[str] | None = None
    sample_users: int | None = None
    sample_seed: int | None = None
    correlation_variable: str | None = None
    pilot_variable: str | None = None
    serving_variable: str | None = None
    line_of_sight: bool | None = None
    index_base: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    ignore_columns: list[str] | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            object.__setattr__(self, "unit", checks.check_choice("unit", str(self.unit).lower(), UNITS))
        limits = {"num_antennas": checks.MAX_ANTENNAS, "num_pilots": checks.MAX_PILOTS}
        for name, most in (limits | {"coherence_symbols": checks.MAX_SYMBOLS}).items():
            if getattr(self, name) is not None:
                checks.check_count(name, getattr(self, name), most)
        if self.index_base is not None:
            checks.check_count("index_base", self.index_base, 1, least=0)
        if self.serving_variable is not None and not self.cell_free:
            raise ValueError("serving_variable applies only to a cell-free network. Set cell_free, or leave it out.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}.')
        if isinstance(self.ignore_columns, str):
            object.__setattr__(self, "ignore_columns", [self.ignore_columns])
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise ValueError(f"encoding {self.encoding!r} is unknown. Use a name such as cp1252.") from None
        if self.transmit_dbm is not None:
            checks.check_decibels("transmit_dbm", self.transmit_dbm)
        if self.no_link is not None:
            object.__setattr__(self, "no_link", str(self.no_link).strip().lower().replace("−", "-"))
        if self.sample_users is not None:
            checks.check_count("sample_users", self.sample_users, checks.MAX_ENTRIES)
        elif self.sample_seed is not None:
            raise ValueError("sample_seed has no effect without sample_users. Leave it out.")
        self.noise()
        if self.subcarriers is not None:
            if "subcarrier" not in (self.axis_names() or ()):
                raise ValueError(
                    'subcarriers applies to an axis that axes calls "subcarrier". Name it, or leave this out.'
                )
            object.__setattr__(self, "subcarriers", as_ranges(parse_numbers(self.subcarriers)))
        self.axis_names()

    def floor(self) -> float | None:
        """`no_link`, if it is a number."""
        try:
            return float(self.no_link or "")
        except ValueError:
            return None

    def noise(self) -> float | None:
        """The noise power that the options give, if any."""
        if (self.bandwidth_hz is None) != (self.noise_figure_db is None):
            raise ValueError("bandwidth_hz and noise_figure_db go together. Give both.")
        if sum(value is not None for value in (self.noise_power, self.noise_dbm, self.bandwidth_hz)) > 1:
            raise ValueError("Give the noise once: as noise_power, as noise_dbm, or as bandwidth_hz.")
        if self.noise_power is not None:
            return checks.check_positive("noise_power", self.noise_power)
        level = self.noise_dbm
        if self.bandwidth_hz is not None:
            level = _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(
                checks.check_positive("bandwidth_hz", self.bandwidth_hz)
            )
            level += checks.check_number("noise_figure_db", self.noise_figure_db, 0, 100)
        return None if level is None else checks.check_decibels("noise_dbm", level) / 1000

    def axis_names(self) -> tuple[str, ...] | None:
        return None if self.axes is None else parse_axes(self.axes)

    def refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} does not apply to {kind}. Leave it out.")
