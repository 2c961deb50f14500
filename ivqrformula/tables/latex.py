"""Tables as LaTeX that needs no package, and that Pandoc can read. A name stays text."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

from ..errors import IVQRWarning, listing, warn
from . import pages
from .cells import Cell, Grid, with_tau

# What the smallest page of LaTeX's standard classes holds in 8-point type, our smallest: its
# width in ems, and the rows that leave room for a caption and notes.
_ROOM, _MAX_ROWS = 40.5, 40
_SIZES = [r"\small", r"\footnotesize", r"\fontsize{8}{9.5}\selectfont"]
_NOTE_LINE = 90  # Characters.
_MARK_WIDTH = 0.4  # Of a star or a footnote's letter, in ems.
_WIDER_GAPS = [1.1, 1.5]  # Between columns, in ems, if the page allows.
# Without booktabs, its rules fall back to plain ones.
_RULES = "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom"))


def as_latex(
    grids: Sequence[Grid],
    notes: Sequence[Cell],
    floats: bool,
    label: str | None,
    max_columns: int | None,
) -> str:
    """The tables with their notes. One that does not fit a page is continued in further parts."""
    title = grids[0].title
    if floats:
        grids = [grids[0]._replace(title=Cell("")), *grids[1:]]
    blocks: list[list[Grid]] = [[]]  # What must stay on one page.
    for grid in grids:
        parts = pages.split_columns(grid, _ROOM, max_columns)
        first, *rest = (each for part in parts for each in pages.split_rows(part, _MAX_ROWS))
        if blocks[-1] and sum(len(each.rows) for each in (*blocks[-1], first)) > _MAX_ROWS:
            blocks.append([])
        blocks[-1].append(first)
        blocks += [[_continued(each)] for each in rest]

    paragraph = "\n".join(map(_cell, notes))
    note_lines = math.ceil(sum(len(note.data) for note in notes) / _NOTE_LINE)
    kind, lines = "table" if floats else "center", []
    for block in blocks:
        lines += [r"\begin{table}[htbp]" if floats else r"\begin{center}", _RULES, r"\centering"]
        if floats and block is blocks[0]:
            anchor = "" if label is None else rf"\label{{{label}}}"
            lines += [rf"\caption{{{_cell(title)}}}", rf"{anchor}\medskip"]
        elif floats:
            # The empty entry keeps the parts out of the list of tables.
            lines += [r"\addtocounter{table}{-1}", rf"\caption[]{{{_cell(title)} (continued)}}"]
            lines.append(r"\medskip")
        lines += _type_size(blocks, note_lines)
        lines.append("\n\n\\medskip\n".join(map(as_tabular, block)))
        if paragraph:
            text = paragraph if block is blocks[-1] else "The notes are at the end of this table."
            lines += ["", r"\smallskip\begin{minipage}{\linewidth}"]
            lines += [r"\ifdim1em>9pt \footnotesize\fi\sloppy", text, r"\end{minipage}"]
        lines.append(rf"\end{{{kind}}}")
    if unknown := sorted({each for each in "".join(lines) if not each.isascii()}):
        warn(
            f"pdflatex may be unable to set {listing(unknown)}. Compile with XeLaTeX or LuaLaTeX "
            "and a font that has these characters, or replace them with labels=.",
            IVQRWarning,
        )
    return "\n".join(lines)


def _continued(grid: Grid) -> Grid:
    title = grid.title.data
    return grid._replace(title=grid.title._replace(data=title and f"{title} (continued)"))


def _type_size(blocks: Sequence[Sequence[Grid]], note_lines: int) -> list[str]:
    """Only TeX knows the page, so it takes each smaller size of type until all the parts fit."""

    def width(gap: float) -> str:
        grids = (grid for block in blocks for grid in block)
        ems = max(sum(pages.column_widths(each)) + each.ncols * (gap - pages.GAP) for each in grids)
        return f"{ems:.1f}em"

    def spacing(gap: float) -> str:
        return rf"\setlength{{\tabcolsep}}{{{gap / 2:g}em}}"

    around = 6  # Lines for a table's title, its header and its rules.
    height = note_lines + max(sum(len(grid.rows) + around for grid in each) for each in blocks)
    too_wide = rf"\ifdim{width(_WIDER_GAPS[-1])}>\linewidth"
    too_long = rf"\ifdim{height}\baselineskip>\textheight"
    steps = [rf"{too_wide}{size}\fi {too_long}{size}\fi" for size in _SIZES]
    gaps = [rf"\ifdim{width(gap)}<\linewidth{spacing(gap)}\fi" for gap in _WIDER_GAPS]
    return [*steps, spacing(pages.GAP), *gaps]


def as_tabular(grid: Grid) -> str:
    room = max(sum(pages.column_widths(grid)) - pages.GAP, _ROOM / 2)

    def across(cell: Cell, font: str = "{}") -> str:
        column = f"p{{{room:.0f}em}}" if pages.width(cell) > room else "l"
        return rf"\multicolumn{{{grid.ncols}}}{{{column}}}{{{font.format(_cell(cell))}}} \\"

    def line(row: list[Cell]) -> str:
        name, *cells = map(_cell, row)
        if pages.width(row[0]) > pages.WIDEST_NAMES:  # Its last line stands beside the estimates.
            name = rf"\parbox[b]{{{pages.WIDEST_NAMES:g}em}}{{\raggedright\strut {name}\strut}}"
        return " & ".join([name, *cells]) + r" \\"

    columns = "l" + ("c" if grid.is_centred else "r") * (grid.ncols - 1)
    lines = [rf"\begin{{tabular}}{{{columns}}}"]
    lines += [across(grid.title), r"\toprule"] if grid.title.data else [r"\toprule"]
    if grid.groups:
        names = [
            rf"\multicolumn{{{span}}}{{c}}{{{_group(cell, span)}}}" for cell, span in grid.spans
        ]
        lines.append(" & ".join(names) + r" \\")
    if grid.header:
        lines += [line(grid.header), r"\midrule"]
    is_under_rule = True  # Or under a panel's title, which needs none.
    for row in grid.rows:
        if len(row) > 1:
            lines.append(line(row))
        elif not is_under_rule:
            lines.append(r"\midrule")
        if len(row) == 1 and row[0].data:
            font = r"\textbf{{{}}}" if row[0].is_panel_title else r"\textit{{{}}}"
            lines.append(across(row[0], font))
        is_under_rule = len(row) == 1
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _group(name: Cell, span: int) -> str:
    if pages.width(name) <= (widest := pages.widest_group(span)):
        return _cell(name)
    return rf"\parbox[b]{{{widest:g}em}}{{\centering\strut {_cell(name)}\strut}}"


def _cell(cell: Cell) -> str:
    if not cell.is_number:
        return escaped(cell.data, cell.is_ours) + _hanging(cell.marks)
    digits = cell.data.rstrip("*")
    text = re.sub(r"^(\(?)([-<])", r"\1$\2$", digits).replace("inf", r"$\infty$").replace("$$", "")
    return text + _hanging(cell.data[len(digits) :])


def _hanging(marks: str) -> str:
    """Stars and marks take no room, so numbers line up. Pandoc would drop those in an rlap."""
    back = f"{-_MARK_WIDTH * len(marks):.1f}em"
    return marks and rf"\textsuperscript{{{marks}}}\hspace{{{back}}}\mbox{{}}"


# --------------------------------------------------------------------------------------------------
# Text. Letters and signs become commands, because pdflatex by itself knows few beyond ASCII.


def _pairs(text: str) -> dict[str, str]:
    """Read "a one b two" as {"a": "one", "b": "two"}."""
    words = text.split()
    return dict(zip(words[::2], words[1::2], strict=True))


_MATHS = _pairs(
    r"""α \alpha β \beta γ \gamma δ \delta ε \varepsilon ϵ \epsilon ζ \zeta η \eta θ \theta
    ϑ \vartheta ι \iota κ \kappa λ \lambda μ \mu µ \mu ν \nu ξ \xi ο o π \pi ρ \rho σ \sigma
    ς \varsigma τ \tau υ \upsilon φ \varphi ϕ \phi χ \chi ψ \psi ω \omega Γ \Gamma Δ \Delta
    ∆ \Delta Θ \Theta Λ \Lambda Ξ \Xi Π \Pi Σ \Sigma Υ \Upsilon Φ \Phi Ψ \Psi Ω \Omega ≥ \geq
    ≤ \leq ⩾ \geq ⩽ \leq ≠ \neq ≈ \approx ∼ \sim ≡ \equiv × \times ÷ \div ± \pm − - · \cdot
    ⋅ \cdot ∞ \infty → \rightarrow ← \leftarrow ↑ \uparrow ↓ \downarrow ↔ \leftrightarrow
    ⇒ \Rightarrow √ \surd ∑ \sum ∂ \partial ∈ \in ′ \prime ″ \prime\prime ℓ \ell
    ✓ \surd ✔ \surd ✗ \times ≫ \gg ≪ \ll"""  # noqa: RUF001
)
_COMMANDS = _pairs(
    r"""\ textbackslash ~ textasciitilde ^ textasciicircum < textless > textgreater
    ß ss æ ae Æ AE œ oe Œ OE ø o Ø O ł l Ł L ı i £ pounds € texteuro ¥ textyen ¢ textcent
    ° textdegree § S † dag ‡ ddag … ldots ‰ textperthousand ¿ textquestiondown
    ¡ textexclamdown • textbullet © copyright ® textregistered"""  # noqa: RUF001
)
# LaTeX's default encoding lacks these, so they are set in the encoding T1.
_IN_T1 = _pairs("đ dj Đ DJ ð dh Ð DH þ th Þ TH ŋ ng Ŋ NG « guillemotleft » guillemotright")
_CHARACTERS = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"${maths}$" for character, maths in _MATHS.items()}
    | {character: f"\\{name}{{}}" for character, name in _COMMANDS.items()}
    | {each: rf"{{\fontencoding{{T1}}\selectfont\{name}}}" for each, name in _IN_T1.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))  # noqa: RUF001
    | _pairs("""" '' “ `` ” '' „ ,, ‘ ` ’ ' ʻ ` – -- — --- ⁄ / ħ h Ħ H""")  # noqa: RUF001
    | {
        "₹": "Rs",
        "|": "$|$",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }  # After \\, [ and * would be its options.
)
# By Unicode's combining character: the command for text, and for an accent over a symbol or
# over another accent, as in Vietnamese.
_ABOVE = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u0309": ("", 'mathaccent"7027'),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
}
_BELOW = {
    "\u0323": r"\d{{{}}}",
    "\u0326": r"\c{{{}}}",
    "\u0327": r"\c{{{}}}",
    "\u0328": r"{{\fontencoding{{T1}}\selectfont\k{{{}}}}}",
    "\u0331": r"\b{{{}}}",
    "\u031b": r"{}\hspace{{-0.15em}}'{{}}",  # The horn, which stands beside.
}
_SCRIPTS = {"<super>": r"\textsuperscript{{{}}}", "<sub>": r"\textsubscript{{{}}}"}


def escaped(text: str, is_ours: bool = False) -> str:
    text = unicodedata.normalize("NFC", with_tau(text) if is_ours else text)
    text = re.sub(r'(^|[\s(\[])"', r"\1“", text)
    letters = re.findall(r".[\u0300-\u036f]*", text, re.DOTALL)
    # Two hyphens would join into a dash, and two dollars would open display maths.
    pairs = zip(letters, [*letters[1:], ""], strict=False)
    text = "".join("-{}" if pair == ("-", "-") else _letter(pair[0]) for pair in pairs)
    text = text.replace("$$", "${}$")
    if not is_ours:
        return text
    text = re.sub(r"\$\\tau\$ ?= ?(\d*\.?\d+)", r"$\\tau = \1$", text)
    text = re.sub(
        r"((?:\{\*\})+) p\\textless\{\}([\d.e-]*\d)",
        lambda m: rf"\textsuperscript{{{'*' * m[1].count('*')}}}$p<{m[2]}$",
        text,
    )
    text = re.sub(r"^\{\[\}([a-zA-Z])\{\]\} ", r"\\textsuperscript{\1}", text)  # A footnote.
    return re.sub(r"\bchi2\(", r"$\\chi^2$(", text)


def _letter(letter: str) -> str:
    """One character with its accents. Other scripts, such as Chinese, are left to XeLaTeX."""
    if letter in _CHARACTERS:
        return _CHARACTERS[letter]
    if unicodedata.category(letter[0]) in ("Cc", "Cf", "Zs", "Zl", "Zp"):
        return " "
    if letter.isascii():
        return letter
    kind = unicodedata.decomposition(letter[0]).partition(" ")[0]
    if kind.startswith("<"):  # Such as ², ½ and the ligature ﬁ.
        plain = escaped(unicodedata.normalize("NFKD", letter))
        return _SCRIPTS.get(kind, "{}").format(plain)
    base, *accents = list(unicodedata.normalize("NFD", letter))
    is_known = (base.isascii() or base in _CHARACTERS) and set(accents) <= {*_ABOVE, *_BELOW}
    return _accented(base, accents) if is_known else letter


def _accented(base: str, accents: Sequence[str]) -> str:
    above = [_ABOVE[each] for each in accents if each in _ABOVE]
    text = _CHARACTERS.get(base, base)
    if above and above[0][0] and base.isalpha() and base not in _MATHS:
        text = rf"\{above.pop(0)[0]}{{{text}}}"
    for _, maths in above:
        inner = _MATHS[base] if text == f"${_MATHS.get(base)}$" else rf"\mbox{{{text}}}"
        text = rf"$\{maths}{{{inner}}}$"
    for each in accents:
        text = _BELOW.get(each, "{}").format(text)
    return text
