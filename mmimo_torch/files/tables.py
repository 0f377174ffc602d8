"""From named columns to a network. A wide table has a row for each user, and a long one a row for each link."""

import re
from collections import Counter
from typing import Any

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.files.columns import Column, decimal_mark, is_number, key, named_columns
from mmimo_torch.files.contents import CellPlaces, FileContents, cell_positions, sampled_users, to_linear, whole_numbers
from mmimo_torch.files.grid import Row
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.network.labels import Labels

_UNIT_SUFFIX = re.compile(r"[\s_(\[]+(dbm?|linear)[)\]]?$", re.IGNORECASE)
_AXIS = re.compile(r"(?i)(^|[\W_])(x|y|z|(pos|lat|lon|coord|easting|northing)\w*)($|[\W_])")
_REAL = r"\d+([.,]\d*)?(e[-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?[-+−]?{_REAL} ?[-+−] ?{_REAL}[ij]\)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})", re.ASCII)
_SUMMARIES = ("total", "sum", "mean", "average", "grandtotal")


def from_rows(rows: list[Row], options: FileOptions, remarks: Remarks) -> FileContents:
    if options.axis_names() not in (None, ("user", "station"), ("station", "user")):
        raise ValueError('The axes of a table are "user,station", or "station,user" if it has a row for each station.')
    ignored = bool(options.ignore_columns)
    for row in (row for row in rows[:50] if not ignored and any(map(_COMPLEX.fullmatch, row.cells))):
        raise ValueError(
            f"Line {row.line} holds a complex number, and a table holds only real gains. Save channels as .npy, .npz, "
            ".mat or .h5, and name their axes."
        )
    columns = named_columns(rows, options, remarks)
    roles = _by_role(columns, remarks)
    long = "gain" in roles and ("station" in roles or "cell" in roles and _repeats(roles.get("user")))
    unknown = [column for column in columns if column.role is None]
    if long:
        links, sources = [roles["gain"]], roles.get("station") or roles.pop("cell")
        if "user" not in roles:
            raise ValueError("A table with a row for each link needs a column named user.")
        if unknown:
            remarks.warnings.append(f"Columns not read: {listed([column.name for column in unknown])}.")
        users, stations = _in_order(roles["user"]), _in_order(sources)
        checks.check_count("The number of base stations", len(stations), checks.MAX_CELLS)
        checks.check_size("The gains", (len(stations), len(users)))
        user_of, station_of = _positions(roles["user"], users), _positions(sources, stations)
        _refuse_repeats(list(zip(roles["user"].cells, sources.cells, strict=True)), sources.lines, "link")
    else:
        links = _wide_links(roles, unknown, remarks)
        stations = [_UNIT_SUFFIX.sub("", column.name) for column in links]
        users = _wide_users(roles, links)
        user_of = np.arange(len(users))

    unit = options.unit or _stated_unit(links)
    numeric = [*links, *(roles[role] for role in ("x", "y", "weight") if role in roles)]
    decimal = decimal_mark(numeric, options.decimal, unit in ("linear", "watts"))
    word = options.no_link if options.floor() is None or options.no_link == "nan" else None
    values = np.stack([column.numbers(decimal, word) for column in links])
    unit = _checked_unit(unit, links, values, remarks)
    if options.transmit_dbm is None and re.search("dbm|(?<![a-z])(rsrp|rssi?)(?![a-z])", links[0].name.lower()):
        remarks.warnings.append(f"{links[0].name!r} names a received power. To get gains, set transmit_dbm.")
    if not long:
        _refuse_coordinates(links, values, unit)
    if long:
        values, listed_values = np.full((len(stations), len(users)), np.nan), values[0]
        values[station_of, user_of] = listed_values
    remarks.notes.append(
        f"A {'long' if long else 'wide'} table: {len(users)} users, base stations {listed(stations, 20)}."
    )
    gains = to_linear(values, unit, options, remarks, blank=np.isnan(values))
    if not long and len(stations) > len(users) and options.axes is None and not options.cell_free:
        remarks.warnings.append(
            'There are more base stations than users. If rows are stations, set axes to "station,user".'
        )

    about: dict[str, Column] = {
        role: _per_user(roles[role], user_of, users) for role in ("cell", "pilot", "x", "y", "weight") if role in roles
    }
    cells = _cells(about["cell"], stations, options.index_base, decimal, long) if "cell" in about else None
    kept: Any = sampled_users(gains, options) if options.sample_users else slice(None)
    if options.sample_users:
        remarks.notes.append(f"{len(kept):,} of the {len(users):,} users are kept.")
    gains, users = gains[:, kept], np.array(users)[kept].tolist()
    places = CellPlaces(gains, None if cells is None else cells[kept], users, options, remarks)
    contents = FileContents(
        places.per_link(gains, 0), labels=Labels(places.per_user(np.array(users), ""), tuple(stations))
    )
    if "pilot" in about:
        contents.pilots = places.per_user(_indices(about["pilot"], decimal)[kept], -1)
    if "x" in about and "y" in about:
        points = np.stack([about[axis].numbers(decimal) for axis in "xy"], axis=-1)
        contents.user_positions = places.per_user(points[kept], np.nan, tail=1)
    if "weight" in about:
        contents.weights = places.per_user(about["weight"].numbers(decimal)[kept], 0)
    return contents


def _by_role(columns: list[Column], remarks: Remarks) -> dict[str, Column]:
    roles: dict[str, Column] = {}
    # Of "id" and "user", the first only counts the rows.
    for column in sorted(columns, key=lambda column: key(column.name) in ("id", "name", "label")):
        if column.role in roles and column.role not in ("other", "index", "user"):
            raise ValueError(
                f"The columns {roles[column.role].name!r} and {column.name!r} mean the same. Put one in ignore_columns."
            )
        if column.role:
            roles.setdefault(column.role, column)
    if others := [column.name for column in columns if column.role == "other"]:
        remarks.notes.append(f"Columns not read: {listed(others)}.")
    if "drop" in roles and len(set(roles["drop"].cells)) > 1:
        raise ValueError(f"A table holds one drop, and {roles['drop'].name!r} names several. Split it, or use .npz.")
    return roles


def _wide_links(roles: dict[str, Column], unknown: list[Column], remarks: Remarks) -> list[Column]:
    if "station" in roles:
        if "user" not in roles:
            raise ValueError(
                f"The column {roles['station'].name!r} suggests a row for each base station. "
                'If so, set axes to "station,user".'
            )
        if "cell" in roles or _repeats(roles["user"]):
            raise ValueError("The table has a row for each link, but no column named gain, gain_db or path_loss_db.")
        roles["cell"] = roles["station"]
    if "gain" in roles and unknown:
        raise ValueError(
            f"Beside {roles['gain'].name!r}, the table needs columns named user and station, and it has "
            f"{listed([column.name for column in unknown])}. Rename them, or use ignore_columns."
        )
    links = unknown or [roles[role] for role in ("gain",) if role in roles]
    if not links:
        raise ValueError("The table has no column of gains.")
    if twice := [name for name, count in Counter(column.name.casefold() for column in links).items() if count > 1]:
        raise ValueError(f"Two columns are named {twice[0]!r}. Each base station needs its own name.")
    for name in (column.name for column in links if key(column.name) in _SUMMARIES):
        raise ValueError(f"{name!r} looks like a summary and not a base station. List it in ignore_columns.")
    stems = [re.sub(r"\d+", "#", key(column.name)) for column in links]
    common, count = Counter(stems).most_common(1)[0]
    odd = [column.name for column, stem in zip(links, stems, strict=True) if stem != common]
    if "#" in common and odd and count >= 2 * len(odd):
        remarks.warnings.append(
            f"Read as base stations, though named unlike the rest: {listed(odd)}. See ignore_columns."
        )
    return links


def _refuse_coordinates(links: list[Column], values: np.ndarray, unit: str | None) -> None:
    """Names vary, so judge by the values too: a coordinate lies outside every other column's range, or hardly moves."""
    if len(links) < 2 or values.shape[1] < 3 or unit is None:
        return
    levels = 10 * np.log10(np.abs(values)) if unit in ("linear", "watts") else values
    levels = np.ma.masked_invalid(levels)
    spread, middle = (statistic(levels, axis=1).filled(np.nan) for statistic in (np.ma.std, np.ma.median))
    named = np.array([bool(_AXIS.search(column.name)) for column in links])
    gains = ~named & (spread > 2)
    if not gains.any():
        return
    apart = (middle > levels[gains].max() + 20) | (middle < levels[gains].min() - 20)
    strong = (middle < levels[gains].min() - 20) if unit == "pathloss-db" else (middle > levels[gains].max() + 20)
    if (odd := named & (apart | (spread < 1)) | strong & (spread < 1)).any():
        names = [column.name for column, wrong in zip(links, odd, strict=True) if wrong]
        raise ValueError(
            f"These columns look like coordinates, not gains: {listed(names, 20)}. List them in ignore_columns."
        )


def _wide_users(roles: dict[str, Column], links: list[Column]) -> list[str]:
    names = roles.get("user") or roles.get("index")
    lines = links[0].lines
    if names is None:
        return [str(n + 1) for n in range(len(lines))]
    users = [name or f"line {line}" for name, line in zip(names.cells, lines, strict=True)]
    for name, line in zip(users, lines, strict=True):
        if key(name) in _SUMMARIES:
            raise ValueError(f"Line {line}, {name!r}, looks like a summary and not a user. Remove it.")
    # Users may be numbered within each cell.
    cells = roles["cell"].cells if "cell" in roles else [""] * len(users)
    _refuse_repeats(list(zip(users, cells, strict=True)), lines, "user")
    return users


def _repeats(column: Column | None) -> bool:
    return column is not None and len(set(column.cells)) < len(column.cells)


def _refuse_repeats(items: list[tuple[str, str]], lines: list[int], what: str) -> None:
    seen: dict[tuple[str, str], int] = {}
    for item, line in zip(items, lines, strict=True):
        if item in seen:
            raise ValueError(f"Lines {seen[item]} and {line} give the same {what}, {' '.join(item).strip()!r}.")
        seen[item] = line


def _in_order(column: Column) -> list[str]:
    """The distinct names: by number if they are numbered alike, since a missing link would otherwise reorder them."""
    if "" in column.cells:
        raise ValueError(f"Line {column.lines[column.cells.index('')]} has no {column.name}.")
    names = list(dict.fromkeys(column.cells))
    if twice := [name for name, count in Counter(name.casefold() for name in names).items() if count > 1]:
        raise ValueError(
            f"The column {column.name!r} spells {twice[0]!r} in both upper and lower case. Use one spelling."
        )
    numbers = _name_numbers(names)
    return names if numbers is None else [name for _, name in sorted(zip(numbers, names, strict=True))]


def _name_numbers(names: list[str]) -> list[int] | None:
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    numbers = [int(match[2]) for match in matches]
    return numbers if len(set(numbers)) == len(names) and len({match[1].lower() for match in matches}) == 1 else None


def _positions(column: Column, names: list[str]) -> np.ndarray:
    position = {name: n for n, name in enumerate(names)}
    return np.array([position[cell] for cell in column.cells])


def _per_user(column: Column, user_of: np.ndarray, users: list[str]) -> Column:
    cells, lines = [""] * len(users), [0] * len(users)
    for user, cell, line in zip(user_of, column.cells, column.lines, strict=True):
        if cell and cells[user] not in ("", cell):
            raise ValueError(f"Lines {lines[user]} and {line} give user {users[user]!r} a different {column.name}.")
        if cell:
            cells[user], lines[user] = cell, line
    return Column(column.name, column.role, tuple(cells), lines)


def _indices(column: Column, decimal: str) -> np.ndarray:
    """Whole numbers, and −1 for a blank."""
    values = column.numbers(decimal_mark([column], None, False) if decimal == "." else decimal)
    blank = np.isnan(values)
    return whole_numbers(f"The column {column.name!r}", np.where(blank, 0, values)) - blank


def _cells(column: Column, stations: list[str], base: int | None, decimal: str, long: bool) -> np.ndarray:
    """A cell is the name of a base station, the number in that name, or the position of its column."""
    position = {name.casefold(): n for n, name in enumerate(stations)} | {"": -1}
    if not all(is_number(cell) for cell in column.cells if cell):
        for cell, line in zip(column.cells, column.lines, strict=True):
            if cell.casefold() not in position:
                raise ValueError(f"Line {line}: cell {cell[:40]!r} is none of the base stations {listed(stations)}.")
        return np.array([position[cell.casefold()] for cell in column.cells])
    numbers = _indices(column, decimal)
    by_number = {number: n for n, number in enumerate(_name_numbers(stations) or ())} | {-1: -1}
    if (base is None or all(map(is_number, stations))) and set(numbers.tolist()) <= set(by_number):
        return np.array([by_number[number] for number in numbers])
    if long and _name_numbers(stations) is None:  # Their order would be that of the rows.
        raise ValueError(
            f"The column {column.name!r} holds numbers, but the base stations are not numbered: {listed(stations)}. "
            "Write their names in it."
        )
    return cell_positions(numbers, len(stations), base)


def _stated_unit(links: list[Column]) -> str | None:
    """What every heading says. "dB" alone, which could be a gain or a loss, gives "db?"."""

    def stated(name: str) -> str | None:
        words = re.findall(r"[a-z]+", name.lower())
        loss = "loss" in name.lower() or "pl" in words or key(name) == "pldb"
        if "db" in words or name.endswith("dB"):
            return "pathloss-db" if loss else "db" if re.search("gain|snr|beta", name.lower()) else "db?"
        return "linear" if {"linear", "lin"} & set(words) and not loss else None

    units = {stated(column.name) for column in links}
    if len(units - {None, "db?"}) > 1:
        raise ValueError("The columns of gains are in different units. Convert them to one.")
    return units.pop() if len(units) == 1 else None


def _checked_unit(unit: str | None, links: list[Column], values: np.ndarray, remarks: Remarks) -> str | None:
    stated = _stated_unit(links)
    if unit == "db?":  # A path loss is never negative.
        return "db" if (values[np.isfinite(values)] < 0).any() else None
    if stated not in (None, unit) and not (stated == "db?" and unit != "linear"):
        remarks.warnings.append(f"The heading {links[0].name!r} names another unit than {unit}.")
    return unit
