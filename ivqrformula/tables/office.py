"""Tables as Word and Excel files, through python-docx and openpyxl. A name stays text."""

from __future__ import annotations

import importlib
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from . import pages
from .cells import Cell, Grid

_PAGE = 468  # Points between the margins: US Letter less an inch on each side.
_TYPE, _SMALL_TYPE = 10, 9  # Points.
_STAR = 0.5  # Its width in ems.
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def _require(module: str, package: str, kind: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Saving {kind} file needs the package {package}. Install it with: "
            f"python -m pip install {package}"
        ) from None


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)


# --------------------------------------------------------------------------------------------------
# Word.


def as_word(grids: Sequence[Grid], notes: Sequence[str], max_columns: int | None) -> bytes:
    """Word breaks long tables by itself, so only wide ones are split."""
    _require("docx", "python-docx", "a Word")
    from docx import Document
    from docx.shared import Inches, Pt

    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    split = [pages.split_columns(grid, _PAGE / _SMALL_TYPE, max_columns, _STAR) for grid in grids]
    widest = max(sum(pages.column_widths(part, _STAR)) for parts in split for part in parts)
    size = _TYPE if widest * _TYPE <= _PAGE else _SMALL_TYPE
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Times New Roman", Pt(size)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(1), 1
    for parts in split:
        for at, part in enumerate(parts):
            title = document.add_paragraph()
            continued = " (continued)" if at and part.title.data else ""
            title.add_run(_clean(part.title.text()) + continued).bold = True
            look = title.paragraph_format
            look.keep_with_next, look.space_before, look.space_after = True, Pt(12), Pt(4)
            _word_table(document, part)
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_clean(note)).font.size = Pt(_SMALL_TYPE)
        paragraph.paragraph_format.space_before = Pt(4)
    out = io.BytesIO()
    document.save(out)
    return out.getvalue()


def _word_table(document: Any, grid: Grid) -> None:
    from docx.enum.table import WD_ALIGN_VERTICAL
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    table, widths = document.add_table(0, grid.ncols), pages.column_widths(grid, _STAR)
    table.autofit = False
    margins = OxmlElement("w:tblCellMar")  # Narrower than Word's own, so that no number wraps.
    for edge in ("w:left", "w:right"):
        margins.append(OxmlElement(edge, {qn("w:w"): "40", qn("w:type"): "dxa"}))
    _xml(table, "tbl").tblPr.insert_element_before(margins, "w:tblLook")
    spare = (_PAGE / _SMALL_TYPE - sum(widths)) / len(widths)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(_SMALL_TYPE * max(width + spare, 1))
    side, rows = Align.CENTER if grid.is_centred else Align.RIGHT, _spanned_rows(grid)
    for number, (spans, is_head, rules) in enumerate(rows):
        row, first = table.add_row(), 0
        if is_head:  # It is repeated on each page.
            _xml(row, "tr").get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        boxes = row.cells
        for cell, span in spans:
            box = boxes[first].merge(boxes[first + span - 1]) if span > 1 else boxes[first]
            _word_rules(box, rules)
            box.vertical_alignment, paragraph = WD_ALIGN_VERTICAL.BOTTOM, box.paragraphs[0]
            paragraph.alignment = side if first else Align.LEFT
            # A heading stays with its rows, and an estimate with its standard error.
            is_above_unnamed = number + 1 < len(rows) and not rows[number + 1][0][0][0].data
            paragraph.paragraph_format.keep_with_next = len(spans) == 1 or is_above_unnamed
            run = paragraph.add_run(_word_text(cell))
            if len(spans) == 1:
                run.bold, run.italic = cell.is_panel_title, not cell.is_panel_title
            if cell.marks:
                paragraph.add_run(cell.marks).font.superscript = True
            first += span


def _word_text(cell: Cell) -> str:
    if cell.is_number:
        return cell.data.replace("inf", "∞").replace("-", "−")
    return _clean(cell.text())


def _word_rules(box: Any, sides: Sequence[str]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "4"}))
    _xml(box, "tc").get_or_add_tcPr().append(borders)


def _xml(part: Any, tag: str) -> Any:
    """python-docx has no public way to set borders and margins, or to repeat a row."""
    return getattr(part, f"_{tag}")


def _spanned_rows(grid: Grid) -> list[tuple[list[tuple[Cell, int]], bool, list[str]]]:
    """Each row's cells with their spans, whether the row is in the header, and its rules."""
    heads = [each for each in (grid.spans, [(cell, 1) for cell in grid.header]) if each]
    rows = [(each, True, ["bottom"] * (each is heads[-1])) for each in heads]
    needs_rule = False
    for row in grid.rows:
        needs_rule |= len(row) == 1 and bool(rows) and len(rows[-1][0]) > 1
        if len(row) > 1 or row[0].data:
            spans = [(cell, 1 if len(row) > 1 else grid.ncols) for cell in row]
            rows.append((spans, False, ["top"] * needs_rule))
            needs_rule = False
    rows[0][2].insert(0, "top")
    rows[-1][2].append("bottom")
    return [(spans, is_head, list(dict.fromkeys(rules))) for spans, is_head, rules in rows]


# --------------------------------------------------------------------------------------------------
# Excel. A number keeps all its digits, and its format shows the rounding, parentheses and stars.

_PRINTED_NUMBER = re.compile(r"(\(?)(-?\d[\d,]*)(\.\d+)?(e[-+]\d+)?(%?)(\)?\**)")
_NOTE_LINE = 15  # The height of a line, in points.
_CHARACTERS_PER_EM = 2.2  # Excel measures a column in digits.


def as_excel(grids: Sequence[Grid], notes: Sequence[str]) -> bytes:
    _require("openpyxl", "openpyxl", "an Excel")
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book, at = Workbook(), 1
    sheet, book.properties.creator = book.active, ""
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0

    def put(cell: Cell, first: int, span: int, **look: Any) -> None:
        box = sheet.cell(at, first)
        box.value, box.number_format = _excel_value(cell)
        if isinstance(box.value, str):
            box.data_type = "s"  # Or openpyxl would store "=1+1" as a formula.
        for name, value in look.items():
            setattr(box, name, value)
        if span > 1:
            sheet.merge_cells(
                start_row=at, end_row=at, start_column=first, end_column=first + span - 1
            )

    widths: dict[int, float] = {}
    for grid in grids:
        if grid.title.data:
            put(grid.title, 1, 1, font=Font("Calibri", 11, bold=True))
            at += 1
        for spans, _, rules in _spanned_rows(grid):
            first, border = 1, Border(**dict.fromkeys(rules, Side("thin")))
            for cell, span in spans:
                side = "left" if first == 1 else "center" if grid.is_centred else "right"
                is_section = len(spans) == 1 and not cell.is_panel_title
                font = Font("Calibri", 11, bold=cell.is_panel_title, italic=is_section)
                aligned = Alignment(horizontal=side, wrap_text=first == 1)
                put(cell, first, span, font=font, border=border, alignment=aligned)
                first += span
            at += 1
        for column, width in enumerate(pages.column_widths(grid, _STAR), 1):
            widths[column] = max(widths.get(column, 0), _CHARACTERS_PER_EM * (width + 1))
        at += 1
    for column, width in widths.items():
        sheet.column_dimensions[get_column_letter(column)].width = width
    for note in notes:
        put(Cell(note), 1, len(widths), alignment=Alignment(wrap_text=True, vertical="top"))
        sheet.row_dimensions[at].height = _NOTE_LINE * math.ceil(len(note) / sum(widths.values()))
        at += 1
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _excel_value(cell: Cell) -> tuple[float | str | None, str]:
    """The value, and the format that prints it as the other formats do."""
    marks = f" [{cell.marks}]" if cell.marks else ""
    if cell.is_number and cell.data.startswith("<"):  # A tiny p-value.
        return cell.value, f'"{cell.data}"'
    found = _PRINTED_NUMBER.fullmatch(cell.data) if cell.is_number or cell.is_ours else None
    if found is None:
        return _word_text(cell) + marks or None, "General"
    opening, whole, decimals, exponent, percent, closing = found.groups("")
    value = float(whole.replace(",", "") + decimals + exponent) / (100 if percent else 1)
    digits = "0" if exponent else "#,##0"
    digits += re.sub(r"\d", "0", decimals) + "E+00" * bool(exponent) + percent
    before, after = (f'"{text}"' if text else "" for text in (opening, closing + marks))
    return cell.value if cell.is_number else value, before + digits + after
