"""What every reader builds: gains in linear units, arranged by cell, and whatever else the file gave."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.random import derive_seed
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.network.labels import Labels

_LEVEL_LIMIT_DB = 600


@dataclass
class FileContents:
    gains: np.ndarray  # [..., L, L, K]
    pilots: np.ndarray | None = None  # [..., L, K] as the file numbers them, −1 where it gives none
    first_pilot: int | None = None  # None where the format leaves it open
    correlation: np.ndarray | None = None
    user_positions: np.ndarray | None = None
    station_positions: np.ndarray | None = None
    weights: np.ndarray | None = None
    labels: Labels | None = None
    samples: np.ndarray | None = None  # Channels [L, L, K, N, M]
    on_bands: bool = False  # A link's samples that are 0 were not sounded, and come first.
    constants: dict[str, Any] = field(default_factory=dict)  # Arguments of Network
    serving: np.ndarray | None = None  # [..., A, U], which makes it cell-free
    over_noise: bool = False  # The gains are already divided by the noise power.
    own_arguments: dict[str, Any] = field(default_factory=dict)  # of `Network`, such as the line of sight


def to_linear(
    values: np.ndarray, unit: str | None, options: FileOptions, remarks: Remarks, blank: np.ndarray | None = None
) -> np.ndarray:
    """Linear gains in float64, which are 0 where there is no link."""
    blank, floor = np.zeros(values.shape, bool) if blank is None else blank, options.floor()
    if floor is not None:
        blank = blank | no_link(values, floor, unit)
    values = values.astype(np.float64)
    if (wrong := np.isnan(values) & ~blank).any():
        where = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"The gain at index {where} is NaN. If that means no link, set no_link to nan.")
    given = values[~blank & np.isfinite(values)]
    span = f"from {given.min():.4g} to {given.max():.4g}" if given.size else "with no finite value"
    if unit is None:
        raise ValueError(
            f"The file does not give the unit of its gains, which run {span}. Set unit to linear, db or pathloss-db."
        )
    remarks.notes.append(f"Gains read as {unit}, {span}.")
    if unit == "watts" and options.transmit_dbm is None:
        raise ValueError("Watts are received powers. To get gains, set transmit_dbm.")
    if unit in ("linear", "watts"):
        if (values[~blank] < 0).any():
            raise ValueError(
                f"A linear gain cannot be negative, and these run {span}. If they are in dB, set unit to db."
            )
        if given.any() and given[given > 0].min() > 20 and given.max() < 300:
            remarks.warnings.append(f"The gains run {span}, like path losses in dB. Check unit.")
        linear = values * (1e3 if unit == "watts" else 1)
    else:
        if given.size and np.abs(given).max() > _LEVEL_LIMIT_DB:
            raise ValueError(
                f"The gains run {span}, which is not a level in dB. Check unit. A value for no link goes in no_link."
            )
        if unit == "pathloss-db" and (given < 0).any():
            raise ValueError(
                f"A path loss cannot be negative, and these run {span}. If they are gains, set unit to db."
            )
        if given.any() and given.min() >= 0 and np.median(given) < 0.1:
            remarks.warnings.append(f"The gains run {span} dB, like linear gains. Check unit.")
        elif unit == "db" and given.size and given.min() > 30 and np.median(given) > 70:
            remarks.warnings.append(f"The gains run {span} dB, like path losses. Check unit.")
        elif given.size > 4 and (given == 0).any() and (np.abs(given[given != 0]) > 30).all():
            remarks.warnings.append(
                "Some links are at exactly 0 dB, far from all others. For no link, set no_link to 0."
            )
        linear = 10 ** ((values if unit == "db" else -values) / 10)
    linear = np.where(blank, 0.0, linear)
    if options.transmit_dbm is not None:
        if unit == "pathloss-db":
            raise ValueError("transmit_dbm applies to received powers, and a path loss holds none. Leave it out.")
        if unit == "linear":
            remarks.notes.append("The received powers are taken as mW. If they are in watts, set unit to watts.")
        linear = linear / 10 ** (options.transmit_dbm / 10)
    if np.isinf(linear).any():
        raise ValueError("A gain is infinite. No link is 0 in linear units, −Inf in dB, and +Inf as a path loss.")
    return linear


def no_link(values: np.ndarray, floor: float, unit: str | None) -> np.ndarray:
    """A floor takes the weaker values with it. A marker at the strong end, such as 0 dB, takes only itself."""
    if math.isnan(floor):
        return np.isnan(values)
    weaker = values >= floor if unit == "pathloss-db" else values <= floor
    stronger = ~weaker & ~np.isnan(values)
    return weaker if stronger.any() else values == floor


def sampled_users(gains: np.ndarray, options: FileOptions) -> np.ndarray:
    """The numbers of the users to keep, of gains [..., L, U]."""
    heard = np.flatnonzero(gains.reshape(-1, gains.shape[-1]).any(0))
    if (count := options.sample_users or 0) > len(heard):
        raise ValueError(f"sample_users is {count}, and only {len(heard)} users have a link.")
    rng = np.random.default_rng(derive_seed(options.sample_seed or 0, "users"))
    return np.sort(rng.choice(heard, count, replace=False)) if count else heard


def whole_numbers(name: str, values: np.ndarray) -> np.ndarray:
    """MATLAB and spreadsheets hold integers as doubles."""
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold whole numbers, got {values.dtype}.")
    good = (values >= 0) & (values < 2**31) & (values == np.round(values))
    if not good.all():
        raise ValueError(f"{name} must hold whole numbers that are not negative, got {values[~good].flat[0]}.")
    return values.astype(np.int64)


class CellPlaces:
    """Moves users from a plain list into the places of their cells. A user without a cell takes its strongest one."""

    def __init__(
        self, gains: np.ndarray, cells: np.ndarray | None, names: list[str], options: FileOptions, remarks: Remarks
    ) -> None:
        """Takes linear gains [..., L, U], and cells [..., U] that are −1 where not given."""
        checks.check_count("The number of base stations", gains.shape[-2], checks.MAX_CELLS)
        if options.cell_free:  # All sit in one cell.
            remarks.notes += ["The users' cells are not read."] * (cells is not None)
            gains, cells = gains.sum(-2, keepdims=True), np.array(0)
        *batch, num_cells, num_users = gains.shape
        cells = np.broadcast_to(-1 if cells is None else cells, (*batch, num_users))
        if (cells < 0).any():
            remarks.notes.append("Users without a cell go to their strongest base station.")
        cells = np.where(cells < 0, gains.argmax(-2), cells).reshape(-1, num_users)
        self._batch, self._num_cells = tuple(batch), num_cells
        heard = np.take_along_axis(gains.reshape(-1, num_cells, num_users), cells[:, None], 1)[:, 0] > 0
        if not heard.all():
            lost = [names[n] for n in np.flatnonzero(~heard.all(0))]
            remarks.warnings.append(f"Left out, with no link to a serving base station: {listed(lost)}.")
        self._drop, self._user = np.nonzero(heard)
        self._cell = cells[heard]
        group = self._drop * num_cells + self._cell
        order = np.argsort(group, kind="stable")
        self._slot = np.empty_like(order)
        self._slot[order] = np.arange(order.size) - np.searchsorted(group[order], group[order])
        self._size = int(self._slot.max(initial=0)) + 1
        if self._size > checks.MAX_USERS_PER_CELL:
            raise ValueError(
                f"The largest load of a cell must be from 1 to {checks.MAX_USERS_PER_CELL:,}, got {self._size}. "
                "To take some of the users, set sample_users."
            )

    def per_user(self, values: np.ndarray, empty: Any, tail: int = 0) -> np.ndarray:
        """[..., U, *tail] to [..., L, K, *tail]."""
        rest = values.shape[values.ndim - 1 - tail :]
        flat = np.broadcast_to(values, (*self._batch, *rest)).reshape(-1, *rest)
        shape = (len(flat), self._num_cells, self._size, *rest[1:])
        checks.check_size("The network", shape)
        arranged = np.full(shape, empty, dtype=values.dtype)
        arranged[self._drop, self._cell, self._slot] = flat[self._drop, self._user]
        return arranged.reshape(*self._batch, *shape[1:])

    def per_link(self, values: np.ndarray, empty: Any, tail: int = 0) -> np.ndarray:
        """[..., L, U, *tail] to [..., L, L, K, *tail]."""
        arranged = self.per_user(np.moveaxis(values, -2 - tail, -1 - tail), empty, tail + 1)
        return np.moveaxis(arranged, -1 - tail, -3 - tail)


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
