"""Tables and their notes, with the contract of linearmodels' Summary.

A `Table` holds entries, which a `Style` spells as one `Grid` of cells. Every format prints that.
"""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

from linearmodels.compat.statsmodels import Summary as LinearmodelsSummary
from typing_extensions import Unpack

from .. import files, options
from ..errors import OptionError
from . import html, latex, office, text
from .cells import STARS, Cell, Entry, Grid, Name, Style, merged, spelled
from .names import checked_labels

_CODE_HINT = re.compile(r" In code: .*$")  # For the reader of res.notes, not of a table.
_SUFFIXES = (".tex", ".docx", ".xlsx", ".md", ".html", ".csv", ".txt")


@dataclass
class Table:
    """Rows of entries. A row with a single one is a heading across the table."""

    rows: list[list[Entry]]
    header: list[Entry] | None = None
    title: str | Name = ""
    style: Style = field(default_factory=Style)
    groups: list[Name] | None = None  # A name over each column. Equal neighbours are merged.
    is_centred: bool = False

    def grid(self, style: Style | None = None) -> Grid:
        style = style or self.style
        rows = spelled(merged(self.rows, style), style)
        (title,), header, groups = (
            spelled([each], style)[0] if each else []
            for each in ([self.title], self.header, self.groups)
        )
        return Grid(title, groups, header, rows, self.is_centred)

    def cells(self) -> list[list[Cell]]:
        grid = self.grid()
        return [grid.header, *grid.rows] if grid.header else grid.rows

    @property
    def data(self) -> list[list[str]]:
        return [[cell.data for cell in row] for row in self.cells()]

    def __len__(self) -> int:
        return len(self.cells())

    def __getitem__(self, at: Any) -> Any:
        return self.cells()[at]

    def __iter__(self) -> Iterator[list[Cell]]:
        return iter(self.cells())

    def __str__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self, width: int = 0) -> str:
        return text.as_text(self.grid(), width)

    def as_html(self) -> str:
        return html.as_html(self.grid())

    def as_latex_tabular(self) -> str:
        return latex.as_tabular(self.grid())

    def as_csv(self) -> str:
        return text.as_csv(_csv_rows(self.grid()))


class PrintOptions(TypedDict, total=False):
    """The options of every format. `Summary` describes them."""

    digits: int | None
    labels: Mapping[str, str] | None
    stars: bool | Sequence[float] | None
    caption: str | None
    label: str | None
    notes: bool | str | Sequence[str]
    max_columns: int | None


class _Printed(NamedTuple):
    """A summary under the user's options, ready for any format."""

    grids: list[Grid]
    notes: list[Cell]
    is_one_paragraph: bool  # As under a table for a paper.
    label: str | None
    max_columns: int | None

    def paragraphs(self, tau: str = "τ") -> list[str]:
        notes = [note.text(tau) for note in self.notes]
        return [" ".join(notes)] if notes and self.is_one_paragraph else notes


class Summary(LinearmodelsSummary):
    """Tables and the notes under them. `save` and every `as_` method take these options.

    Parameters
    ----------
    digits : int, optional
        Decimals, though amounts from 1,000 up get none. By default each row gets about three
        significant digits.
    labels : mapping, optional
        What to print for each name. Variables of different models with one label share a row.
    stars : bool or sequence of float, optional
        Whether to star estimates, or the levels of one, two and three stars.
    caption : str, optional
        Replaces the title. In LaTeX it makes a floating table.
    label : str, optional
        LaTeX's label, or HTML's id.
    notes : bool, str or sequence of str
        Text to print in place of the default notes. Footnotes that give warnings are kept.
        False removes all the text under the table.
    max_columns : int, optional
        For LaTeX and Word, the most columns of numbers side by side. Further columns go into a
        continued table. The default is as many as fit an upright page in readable type.
    """

    def __init__(
        self,
        tables: list[Any],
        notes: Sequence[str] = (),
        footnotes: Sequence[str] = (),
        starred: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._defaults = Style(labels=labels or {}, stars=STARS if starred else ())
        self._footnotes = list(footnotes)
        self.tables = tables
        for table in tables:
            table.style = self._defaults
        self.extra_txt: str | None = "\n".join(without_code(note) for note in notes) or None

    @property
    def notes(self) -> list[str]:
        """The lines of `extra_txt`."""
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; MathJax cannot typeset a tabular."""

    def as_text(self, **print_options: Unpack[PrintOptions]) -> str:
        """The summary as plain text."""
        printed = self._printed(print_options)
        width = max((len(text.as_text(grid).splitlines()[-1]) for grid in printed.grids), default=0)
        notes = [
            textwrap.fill(each, max(width, 78), break_on_hyphens=False)
            for each in printed.paragraphs(text.printable_tau())
        ]
        return "\n".join(["\n\n".join(text.as_text(grid, width) for grid in printed.grids), *notes])

    def as_html(self, **print_options: Unpack[PrintOptions]) -> str:
        """The summary as HTML."""
        printed, look = self._printed(print_options), "max-width:46em;margin:0.2em 0;font-size:90%"
        parts = list(map(html.as_html, printed.grids))
        parts += [f'<p style="{look}">{html.escaped(each)}</p>' for each in printed.paragraphs()]
        name = "" if printed.label is None else f' id="{printed.label}"'
        return "\n".join([f'<div class="tex2jax_ignore mathjax_ignore"{name}>', *parts, "</div>"])

    def as_latex(self, **print_options: Unpack[PrintOptions]) -> str:
        """The summary as LaTeX. It looks best with booktabs, and needs no package."""
        grids, notes, _, label, max_columns = self._printed(print_options)
        floats = print_options.get("caption") is not None or label is not None
        return latex.as_latex(grids, notes, floats, label, max_columns)

    def as_markdown(self, **print_options: Unpack[PrintOptions]) -> str:
        """The summary as Markdown, for GitHub, Quarto and Pandoc."""
        printed = self._printed(print_options)
        notes = map(text.markdown_paragraph, printed.paragraphs())
        return "\n\n".join([*map(text.as_markdown, printed.grids), *notes])

    def as_csv(self, **print_options: Unpack[PrintOptions]) -> str:
        """The summary as CSV. Text that a spreadsheet would run starts with an apostrophe."""
        printed = self._printed(print_options)
        parts = [*map(_csv_rows, printed.grids), [[note] for note in printed.notes]]
        return "\n".join(map(text.as_csv, parts))

    def save(self, path: str | os.PathLike[str], **print_options: Unpack[PrintOptions]) -> None:
        """Write the summary to a .tex, .docx, .xlsx, .md, .html, .csv or .txt file.

        Word needs the package python-docx, and Excel needs openpyxl.
        """
        suffix = files.checked_path(path, _SUFFIXES).suffix.lower()
        files.write(path, self._file_content(suffix, print_options))

    def _file_content(self, suffix: str, given: PrintOptions) -> bytes:
        if suffix in (".docx", ".xlsx"):
            printed = self._printed(given)
            if suffix == ".docx":
                return office.as_word(printed.grids, printed.paragraphs(), printed.max_columns)
            return office.as_excel(printed.grids, [note.text() for note in printed.notes])
        if suffix == ".csv":
            content = self.as_csv(**given)
            return content.encode("ascii" if content.isascii() else "utf-8-sig")  # For Excel.
        if suffix == ".html":
            return f"{html.page(self.as_html(**given))}\n".encode()
        printers = {".tex": self.as_latex, ".md": self.as_markdown, ".txt": self.as_text}
        return f"{printers[suffix](**given)}\n".encode()

    def _printed(self, given: PrintOptions) -> _Printed:
        options.refuse_unknown(given, list(PrintOptions.__annotations__))
        style, caption = self._style(given), given.get("caption")
        grids = [_grid_of(table, style) for table in self.tables]
        if caption is not None and grids:
            grids[0] = grids[0]._replace(title=Cell(str(caption)))
        if (label := given.get("label")) is not None and not re.fullmatch(
            r"[A-Za-z0-9:_./+-]+", str(label)
        ):
            raise OptionError(f"label may hold letters, digits and : _ . / + -, not {label!r}.")
        if (max_columns := given.get("max_columns")) is not None:
            max_columns = options.count(max_columns, "max_columns", 1)
        notes = self._notes(style, given.get("notes", True))
        return _Printed(grids, notes, bool(self._defaults.stars), label, max_columns)

    def _style(self, given: PrintOptions) -> Style:
        levels, stars, digits = self._defaults.stars, given.get("stars"), given.get("digits")
        if isinstance(stars, list | tuple):
            levels = sorted((options.fraction(each, "stars") for each in stars), reverse=True)
        elif stars is not None:
            levels = STARS if options.flag(stars, "stars") else ()
        notes = given.get("notes", True)
        return Style(
            None if digits is None else options.count(digits, "digits", 0),
            {**self._defaults.labels, **checked_labels(given.get("labels"))},
            levels,
            has_marks=isinstance(notes, Sequence) or bool(notes),
        )

    def _notes(self, style: Style, notes: bool | str | Sequence[str]) -> list[Cell]:
        if not style.has_marks:
            return []
        ours = [*([style.legend()] if style.stars else []), *self._footnotes]
        if not isinstance(notes, Sequence):
            return [Cell(line, is_ours=True) for line in (*self.notes, *ours)]
        theirs = filter(None, [notes] if isinstance(notes, str) else map(str, notes))
        return [*map(Cell, theirs), *(Cell(line, is_ours=True) for line in ours)]


def _grid_of(table: Any, style: Style) -> Grid:
    """One of our tables, or a SimpleTable of statsmodels that the user appended."""
    if isinstance(table, Table):
        return table.grid(style)
    rows = [[Cell(cell.format(0, "txt").strip(" |")) for cell in row] for row in table]
    width = max(2, *map(len, rows))
    rows = [row + [Cell("")] * (width - len(row)) for row in rows]
    return Grid(Cell(table.title or ""), [], [], rows, is_centred=False)


def _csv_rows(grid: Grid) -> list[list[Cell]]:
    title = [grid.title] if grid.title.data else []
    return [row for row in (title, grid.groups, grid.header, *grid.rows) if row]


class Summarised:
    """Prints and displays as its summary."""

    @property
    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def without_code(note: str) -> str:
    return _CODE_HINT.sub("", note)
