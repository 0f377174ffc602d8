"""Tables as text."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape
from textwrap import wrap
from typing import Any

_LINE = r" \\ "
_LATEX = (
    {one: f"\\{one}" for one in "#$%&_{}"} | {one: f"${one}$" for one in "<>|"} | {one: f"{{{one}}}" for one in "[]*"}
)
_LATEX |= {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "−": "$-$",
}


def aligned(rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """The first row is the header. The first `left` columns are flush left."""
    texts = [[str(cell) for cell in row] for row in rows]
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


def as_latex(rows: Sequence[Sequence[str]], remark: str) -> str:
    """A tabular for the booktabs package. The first row is the header, and the remark becomes a comment."""
    header = [
        rf"\shortstack[r]{{{_LINE.join(map(_in_latex, wrap(cell, 10, break_long_words=False)))}}}" for cell in rows[0]
    ]
    body = [" & ".join(map(_in_latex, row)) + _LINE for row in rows[1:]]
    lines = [
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\toprule",
        " & ".join(header) + _LINE,
        r"\midrule",
        *body,
    ]
    return "\n".join([*(f"% {line}" for line in remark.splitlines()), *lines, r"\bottomrule", r"\end{tabular}", ""])


def _in_latex(text: str) -> str:
    def letter(one: str) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(one, ""))
        return rf"$\{greek[1].lower().replace('lamda', 'lambda')}$" if greek else _LATEX.get(one, one)

    return re.sub(r"^-(?=\d)", "$-$", "".join(map(letter, " ".join(text.split()))))
