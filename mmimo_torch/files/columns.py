"""From rows of text to named columns: where the header is, what each column means, and how numbers are spelt."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from mmimo_torch.base import checks
from mmimo_torch.files.grid import MAX_TABLE_CELLS, Row
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks

_ID = "(id|index|idx|name|label|no|nr|number)?"
_STATION = "(bs|basestation|station|ap|gnb|enb|site)"
_ROLES = {
    "user": f"(user|ue|terminal|device){_ID}|id|name|label",
    "cell": f"(serving|home)?cell{_ID}|serving{_STATION}?{_ID}",
    "pilot": f"pilot{_ID}",
    "station": f"{_STATION}{_ID}",
    "gain": "(channel|path|largescale)?(gain|loss|pl|beta|snr|gainovernoise|value|rsrp|rssi?)(in)?(dbm?|lin|linear)?",
    "index": r"|unnamed\d*|index|idx|row|no|nr",
    "x": "(pos|user|ue)?x(m|km|pos)?",
    "y": "(pos|user|ue)?y(m|km|pos)?",
    "weight": "weight",
    "drop": f"(drop|setup|realization|realisation|snapshot){_ID}",
    "other": "(z|height|alt|altitude|lat|latitude|lon|lng|long|longitude|distance|dist|speed)(m|km|deg)?"
    "|notes?|comments?|remarks?|date|time|timestamp|floor|indoor|los",
}
_SPELLING = str.maketrans({**dict.fromkeys("−–—‐‑‒﹣", "-"), "∞": "inf"})
_NUMBER = re.compile(r"[-+]?(inf|infinity|nan|(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?)", re.ASCII)


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell.lower()
    return re.sub(r"^- ", "-", unicodedata.normalize("NFKC", cell).translate(_SPELLING).lower())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None


def key(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def role_of(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key(name))), None)


@dataclass
class Column:
    name: str
    role: str | None  # None for a base station's gains in a wide table
    cells: tuple[str, ...]
    lines: list[int]
    own_line: int | None = None  # If the file has a row for each base station. `lines` then count the users.

    def place(self, n: int) -> str:
        """Where the file has a cell, for a message."""
        if self.own_line is None:
            return f"Line {self.lines[n]}, column {self.name!r}"
        return f"Line {self.own_line}, value {self.lines[n]}"

    def numbers(self, decimal: str, no_link: str | None = None) -> np.ndarray:
        """NaN for a blank, and for the word `no_link`."""
        grouping = "," if decimal == "." else "."
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?")
        values = np.full(len(self.cells), np.nan)
        for n, cell in enumerate(self.cells):
            if cell and (text := _plain(cell)) != no_link:
                text = text.replace(grouping, "") if grouping in text and grouped.fullmatch(text) else text
                if grouping in text or text.count(decimal) > 1 or "nan" in text or not _NUMBER.fullmatch(text):
                    cure = "remove it" if self.own_line else "list the column in ignore_columns"
                    raise ValueError(
                        f"{self.place(n)}: {cell[:40]!r} is not a number. If it means no link, set no_link to it. "
                        f"Or {cure}."
                    )
                values[n] = float(text.replace(",", "."))
        return values

    def counts_rows(self) -> bool:
        return len(self.cells) > 2 and _consecutive(list(self.cells))


def decimal_mark(columns: list[Column], given: str | None, linear: bool) -> str:
    if given:
        return given
    cells = [(cell, one.own_line or one.lines[n]) for one in columns for n, cell in enumerate(one.cells)]
    commas = [(cell, line) for cell, line in cells if "," in cell and is_number(cell)]
    if not commas:
        return "."
    # A level in dB never reaches a thousand, so only linear gains can have grouped digits.
    grouped = linear and all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell) for cell, _ in commas)
    if grouped or any("." in cell and is_number(cell) for cell, _ in cells):
        raise ValueError(f'Line {commas[0][1]}: the comma in {commas[0][0]!r} is ambiguous. Set decimal to "," or ".".')
    return ","


def named_columns(rows: list[Row], options: FileOptions, remarks: Remarks) -> list[Column]:
    names, rows = _split_header(rows, options.header, remarks)
    if not rows:
        raise ValueError("The table has no rows of data.")
    width = len(names or ()) or max(len(row.cells) for row in rows)
    if width * len(rows) > MAX_TABLE_CELLS:
        raise ValueError(f"The table is over the limit of {MAX_TABLE_CELLS:,} cells. Use .npz or .mat.")
    if names and all(len(row.cells) == width + 1 for row in rows) and not any(map(role_of, names)):
        first = [row.cells[0] for row in rows]
        if _consecutive(first) or not any(map(is_number, first)):  # R leaves its row names without a heading.
            names, width = ["", *names], width + 1
    for row in rows:
        if len(row.cells) > width:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, and the header has {width}. Check its commas."
            )
    own_lines = {}
    if options.axis_names() == ("station", "user"):
        own_lines = {n: row.line for n, row in enumerate(rows, start=1)}
        names, rows = _transposed(names, rows)
    lines = [row.line for row in rows]
    texts = list(zip_longest(names or (), *(row.cells for row in rows), fillvalue=""))
    columns = [
        Column(name, role_of(name) if names else None, tuple(cells), lines, own_lines.get(n))
        for n, (name, *cells) in enumerate(texts)
    ]
    columns = [column for column in columns if column.name or any(column.cells) or not names]
    ignored = {key(name) for name in options.ignore_columns or ()}
    if missing := ignored - {key(column.name) for column in columns}:
        name = sorted(missing)[0]
        raise ValueError(f"ignore_columns names {name!r}, which is no column.{checks.suggestion(name, names or ())}")
    columns = [column for column in columns if key(column.name) not in ignored]
    if columns:
        _find_row_names(columns, bool(names), options, remarks)
    return columns


def _transposed(names: list[str] | None, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """A table with a row for each base station, as one with a row for each user."""
    first = [row.cells[0] for row in rows]
    named = not any(map(is_number, first)) or bool(names and role_of(names[0]) in ("station", "index", "user"))
    stations = first if named else [str(n + 1) for n in range(len(rows))]
    body = zip_longest((names or [])[named:], *(row.cells[named:] for row in rows), fillvalue="")
    return ["user", *stations], [Row(n, [name or str(n), *cells]) for n, (name, *cells) in enumerate(body, start=1)]


def _find_row_names(columns: list[Column], headed: bool, options: FileOptions, remarks: Remarks) -> None:
    for column in columns:
        if column.role == "index" and column is not columns[0] and not column.name:
            raise ValueError("A column after the first has values but no name. Name it.")
    first = next((column for column in columns if column.role != "index"), columns[0])
    if first.role is None and len(columns) > 1:
        if any(first.cells) and not any(map(is_number, first.cells)):
            first.role = "index" if any(column.role == "user" for column in columns) else "user"
        elif first is columns[0] and first.counts_rows():
            first.role = "index"
            remarks.notes.append("The first column counts the rows, so it holds no gains.")
    if not headed:
        stations = [column for column in columns if column.role is None]
        whole = [all(cell.isdecimal() for cell in column.cells) for column in stations]
        if options.header is None and any(whole) and not all(whole) and len(first.cells) > 2:
            raise ValueError(
                "The table has no header, and some columns look like numbers of users, cells or pilots. "
                "Add a header, or set header to false if every column holds gains."
            )
        for number, column in enumerate(stations, start=1):
            column.name = str(number)


def _consecutive(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _split_header(rows: list[Row], header: bool | None, remarks: Remarks) -> tuple[list[str] | None, list[Row]]:
    """The column names, if any, and the rows of data. Titles come before both."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    width = max(filled, default=0)
    numeric = [sum(map(is_number, row.cells)) for row in rows[:200]]

    def is_names(n: int) -> bool:
        return n < len(numeric) and numeric[n] == 0 and filled[n] >= max(min(2, width), width - 1)

    for n, count in enumerate(numeric):
        cells = rows[n].cells
        roles = {role_of(cell) for cell in cells} & {"user", "cell", "pilot", "station"}
        units = n + 1 < len(rows) and all(key(cell) in ("", "db", "dbm", "linear", "m") for cell in rows[n + 1].cells)
        # One row that is too long must not hide a header that names its columns.
        evident = count == 0 and bool(roles) and 2 * filled[n] > width
        if header is not False and (evident or is_names(n) and (roles or units or not is_names(n + 1))):
            if units:
                cells = [f"{a} ({b})" if key(b) else a for a, b in zip_longest(cells, rows[n + 1].cells, fillvalue="")]
            return _after_titles(rows, n, remarks, [cells[0].removeprefix("# "), *cells[1:]], n + 1 + units)
        if count > 1 or count == 1 and filled[n] == width:
            if header or header is None and (roles or _numbers_are_names(rows[n], rows[n + 1 :])):
                return _after_titles(rows, n, remarks, cells, n + 1)
            break
    start = next((n for n, count in enumerate(numeric) if count), None)
    if start is None:
        raise ValueError("The table holds no numbers. It needs a row for each user and a column for each base station.")
    if header is None and any(filled[n] > 1 and filled[n] * 2 > width for n in range(start)):
        raise ValueError(f"The names above line {rows[start].line} do not fit the {width} columns of the rows below.")
    return _after_titles(rows, start, remarks, None, start)


def _numbers_are_names(row: Row, rest: list[Row]) -> bool:
    numbers = [cell for cell in row.cells if is_number(cell)]
    if not all(cell.isdecimal() for cell in numbers) or len(set(numbers)) < len(numbers):
        return False
    if len(numbers) > 1 and _consecutive(numbers):
        return True
    if (
        any(is_number(cell) and not cell.isdecimal() for other in rest[:20] for cell in other.cells)
        and len(numbers) > 1
    ):
        raise ValueError(
            f"Line {row.line} could be gains or the numbers of base stations. Set header to true or false."
        )
    return False


def _after_titles(
    rows: list[Row], titles: int, remarks: Remarks, names: list[str] | None, start: int
) -> tuple[list[str] | None, list[Row]]:
    if titles:
        remarks.notes.append(f"The table starts at line {rows[titles].line}; what stands above it is a title.")
    # Comments, and a header that is repeated on each page.
    body = [row for row in rows[start:] if row.cells != names and not row.cells[0].startswith("# ")]
    return names, body
