"""Tables for pdfLaTeX with the booktabs package alone, narrow enough for a page of an IEEE journal."""

import re
import unicodedata
from collections.abc import Sequence
from textwrap import wrap

_LINE = r" \\ "
_PAGE = 516  # pt, over both columns
_PADDING = 3  # pt, on each side of a cell
_LETTER = {"footnotesize": 4.3, "scriptsize": 3.9, "tiny": 3.3}  # pt, which is a little above the mean in text

_MATH = {"±": "pm", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∝": "propto", "∞": "infty", "√": "surd"}
_MATH |= {"ℓ": "ell", "×": "times", "·": "cdot", "→": "to", "←": "gets", "∑": "Sigma", "∆": "Delta", "∇": "nabla"}
_MATH |= {"∈": "in", "∂": "partial", "‖": "|", "∼": "sim", "µ": "mu", "ϕ": "phi", "ϵ": "epsilon", "ς": "varsigma"}
_LATEX = {one: f"\\{one}" for one in "#$%&_{}"} | {one: f"${one}$" for one in "<>|"}
_LATEX |= {one: f"{{{one}}}" for one in "[]*"} | {one: f"$\\{name}$" for one, name in _MATH.items()}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "−": "$-$", "–": "--", "—": "---", "…": r"\dots{}"}
_LATEX |= {"°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "½": "1/2", "’": "'", "‘": "`", "“": "``", "”": "''"}
_LATEX |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327", "`'^~=u.\"rvc", strict=True))
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")


def as_latex(rows: Sequence[Sequence[str]], remark: str, note: str = "") -> str:
    """A tabular whose first row is the header. The note stands under it, and the remark becomes a comment."""
    cells, size, width = _fitted(rows)
    header, *body = (
        " & ".join(_stacked(lines, "r" if n else "l") for n, lines in enumerate(row)) + _LINE for row in cells
    )
    columns, note = len(rows[0]), re.sub(r'"(\w+)"', r"“\1”", note)
    lines = [
        *(f"% {line}" for line in remark.splitlines()),
        rf"{{\{size}\setlength{{\tabcolsep}}{{{_PADDING}pt}}"
        rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        *(
            rf"\multicolumn{{{columns}}}{{l}}{{{_in_latex(line)}}}{_LINE}"
            for line in wrap(note, max(50, int(width / _LETTER[size]) - 2), break_on_hyphens=False)
        ),
        r"\end{tabular}}",
    ]
    return "\n".join([*lines, ""])


def _fitted(rows: Sequence[Sequence[str]]) -> tuple[list[list[list[str]]], str, float]:
    """Each cell's lines, the size of the type and about the width. Narrower cells come before smaller type."""
    for size, letter in _LETTER.items():
        for longest in (36, 24, 12):
            cells = [[_lines(cell, longest if n else 10) for cell in row] for n, row in enumerate(rows)]
            letters = sum(max(len(line) for lines in column for line in lines) for column in zip(*cells, strict=True))
            if (width := letter * letters + 2 * _PADDING * len(rows[0])) <= _PAGE:
                return cells, size, width
    return cells, size, _PAGE


def _lines(cell: str, longest: int) -> list[str]:
    """An interval stays with its sign."""
    words = wrap(" ".join(cell.split()).replace("± ", "±\u00a0"), max(longest, 1), break_long_words=len(cell) > 36)
    return [line.replace("\u00a0", " ") for line in words] or [""]


def _stacked(lines: Sequence[str], side: str) -> str:
    text = _LINE.join(map(_in_latex, lines))
    return rf"\shortstack[{side}]{{{text}}}" if len(lines) > 1 else text


def _in_latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(map(_letter, unicodedata.normalize("NFC", text))))


def _letter(one: str) -> str:
    """A letter that pdfLaTeX has no form for is shown by its number."""
    if one in _LATEX or " " <= one <= "~":
        return _LATEX.get(one, one)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?!OMICRON)(\w+)", unicodedata.name(one, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "CAPITAL":  # The other capitals look like Latin ones.
            return (
                rf"$\{name.title()}$"
                if name.title() in _CAPITALS
                else {"eta": "H", "rho": "P", "chi": "X"}.get(name, name[0].upper())
            )
        if name not in ("stigma", "digamma", "koppa", "sampi", "heta", "sho", "san"):
            return f"$\\{name}$"
    base, *marks = list(unicodedata.normalize("NFD", one))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    plain = unicodedata.normalize("NFKC", one)
    return "".join(map(_letter, plain)) if plain != one else f"U+{ord(one):04X}"
