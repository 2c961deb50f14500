import csv
import io
import re

import pytest
from models import SAVINGS
from statsmodels.iolib.table import SimpleTable

from ivqrformula import IVQR, OptionError


@pytest.fixture(scope="module")
def table(example):
    return example.compare([0.25, 0.5])


def test_comparison_prints_stars_and_hides_controls(example):
    text = str(example.compare([0.5], controls=["exp"]).summary)
    assert "0.278***" in text
    assert "(0.038)" in text
    assert "0.183** " in text
    assert "\nexp " in text
    assert "\nblack " not in text
    assert "\nexp " not in str(example.compare([0.5], controls=False))


def test_names_stay_text(data):
    names = {"y": "=A1", "x": "<b>a&b</b>", "d": "50%_$x$", "z1": "@z", "z2": "[\\z]"}
    formula = "`=A1` ~ `<b>a&b</b>` + [`50%_$x$` ~ `@z` + `[\\z]`]"
    model = IVQR.from_formula(formula, data.rename(columns=names))
    fit = model.fit()
    for result in (fit, fit.first_stage, model.compare([0.5])):
        html, latex = result._repr_html_(), result.summary.as_latex()
        assert "&lt;b&gt;a&amp;b&lt;/b&gt;" in html
        assert "<b>" not in html
        assert "$x$" not in html
        assert r"50\%\_\$x\$" in latex
        assert r"\textless{}b\textgreater{}a\&b" in latex
        cells = [cell for row in csv.reader(io.StringIO(result.summary.as_csv())) for cell in row]
        assert "<b>a&b</b>" in cells
        assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert "'=A1" in fit.summary.as_csv()


def test_decimal_points_line_up_whatever_the_stars(table):
    lines = [
        line
        for line in table.summary.as_text(digits=3).splitlines()
        if re.search(r"\d\.\d{3}", line)
    ]
    places = {m.start() for line in lines for m in re.finditer(r"\.\d{3}(?!\d)", line)}
    assert len(lines) == 20
    assert len(places) == 3


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex"])
def test_every_form_takes_the_options(table, form):
    render = getattr(table.summary, form)
    text = render(
        digits=2, labels={"educ": "R&D"}, caption="Returns", label="tab:1", notes="Source: NLS"
    )
    assert "0.28" in text
    assert "0.278" not in text
    assert "educ" not in text
    assert "R&D" in text.replace("&amp;", "&").replace("\\&", "&")
    assert "Returns" in text
    assert "Source: NLS" in text
    assert "weights" not in text
    assert "*" not in render(stars=False)
    assert "0.001" in render(stars=[0.001])
    assert "**" not in render(stars=[0.001])
    assert "parentheses" in render()
    assert "parentheses" not in render(notes=False)
    with pytest.raises(OptionError, match="digits"):
        render(digit=3)


def test_dollars_have_commas_and_small_standard_errors_show(savings, card):
    dollars = IVQR.from_formula(SAVINGS, savings.assign(nettfa=1000 * savings.nettfa)).fit(0.9)
    assert f" {dollars.params.p401k:,.0f} " in str(dollars)
    assert "e+" not in str(dollars)
    fit = IVQR.from_formula("lwage ~ I(100 * exp**2) + [educ ~ nearc4]", card).fit()
    assert float(fit.summary.tables[1][2][2].data) == pytest.approx(
        fit.std_errors.iloc[1], rel=0.05
    )


def test_tiny_pvalues_are_not_zero(example):
    assert "<0.001" in str(example.fit())
    assert "$<$0.001" in example.fit().summary.as_latex()


def test_tau_is_a_letter_where_it_can_be_printed(table, monkeypatch):
    assert "τ = 0.25" in table.summary.as_html()
    assert r"$\tau = 0.25$" in table.summary.as_latex()
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: "cp1252")
    assert b"tau = 0.25" in str(table).encode("cp1252")


def test_footnotes_name_no_code(paper):
    fit = paper.fit(0.5)
    assert "weak_iv_conf_int()" in fit.notes[0]
    assert "Note: The objective has" in str(fit)
    assert "()" not in str(fit)


def test_the_contract_of_linearmodels_summary(example):
    fit = example.fit()
    summary = fit.summary
    assert [str(cell) for cell in summary.tables[1][1]][:2] == [
        "Intercept",
        f"{fit.params.Intercept:.2f}",
    ]
    assert len(summary.tables[1]) == len(list(summary.tables[1])) == 5
    summary.add_extra_txt(["Mine & only mine"])
    summary.tables.append(SimpleTable([["appended", 1]]))
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "only mine" in text
        assert "appended" in text
        assert "Instruments" not in text
    summary.extra_txt = None
    assert "mine" not in str(summary)


def test_a_first_stage_leads_with_the_number_to_report(example):
    fit = example.fit(0.25)
    leading = str(fit.first_stage).splitlines()[4]
    assert "First-stage F" in leading
    assert any(line.split() == leading.split() for line in str(fit).splitlines())
