"""Tables and their notes, with the contract of linearmodels' Summary."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from linearmodels.compat.statsmodels import Summary as LinearmodelsSummary

from .. import options
from ..errors import OptionError
from . import html, latex, text
from .cells import STARS, Cell, Entry, Grid, Name, Style, checked_labels, spelled

Stars: TypeAlias = bool | Sequence[float] | None
Notes: TypeAlias = bool | str | Sequence[str]
_CODE_HINT = re.compile(r" In code: .*$")  # For the reader of res.notes, not of a table.


@dataclass
class Table:
    """Rows of entries. A row with a single one is a heading across the table."""

    rows: list[list[Entry]]
    header: list[Entry] | None = None
    title: str | Name = ""
    style: Style = field(default_factory=Style)
    groups: list[Name] | None = None  # A name over each column. Equal neighbours are merged.
    is_centred: bool = False

    def cells(self, style: Style | None = None) -> list[list[Cell]]:
        return spelled([self.header, *self.rows] if self.header else self.rows, style or self.style)

    def heading(self, style: Style | None = None, tau: str = "τ") -> str:
        ((cell,),) = spelled([[self.title]], style or self.style)
        return text.with_tau(cell.data, tau) if cell.is_ours else cell.data

    @property
    def data(self) -> list[list[str]]:
        return [[cell.data for cell in row] for row in self.cells()]

    def __len__(self) -> int:
        return len(self.rows) + bool(self.header)

    def __getitem__(self, at: Any) -> Any:
        return self.cells()[at]

    def __iter__(self) -> Iterator[list[Cell]]:
        return iter(self.cells())

    def __str__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self, width: int = 0) -> str:
        return text.as_text(self._grid(self.heading(tau=text.printable_tau())), width)

    def as_html(self) -> str:
        return html.as_html(self._grid(self.heading()))

    def as_latex_tabular(self) -> str:
        return latex.as_tabular(
            self._grid(latex.escaped(self.heading(), isinstance(self.title, str)))
        )

    def as_csv(self) -> str:
        title = [[Cell(self.heading(tau="tau"))]] if self.title else []
        groups = spelled([self.groups], self.style) if self.groups else []
        return text.as_csv(title + groups + self.cells())

    def _grid(self, title: str) -> Grid:
        cells, (names,) = self.cells(), spelled([self.groups or []], self.style)
        groups = [(name, len(list(run))) for name, run in itertools.groupby(names)]
        header, rows = (cells[0], cells[1:]) if self.header else ([], cells)
        return Grid(title, groups, header, rows, self.is_centred)


class Summary(LinearmodelsSummary):
    """Tables and the notes under them. `as_text`, `as_html` and `as_latex` take these options.

    Parameters
    ----------
    digits : int, optional
        Decimals, though amounts from 1,000 up get none. By default each row gets about three
        significant digits.
    labels : mapping, optional
        What to print for each name.
    stars : bool or sequence of float, optional
        Whether to star estimates, or the levels of one, two and three stars.
    caption : str, optional
        Replaces the title. In LaTeX it makes a floating table.
    label : str, optional
        LaTeX's label, or HTML's id.
    notes : bool, str or sequence of str
        Text to print in place of the default notes. Footnotes that give warnings are kept.
        False removes all the text under the table.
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

    @options.known_keywords
    def as_text(
        self,
        *,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
        stars: Stars = None,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """The summary as plain text."""
        style = self._style(digits, labels, stars, notes)
        tables, tau = self._styled(style, caption), text.printable_tau()
        width = max((len(table.as_text().splitlines()[-1]) for table in tables), default=0)
        body = [
            each.as_text(width) if isinstance(each, Table) else each.as_text() for each in tables
        ]
        lines = [text.with_tau(note, tau) for note in self._paragraphs(style, notes)]
        lines = [textwrap.fill(line, max(width, 78), break_on_hyphens=False) for line in lines]
        return "\n".join(["\n\n".join(body), *lines])

    @options.known_keywords
    def as_html(
        self,
        *,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
        stars: Stars = None,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """The summary as HTML."""
        style = self._style(digits, labels, stars, notes)
        look = "max-width:46em;margin:0.2em 0;font-size:90%"
        parts = [table.as_html() for table in self._styled(style, caption)]
        parts += [
            f'<p style="{look}">{html.escaped(text.with_tau(note))}</p>'
            for note in self._paragraphs(style, notes)
        ]
        name = "" if label is None else f' id="{_checked_label(label)}"'
        return "\n".join([f'<div class="tex2jax_ignore mathjax_ignore"{name}>', *parts, "</div>"])

    @options.known_keywords
    def as_latex(
        self,
        *,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
        stars: Stars = None,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """The summary as LaTeX. It looks best with booktabs, and needs no package."""
        style = self._style(digits, labels, stars, notes)
        floats = caption is not None or label is not None
        tables = self._styled(style, "" if floats else None)
        kind = "table" if floats else "center"
        lines = [
            r"\begin{table}[htbp]" if floats else r"\begin{center}",
            latex.FALLBACK,
            r"\centering",
        ]
        if floats:
            title = self._styled(style, None)[0].heading() if caption is None else str(caption)
            lines.append(rf"\caption{{{latex.escaped(title)}}}")
            lines.append(
                r"\medskip" if label is None else rf"\label{{{_checked_label(label)}}}\medskip"
            )
        tabulars = [latex.fitted(table.as_latex_tabular()) for table in tables]
        lines.append("\n\n\\medskip\n".join(tabulars))
        if found := self._lines(style, notes):
            paragraph = "\n".join(latex.escaped(note, is_ours=True) for note in found)
            lines += ["", r"\smallskip\begin{minipage}{\linewidth}\footnotesize\sloppy"]
            lines += [paragraph, r"\end{minipage}"]
        return "\n".join([*lines, rf"\end{{{kind}}}"])

    def as_csv(self) -> str:
        """The summary as CSV. Text that a spreadsheet would run starts with an apostrophe."""
        notes = [[Cell(note)] for note in self._lines(self._defaults, True)]
        return "\n".join([*(table.as_csv() for table in self.tables), text.as_csv(notes)])

    def _style(
        self, digits: int | None, labels: Mapping[str, str] | None, stars: Stars, notes: Notes
    ) -> Style:
        levels = self._defaults.stars
        if isinstance(stars, list | tuple):
            levels = sorted((options.fraction(each, "stars") for each in stars), reverse=True)
        elif stars is not None:
            levels = STARS if options.flag(stars, "stars") else ()
        return Style(
            None if digits is None else options.count(digits, "digits", 0),
            {**self._defaults.labels, **checked_labels(labels)},
            levels,
            has_marks=bool(notes),
        )

    def _styled(self, style: Style, caption: str | None) -> list[Any]:
        """The tables in that style. Those that a user appended stay as they are."""
        tables = [
            replace(each, style=style) if isinstance(each, Table) else each for each in self.tables
        ]
        if caption is not None and tables and isinstance(tables[0], Table):
            tables[0].title = Name(str(caption))
        return tables

    def _lines(self, style: Style, notes: Notes) -> list[str]:
        if not notes:
            return []
        if isinstance(notes, bool):
            lines = self.notes
        else:
            lines = [notes] if isinstance(notes, str) else list(map(str, notes))
        legend = [style.legend()] if style.stars and lines else []
        return [*lines, *legend, *self._footnotes]

    def _paragraphs(self, style: Style, notes: Notes) -> list[str]:
        """The notes: one paragraph under a table for a paper, and otherwise one for each note."""
        lines = self._lines(style, notes)
        return [" ".join(lines)] if lines and self._defaults.stars else lines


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


def _checked_label(label: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9:_./+-]+", str(label)):
        raise OptionError(f"label may hold letters, digits and : _ . / + -, not {label!r}.")
    return label
