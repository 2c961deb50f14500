import csv
import io
import re
import shutil
import subprocess

import pytest
from models import SAVINGS, SIMPLE, simulate_panel

from ivqrformula import IVQR, OptionError, table


def rows(summary):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv())) if row and row[0]}


@pytest.fixture(scope="module")
def fits(example, card):
    short = IVQR.from_formula("lwage ~ [educ ~ nearc4]", card[card.black == 0])
    mean = example.to_2sls().fit(cov_type="clustered", clusters=card.age, debiased=True)
    return {"2SLS": mean, "All": example.fit_process([0.1, 0.25]), "White": short.fit(0.5)}


def test_each_column_holds_its_own_fit(fits):
    found, (low, quartile) = rows(table(fits)), fits["All"]
    every = [fits["2SLS"], low, quartile, fits["White"]]
    assert [cell.rstrip("*") for cell in found["educ"]] == [
        f"{fit.params.educ:.3f}" for fit in every
    ]
    assert found["exp"][3] == ""
    assert found["Controls"] == ["Yes", "Yes", "Yes", "No"]
    assert found["Observations"] == ["3,010"] * 3 + ["2,307"]
    assert found["Clusters"] == ["11", "", "", ""]
    assert found["First-stage F"][2] == f"{quartile.first_stage.f_statistic:.1f}"
    assert found["Weak-IV 95% CI, upper"][2] == f"{fits['All'].robust_band().upper[0.25]:.3f}"
    assert "clustered for 2SLS" in " ".join(str(table(fits)).split())


def test_two_stage_strength_is_linearmodels(example):
    ours = rows(example.compare([0.5]).summary)["First-stage F"][0]
    assert ours == rows(table([example.to_2sls().fit()]))["First-stage F"][0]


def test_a_fit_with_a_warning_has_a_footnote_in_every_format(fits):
    summary, words = table(fits), "The instruments are weak at this quantile."
    assert "τ = 0.1[a]" in str(summary)
    assert "0.25[" not in str(summary)
    assert "<sup>a</sup>" in summary.as_html()
    assert r"\textsuperscript{a}" in summary.as_latex()
    for text in (summary.as_csv(), summary.as_html(notes="Mine."), summary.as_latex(notes="Mine.")):
        assert words in text
    assert "[a]" not in summary.as_text(notes=False)
    assert summary.as_html().count("<p ") == 1


def test_keep_drop_and_labels(fits):
    def terms(**options):
        found = list(rows(table(fits, **options)))
        return found[1 : found.index("Weak-IV 95% CI, lower")]

    assert terms() == ["educ", "exp", "black", "Intercept"]
    assert terms(keep=["black", "^e"], drop="exp", labels={"educ": "School"}) == ["black", "School"]
    assert terms(keep="educ", first_stage=True)[:3] == ["First stage: educ", "nearc2", "nearc4"]
    with pytest.raises(OptionError, match="Did you mean 'educ'"):
        table(fits, keep="eudc")
    with pytest.raises(OptionError, match=r"Call its fit\(\) first"):
        table([fits["White"].model])


def test_absorbed_effects_get_a_row_each():
    data = simulate_panel()
    formulas = [SIMPLE, f"{SIMPLE} | firm", f"{SIMPLE} | firm + year"]
    found = rows(table([IVQR.from_formula(each, data).fit(method="smoothed") for each in formulas]))
    assert found["firm effects"] == ["No", "Yes", "Yes"]
    assert found["year effects"] == [
        "No",
        "No",
        "Yes",
    ]


def test_names_over_columns_stay_text(fits):
    summary = table({"<b>=50%</b>": fits["White"], "=A1": fits["All"]})
    assert "<b>" not in summary.as_html()
    assert r"50\%" in summary.as_latex()
    assert "'=A1,'=A1" in summary.as_csv()
    assert 'colspan="2"' in summary.as_html()


@pytest.fixture(scope="module")
def dollars(savings):
    model = IVQR.from_formula(
        SAVINGS, savings.eval("nettfa = 1000 * nettfa").eval("inc = 1000 * inc")
    )
    return model.compare([0.1, 0.25, 0.5, 0.75, 0.9]).summary


def test_numbers_of_any_size_end_under_their_header(dollars):
    lines = dollars.as_text().splitlines()
    ends = [match.end() for match in re.finditer(r"2SLS|= 0\.\d+", lines[2])]
    for name in ("e401k", "p401k", "inc"):
        line = next(line for line in lines if line.startswith(name))
        assert [match.end() for match in re.finditer(r"(?<= )-?\d[\d,.e-]*", line)] == ends


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="No pdflatex: the LaTeX was not compiled.")
def test_six_columns_fit_the_page(dollars, fits, tmp_path):
    body = "\n\n".join([dollars.as_latex(), table(fits).as_latex(caption="Returns")])
    page = r"\documentclass[11pt]{article}\usepackage[margin=1in]{geometry}"
    (tmp_path / "a.tex").write_text(rf"{page}\begin{{document}}{body}\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0
    assert b"Overfull" not in done.stdout
    assert b"too large" not in done.stdout
