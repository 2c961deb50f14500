"""A table as LaTeX, with booktabs' rules. A name stays text."""

from __future__ import annotations

import re

from .cells import Cell
from .text import tail, with_tau

# Without booktabs, its rules fall back to plain ones.
FALLBACK = "".join(
    rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")
)
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"τ": r"$\tau$", "×": r"$\times$", "±": r"$\pm$", '"': "''"}
    | {"*": "{*}", "\n": " "}  # After a line break, LaTeX would read [ and * as its options.
)


def escaped(text: str, is_ours: bool = False) -> str:
    if not is_ours:
        return text.translate(_ESCAPES)
    text = re.sub(r"\$\\tau\$ ?= ?(\d*\.?\d+)", r"$\\tau = \1$", with_tau(text).translate(_ESCAPES))
    text = re.sub(
        r"((?:\{\*\})+) p\\textless\{\}([\d.e-]*\d)",
        lambda m: f"$^{{{'*' * m[1].count('*')}}}p<{m[2]}$",
        text,
    )
    return re.sub(r"\bchi2\(", r"$\\chi^2$(", text)


def as_tabular(title: str, rows: list[list[Cell]], has_header: bool) -> str:
    ncols, full = max(map(len, rows)), [row for row in rows if len(row) > 1]
    widest = [
        [max(parts, key=len) for parts in zip(*map(_parts, column), strict=True)]
        for column in zip(*full, strict=True)
    ]

    def across(text: str) -> str:
        return rf"\multicolumn{{{ncols}}}{{l}}{{{text}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'r' * (ncols - 1)}}}"]
    lines += [across(rf"\textbf{{{title}}}"), r"\toprule"] if title else [r"\toprule"]
    for at, row in enumerate(rows):
        is_header = has_header and at == 0
        if len(row) > 1:
            cells = [_cell(cell, parts) for cell, parts in zip(row, widest, strict=True)]
            if is_header or (has_header and not any(cell.is_number for cell in row)):
                cells[1:] = [rf"\multicolumn{{1}}{{c}}{{{text}}}" for text in cells[1:]]
            lines.append(" & ".join(cells) + r" \\")
        if is_header or (len(row) == 1 and not lines[-1].endswith("rule")):
            lines.append(r"\midrule")
        if len(row) == 1 and row[0].data:
            lines.append(across(rf"\textit{{{escaped(row[0].data, row[0].is_ours)}}}"))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _parts(cell: Cell) -> tuple[str, ...]:
    """A number's decimals, its closing parenthesis and its stars."""
    match = re.fullmatch(r"([^)*]*)(\)?)(\**)", tail(cell))
    return match.groups() if match else ("", "", "")


def _cell(cell: Cell, widest: list[str]) -> str:
    """Each number is followed by the same marks, printed or phantom, so decimal points line up."""
    if not cell.is_number:
        return escaped(cell.data, cell.is_ours)
    lacking = [most[len(own) :] for most, own in zip(widest, _parts(cell), strict=True)]
    text, phantom = (re.sub(r"\*+", r"$^{\g<0>}$", each) for each in (cell.data, "".join(lacking)))
    text = re.sub(r"^(\(?)-", r"\1$-$", text)
    return rf"{text}\phantom{{{phantom}}}" if phantom else text
