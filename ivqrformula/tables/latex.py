"""A table as LaTeX, with booktabs' rules. A name stays text."""

from __future__ import annotations

import re

from .cells import Cell, Grid
from .text import with_tau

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
    text = re.sub(r"\{\[\}([a-z])\{\]\} ", r"\\textsuperscript{\1}", text)  # A footnote's letter.
    return re.sub(r"\bchi2\(", r"$\\chi^2$(", text)


def as_tabular(grid: Grid) -> str:
    def across(text: str) -> str:
        return rf"\multicolumn{{{grid.ncols}}}{{l}}{{{text}}} \\"

    def line(row: list[Cell]) -> str:
        return " & ".join(map(_cell, row)) + r" \\"

    columns = "l" + ("c" if grid.is_centred else "r") * (grid.ncols - 1)
    lines = [rf"\begin{{tabular}}{{{columns}}}"]
    lines += [across(grid.title), r"\toprule"] if grid.title else [r"\toprule"]
    if grid.groups:
        names = [rf"\multicolumn{{{span}}}{{c}}{{{_cell(cell)}}}" for cell, span in grid.groups]
        lines.append(" & ".join(names) + r" \\")
    if grid.header:
        lines += [line(grid.header), r"\midrule"]
    for row in grid.rows:
        if len(row) > 1:
            lines.append(line(row))
        elif not lines[-1].endswith("rule"):
            lines.append(r"\midrule")
        if len(row) == 1 and row[0].data:
            lines.append(across(rf"\textit{{{_cell(row[0])}}}"))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def fitted(tabular: str) -> str:
    """Only TeX knows the page, so it tries each smaller size of type until the table fits."""
    width, height = r"\wd0>\linewidth", r"\dimexpr\ht0+\dp0>0.85\textheight"
    steps = [(width, "small"), (width, "footnotesize"), (height, "footnotesize")]
    steps += [(width, "scriptsize"), (width, "tiny")]
    retries = [rf"\ifdim{test}\sbox0{{\{size}\ivqrtabular}}\fi" for test, size in steps]
    opening = r"{\def\ivqrtabular{\setlength{\tabcolsep}{0.65em}%"
    return "\n".join([opening, tabular + "}", r"\sbox0{\ivqrtabular}", *retries, r"\usebox0}"])


def _cell(cell: Cell) -> str:
    """Stars and marks take no room, so each number stands under its header."""
    if not cell.is_number:
        marks = rf"\rlap{{\textsuperscript{{{cell.marks}}}}}" if cell.marks else ""
        return escaped(cell.data, cell.is_ours) + marks
    text = (
        re.sub(r"^(\(?)([-<])", r"\1$\2$", cell.data).replace("inf", r"$\infty$").replace("$$", "")
    )
    return re.sub(r"\*+", r"\\rlap{$^{\g<0>}$}", text)
