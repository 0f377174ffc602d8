"""Tables as CSV and JSON."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from mmimo_torch.base.intervals import Interval
from mmimo_torch.base.storage import FORMAT_VERSION, write_text
from mmimo_torch.base.version import __version__


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([_as_text(cell) for cell in row] for row in rows)
    # Excel needs the byte-order mark to read other letters, and other programs can trip on it.
    write_text(path, text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")


def write_records(path: Path, records: Sequence[dict[str, Any]]) -> None:
    write_csv(path, list(records[0]), (list(record.values()) for record in records))


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a label such as =A1 as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_json(path: Path, content: dict[str, Any]) -> None:
    stamped = {"format_version": FORMAT_VERSION, "mmimo_torch": __version__} | _plain(content)
    write_text(path, json.dumps(stamped, indent=1, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, Interval):
        value = value._asdict()
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
