"""Tables as text."""

from collections.abc import Sequence
from html import escape
from typing import Any


def aligned(rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """The first row is the header. The first `left` columns are flush left."""
    texts = [[" ".join(str(cell).split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    texts.insert(1, ["-" * width for width in widths])
    lines = (
        "  ".join(cell.ljust(widths[n]) if n < left else cell.rjust(widths[n]) for n, cell in enumerate(row))
        for row in texts
    )
    return "\n".join(line.rstrip() for line in lines)


def as_html(rows: Sequence[Sequence[str]], caption: str) -> str:
    """The first row is the header."""
    lines = (
        "".join(
            f'<{tag} style="text-align: {"right" if n else "left"}">{escape(cell)}</{tag}>'
            for n, cell in enumerate(row)
        )
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    )
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table><p>{'<br>'.join(escape(caption).splitlines())}</p>"
