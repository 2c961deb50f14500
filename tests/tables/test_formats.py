"""Each format, read back by a program that did not write it."""

import json
import re
import shutil
import subprocess
import sys
import unicodedata

import docx
import openpyxl
import pytest
from models import SAVINGS

from ivqrformula import IVQR, IVQRWarning, OptionError, table

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="No pdflatex.")
needs_pandoc = pytest.mark.skipif(not shutil.which("pandoc"), reason="No Pandoc.")
ODD = {"educ": "=1+1", "exp": r"50% of $x_1^2$ & \y #{~}", "black": "[a](b) *c* | <b> `d` @e"}
ACCENTED = "Age ≥ 65, Δ log wage, Śląsk, Hà Nội, Göteborg, Łódź, Niño"


@pytest.fixture(scope="module")
def process(example):
    return example.fit_process([0.1, 0.25, 0.5, 0.75, 0.9])


@pytest.fixture(scope="module")
def stacked(process):
    columns = {"2SLS": process.least_squares(), "-A1": [process[0.1], process[0.25]]}
    return table(panels={"+First": columns, "_Second_": columns}, labels=ODD, first_stage=True)


@pytest.fixture(scope="module")
def wide(process):
    return table({"2SLS": process.least_squares(), "All": process, "Again": process})


def printed_rows(summary):
    """The body as the text format prints it, without blanks."""
    rows = [[cell for cell in row if cell] for row in summary.tables[0].data[1:]]
    return list(filter(None, rows))


def test_word_holds_the_cells_and_the_warnings(stacked, tmp_path):
    stacked.save(tmp_path / "a.docx", caption="R&D\x07")
    document = docx.Document(tmp_path / "a.docx")
    (found,) = document.tables
    rows = [[cell.text for cell in row.cells] for row in found.rows]
    assert rows[:2] == [["", "", "-A1", "-A1"], ["", "2SLS", "τ = 0.1", "τ = 0.25"]]
    for row, expected in zip(rows[2:], printed_rows(stacked), strict=True):
        cells = [cell.replace("−", "-") for cell in row if cell]
        assert cells == (expected * 4 if len(expected) == 1 else expected)
    assert document.paragraphs[0].text == "R&D "
    assert document.paragraphs[-1].text.endswith("[a] The instruments are weak at this quantile.")


def test_word_continues_a_wide_table(wide, tmp_path):
    for max_columns, counts in ((None, [7, 6]), (11, [12]), (3, [4, 4, 4, 3])):
        wide.save(tmp_path / "a.docx", max_columns=max_columns)
        found = [len(each.columns) for each in docx.Document(tmp_path / "a.docx").tables]
        assert sorted(found, reverse=True) == counts


def test_excel_holds_numbers_as_numbers_and_names_as_text(stacked, process, tmp_path):
    stacked.save(tmp_path / "a.xlsx", notes="=NOW()")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"n", "s"}
    rows = {row[0].value: row for row in sheet}
    assert {*ODD.values(), "=NOW()", "+First"} <= set(rows)
    estimate = rows["=1+1"][3]
    error = sheet.cell(estimate.row + 1, estimate.column)
    assert [estimate.value, error.value] == pytest.approx(
        [process.params.educ[0.25], process.std_errors.educ[0.25]], rel=1e-14
    )
    assert [estimate.number_format, error.number_format] == ['#,##0.000"***"', '"("#,##0.000")"']
    assert rows["Observations"][1].value == 3010
    assert rows["First-stage F"][3].value == pytest.approx(process.first_stage_f[0.25], abs=0.05)


@pytest.mark.parametrize(("suffix", "package"), [("docx", "python-docx"), ("xlsx", "openpyxl")])
def test_a_missing_package_is_named(stacked, tmp_path, monkeypatch, suffix, package):
    monkeypatch.setitem(sys.modules, package.removeprefix("python-"), None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        stacked.save(tmp_path / f"a.{suffix}")
    assert not list(tmp_path.iterdir())


def test_text_files_hold_what_the_methods_return(stacked, tmp_path):
    methods = {"tex": "latex", "md": "markdown", "html": "html", "csv": "csv", "TXT": "text"}
    for suffix, name in methods.items():
        stacked.save(tmp_path / f"a.{suffix}", digits=1, caption="Größe")
        expected = getattr(stacked, f"as_{name}")(digits=1, caption="Größe")
        assert expected in (tmp_path / f"a.{suffix}").read_text("utf-8-sig")
    with pytest.raises(OptionError, match=r"\.docx"):
        stacked.save(tmp_path / "a.doc")
    with pytest.raises(OptionError, match="Did you mean 'caption'"):
        stacked.save(tmp_path / "a.docx", captions="A")


def read_by_pandoc(text, kind):
    """The text of each table row's cells and of each paragraph, with no formatting of the words."""
    command = ["pandoc", "-f", kind, "-t", "json"]
    done = subprocess.run(command, input=text.encode(), capture_output=True, check=True)

    def words(node):
        if isinstance(node, list):
            return "".join(map(words, node))
        if not isinstance(node, dict):
            return ""
        if node["t"] in ("Str", "Math"):
            return node["c"] if node["t"] == "Str" else node["c"][1]
        return " " if node["t"] in ("Space", "SoftBreak") else words(node.get("c"))

    def blocks(nodes):
        for node in nodes:
            yield from blocks(node["c"][1]) if node["t"] == "Div" else [node]

    found = list(blocks(json.loads(done.stdout)["blocks"]))
    bodies = [body[3] for each in found if each["t"] == "Table" for body in each["c"][4]]
    rows = [list(filter(None, map(words, row[1]))) for body in bodies for row in body]
    return rows, [words(each) for each in found if each["t"] == "Para"]


@needs_pandoc
@pytest.mark.parametrize("kind", ["gfm", "markdown"])
def test_markdown_keeps_names_and_stars_as_text(stacked, process, kind):
    assert read_by_pandoc(stacked.as_markdown(), kind)[0] == printed_rows(stacked)
    notes = ["1. One", "- Two", "# Three", "Table: four", "> a -- b", "(a) Five", "<!-- Six"]
    assert read_by_pandoc(process[0.25].summary.as_markdown(notes=notes), kind)[1][2:] == notes


@needs_pandoc
@pytest.mark.parametrize("caption", [None, "Returns"])
def test_pandoc_reads_the_latex(process, caption):
    summary = table(process[0.1], labels={"exp": "Śląsk, Hà Nội, Göteborg & 5%"})
    rows, paragraphs = read_by_pandoc(summary.as_latex(caption=caption), "latex")
    assert rows[-len(printed_rows(summary)) :] == printed_rows(summary)
    assert paragraphs[-1].endswith("The instruments are weak at this quantile.")


def compiled(folder, parts, preamble=r"\documentclass{article}"):
    """The log of pdflatex."""
    body = "\n\n\\clearpage\n".join(parts)
    assert body.isascii()
    (folder / "a.tex").write_text(f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-600:]
    return (folder / "a.log").read_text("latin-1")


@needs_latex
@pytest.mark.parametrize("packages", [r"\usepackage{booktabs}\usepackage[T1]{fontenc}", ""])
def test_ordinary_labels_compile(stacked, process, tmp_path, packages):
    spans = [(0xC0, 0x126), (0x139, 0x13F), (0x141, 0x149), (0x14C, 0x166), (0x168, 0x17F)]
    spans += [(0x218, 0x21C), (0x391, 0x3A2), (0x3A3, 0x3CF), (0x1EA0, 0x1EFA)]
    letters = " ".join(chr(code) for span in spans for code in range(*span))
    signs = "✓ ≥ ≤ ≠ ± × − – — € £ ° ² ½ β̂ x̄ “a” → " + unicodedata.normalize("NFD", ACCENTED)
    parts = [
        stacked.as_latex(caption=f"100% & {ACCENTED}", label="tab:a_b", notes=[letters, signs])
    ]
    fit = process[0.25]
    parts += [each.summary.as_latex(stars=True) for each in (fit, fit.first_stage, process)]
    assert "Missing character" not in compiled(
        tmp_path, parts, rf"\documentclass{{article}}{packages}"
    )


@needs_latex
@pytest.mark.parametrize("points", [10, 11, 12])
def test_wide_and_long_tables_fit_the_page_in_readable_type(wide, paper, savings, tmp_path, points):
    dollars = IVQR.from_formula(SAVINGS, savings.iloc[::3].eval("nettfa = 1000 * nettfa"))
    six_columns = dollars.compare([0.1, 0.25, 0.5, 0.75, 0.9], method="smoothed").summary
    long = paper.compare([0.25], method="smoothed").summary
    parts = [each.as_latex(caption="A") for each in (six_columns, wide, long)]
    assert [each.count(r"\begin{tabular}") for each in parts] == [1, 2, 2]
    parts.append(long.as_latex(labels={"educ": "Completed years of schooling, " * 4}))
    names = [f"A column with a name that runs on and on, as some do, number {n}" for n in (1, 2)]
    parts.append(table(dict.fromkeys(names, paper.fit(0.25, method="smoothed"))).as_latex())
    assert parts[-1].count(r"\begin{tabular}") == 1
    log = compiled(tmp_path, parts, rf"\documentclass[{points}pt]{{article}}")
    assert not re.search("Overfull|too large", log)
    assert not re.search("tiny|scriptsize", "".join(parts))


def test_the_parts_of_a_table_hold_each_estimate_once(wide, paper):
    def numbers(text):
        return sorted(re.findall(r"(?<![=<]) [($-]*\d[\d,]*\.\d+", text))

    whole = wide.as_latex(max_columns=11, notes=False)
    assert whole.count(r"\begin{tabular}") == 1
    assert numbers(wide.as_latex(max_columns=2, notes=False)) == numbers(whole)
    long = paper.compare([0.25], method="smoothed").summary
    assert long.as_latex().count("\nreg669 &") == 2
    assert long.as_latex().count("\n & (") == sum(row[0] == "" for row in long.tables[0].data) - 2


def test_likely_slips_get_a_warning(process, tmp_path):
    with pytest.warns(IVQRWarning, match="XeLaTeX"):
        assert "教育" in process.summary.as_latex(labels={"educ": "教育"})
    with pytest.warns(IVQRWarning, match=r"summary\.save"):
        process[0.25].save(tmp_path / "a.tex")
