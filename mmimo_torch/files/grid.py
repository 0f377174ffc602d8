"""Rows of text out of CSV, TSV and xlsx files, however they were saved."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from mmimo_torch.base.checks import listed
from mmimo_torch.files.remarks import Remarks

MAX_TABLE_BYTES = 200 * 2**20
MAX_TABLE_CELLS = 10_000_000
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[str]  # Trimmed, and without blank ones at the end.


def read_text(path: Path, encoding: str | None, remarks: Remarks) -> str:
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"The file is over the limit of {MAX_TABLE_BYTES >> 20} MB for text. Use .npz or .mat.")
    data = path.read_bytes()
    marked = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeError:
        if marked:
            raise ValueError(
                f"The file is not valid {marked} text. It is damaged, or needs another encoding."
            ) from None
        # Code pages agree on digits, so only names can come out wrong.
        remarks.warnings.append("The text is not Unicode, and was read as cp1252. If names look wrong, set encoding.")
        text = data.decode("cp1252", errors="replace")
    if re.search("[\x00-\x08]", text):
        raise ValueError("The file is not text: it is damaged, or has the wrong extension.")
    return text.translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


def text_rows(text: str) -> list[Row]:
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = _delimiter(text)
    if text.count(delimiter) + text.count("\n") > MAX_TABLE_CELLS:
        raise ValueError(f"The table is over the limit of {MAX_TABLE_CELLS:,} cells. Use .npz or .mat.")
    if delimiter == " ":
        text = re.sub(r"(?m)^(# )? *", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        records = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} cannot be split into cells ({error}). Check its quotes.") from None
    # An open quote swallows the rows after it.
    for line, cells in records:
        if any(cell.count("\n") and cell.count(delimiter) > 1 for cell in cells):
            raise ValueError(f"A quote that opens before line {line} is not closed in its row.")
    rows = _trimmed(records)
    widths = {line: len(cells) for line, cells in records}
    if len(rows) > 2 and not text.endswith("\n"):
        *above, last = (widths[row.line] for row in rows[-3:])
        if 1 < last < min(above):
            raise ValueError(f"The file ends in the middle of line {rows[-1].line}, so it seems cut off.")
    return rows


def _delimiter(text: str) -> str:
    # The end of the file, since titles come first. Commas go late, because they can be decimal marks.
    lines = [re.sub('"[^"]*"', "", line) for line in text[-(10**6) :].split("\n") if line.strip()][-50:]
    for delimiter in "\t;|,":
        if sum(delimiter in line for line in lines) * 2 >= max(len(lines), 1):
            return delimiter
    return " " if sum(" " in line.strip() for line in lines) * 2 > len(lines) else "\t"


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    with open(path, "rb") as file:
        try:
            size = sum(info.file_size for info in zipfile.ZipFile(file).infolist())
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which hold no data.
                sheets = _sheets(file, sheet) if size <= 2 * MAX_TABLE_BYTES else None
        except Exception as error:  # zipfile, the XML parser and openpyxl raise many kinds.
            raise ValueError(f"The file is damaged, or is not an .xlsx workbook ({str(error)[:100]}).") from error
    if sheets is None:
        raise ValueError(f"The workbook is over the limit of {MAX_TABLE_CELLS:,} cells. Use .npz or .mat.")
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"sheet is {sheet!r}, but the workbook has only {listed(list(sheets))}.")
    tables = [name for name, rows in sheets.items() if any(len(row.cells) > 1 for row in rows)]
    tables = tables or [name for name, rows in sheets.items() if rows]
    if len(tables) > 1:
        raise ValueError(f"The workbook has several tables: {listed(tables)}. Set sheet to one of them.")
    return sheets[tables[0]] if tables else []


def _sheets(file: Any, only: str | None) -> dict[str, list[Row]] | None:
    from openpyxl import load_workbook

    values, formulas = (load_workbook(file, read_only=True, data_only=cached) for cached in (True, False))
    sheets, count = {}, 0
    for computed, written in zip(values.worksheets, formulas.worksheets, strict=True):
        records = []
        if only in (None, computed.title):
            computed.reset_dimensions()
            written.reset_dimensions()
            for line, (row, source) in enumerate(zip(computed.iter_rows(), written.values, strict=True), start=1):
                if (count := count + 1 + len(row)) > MAX_TABLE_CELLS:
                    return None
                # A formula that was never computed must not pass for a blank, which means no link.
                cells = [
                    raw if c.value is None and c.data_type != "str" else c.value
                    for c, raw in zip(row, source, strict=True)
                ]
                records.append((line, ["" if cell is None else str(cell).translate(_INVISIBLE) for cell in cells]))
        sheets[computed.title] = _trimmed(records)
    return sheets


def _trimmed(records: list[tuple[int, list[str]]]) -> list[Row]:
    rows = []
    for line, cells in records:
        cells = [unicodedata.normalize("NFC", cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows
