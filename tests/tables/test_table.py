import csv
import io
import re

import pandas as pd
import pytest
import statsmodels.api as sm
from models import SAVINGS, SIMPLE, simulate_panel

from ivqrformula import IVQR, DataWarning, OptionError, table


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
    assert "τ = 0.1[b]" in str(summary)
    assert "0.25[" not in str(summary)
    assert "<sup>b</sup>" in summary.as_html()
    assert r"\textsuperscript{b}" in summary.as_latex()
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


def fit_of(formula, data, **options):
    return IVQR.from_formula(formula, data, **options).fit(method="smoothed")


@pytest.fixture(scope="module")
def panel():
    return simulate_panel(20, 42).eval("k = year % 2").eval("d2 = 2 * d").eval("w = exp(z2 / 9)")


def test_terms_are_matched_by_meaning(panel):
    first = fit_of("y ~ x * a + np.log(w) + [d ~ z1] | k^firm", panel)
    second = fit_of("y ~ a * x + log( w ) + [d ~ z1] | firm^k", panel)
    found = rows(table([first, second], labels={"a:x": "Both"}))
    assert list(found)[1:6] == ["d", "x", "a", "np.log(w)", "Both"]
    assert all(len(set(cells)) == 1 and cells[0] for cells in list(found.values())[1:6])
    assert [cells for name, cells in found.items() if name.endswith("effects")] == [["Yes", "Yes"]]
    assert all(rows(table([first, second], keep="a:x"))["x:a"])


def test_a_contrast_is_not_a_cell_mean(panel):
    fits = [fit_of(f"y ~ {start} + C(k) + [d ~ z1]", panel) for start in "10"]
    summary = table(fits, labels={"k": "Wave"}, keep=[*fits[0].params.index[1:], r"\[1"])
    assert str(summary).count("Wave = 1") == 2


def test_one_label_gives_one_row_unless_a_model_has_both_variables(panel):
    fits = [fit_of(f"y ~ x + a + [{name} ~ z1]", panel) for name in ("d", "d2")]
    labels = {"d": "Dose", "d2": "Dose", "x": "Same", "a": "Same"}
    text = table(fits, first_stage=True).as_text(labels=labels)
    assert (
        rows(table(fits, labels=labels, keep="d"))["Dose"]
        == rows(table(fits, labels=labels))["Dose"]
    )
    assert (text.count("First stage: Dose"), text.count("\nDose"), text.count("\nSame")) == (
        1,
        1,
        4,
    )
    shown = [float(cell.rstrip("*")) for cell in rows(table(fits, labels=labels))["Dose"]]
    assert shown == pytest.approx([fits[0].params.d, fits[1].params.d2], abs=6e-4)


def test_rows_say_how_columns_differ(panel):
    model = IVQR.from_formula(f"{SIMPLE} | firm", panel)
    corrected = model.fit(bias_correction="split-panel", periods="year")
    weighted = fit_of(f"{SIMPLE} | firm", panel, weights="w")
    found = rows(table([corrected.least_squares(), corrected, weighted]))
    assert found["Estimator"] == ["2SLS", "IVQR", "Smoothed IVQR"]
    assert found["Bias correction"] == ["", "Split-panel", "None"]
    assert found["Sampling weights"] == ["No", "No", "Yes"]
    others = fit_of(f"{SIMPLE} | firm", panel.eval("v = 1 / w"), weights="v")
    assert rows(table([weighted, others]))["Sampling weights"] == ["w", "v"]
    alike = table([weighted, weighted.least_squares()])
    assert not {"Estimator", "Bias correction", "Sampling weights"} & set(rows(alike))
    assert "Estimates use sampling weights." in alike.notes


def test_a_comparison_is_columns_of_a_table(example):
    comparison = example.compare([0.25, 0.5], controls=False)
    assert str(table(comparison, first_stage=True)) == str(comparison)


@pytest.fixture(scope="module")
def subsamples(example, card):
    gaps = card.assign(exp=card.exp.mask(card.index == card.index[card.south == 0][0]))
    north = IVQR.from_formula(example.formula, gaps.query("south == 0"))
    return {"All": example.fit_process([0.1, 0.25]), "North": north.fit_process([0.1, 0.25])}


def test_each_panel_holds_its_own_table(subsamples):
    panels = {name: [fits.least_squares(), fits] for name, fits in subsamples.items()}
    summary = table(panels=panels, keep="educ", first_stage=True)
    lines = summary.tables[0].data
    for title, start in zip(panels, (lines.index(["All"]), lines.index(["North"])), strict=True):
        alone = table(panels[title], keep="educ", first_stage=True).tables[0]
        own = [row for row in alone.data[1:] if row != [""] and row[0] != "Controls"]
        assert lines[start + 1 : start + 1 + len(own)] == own
        name, *marks = lines[start + 1 + len(own)]
        assert name == "Warnings"
        assert [len(each[1:-1]) for each in marks] == [len(cell.marks) for cell in alone[0][1:]]
    assert [row[0] for row in lines].count("Controls") == 1
    assert "[a] The instruments are weak" in " ".join(summary.as_text(notes="").split())
    assert "Warnings" not in summary.as_text(notes=False)


def test_panels_may_differ_in_estimator_but_not_in_quantiles(subsamples, card):
    plain = IVQR.from_formula("lwage ~ exp + black + educ", card).fit_process([0.1, 0.25])
    panels = {"IV": subsamples["All"], "Exogenous": plain}
    lines = table(panels={key: [each.least_squares(), each] for key, each in panels.items()})
    lines = lines.tables[0].data
    assert lines[0] == ["", "Least squares", "tau = 0.1", "tau = 0.25"]
    assert ["Estimator", "OLS", "QR", "QR"] in lines
    with pytest.raises(OptionError, match=r"same quantiles.*'B' has tau = 0.25; tau = 0.1"):
        table(panels={"A": plain, "B": [plain[0.25], plain[0.1]]})
    with pytest.raises(OptionError, match="panels alone"):
        table(plain, panels=panels)


def test_rows_of_the_users_own(subsamples):
    own = {"Mean": [6.2618, None], "Firms": 1200, "Trend": [True, "=A1"]}
    found = rows(table(subsamples["All"], rows=own))
    assert [found[key] for key in own] == [["6.26", ""], ["1,200"] * 2, ["Yes", "'=A1"]]
    lines = table(panels=subsamples, rows={"Mean": {"North": [1, 2]}}).tables[0].data
    assert [row for row in lines[lines.index(["North"]) :] if "Mean" in row] == [["Mean", "1", "2"]]
    assert sum("Mean" in row for row in lines) == 1
    for bad, words in (([1, 2, 3], "has 2 columns"), ({"South": 1}, "'All', 'North'")):
        with pytest.raises(OptionError, match=words):
            table(panels=subsamples, rows={"Mean": bad})


def test_a_remark_names_its_columns_briefly(subsamples):
    everyone, north = subsamples.values()
    for summary, where in [
        (table(subsamples), "North"),
        (table(panels=subsamples), "North"),
        (table([everyone, north]), "columns 3 and 4"),
        (table({"A": [everyone[0.1], north[0.25]], "B": north}), "A (tau = 0.25) and B"),
        (table(panels=dict.fromkeys("AB", (everyone[0.1], north[0.25]))), "tau = 0.25"),
    ]:
        assert summary.notes[-1].startswith(f"For {where}: Dropped 1 of 1,795 observations")


def test_a_precise_column_keeps_its_digits_beside_noisy_ones(panel):
    model = IVQR.from_formula("y ~ x + [d ~ b]", panel.eval("y = y / 3"))
    ols = model.fit().least_squares(instrumented=False)
    noisy = IVQR.from_formula("y ~ x + [d ~ a]", panel.eval("y = 500 * y")).fit().least_squares()
    error = table([ols, noisy, noisy], keep="d").tables[0].data[2][1]
    assert float(error.strip("()")) == pytest.approx(ols.std_errors.d, rel=0.05)


def test_least_squares_columns_have_warnings(panel):
    model = IVQR.from_formula("y ~ x + [d ~ a]", panel)
    with pytest.warns(DataWarning, match="7 clusters"):
        fit = model.fit(cov_type="clustered", clusters=panel.firm % 7)
    theirs = model.to_2sls().fit(cov_type="clustered", clusters=panel.firm % 7)
    for mean in (fit.least_squares(), theirs):
        text = " ".join(str(table(mean, first_stage=True)).split())
        assert "2SLS[ab]" in text
        assert "[b] The instruments are weak in the least-squares" in text
    assert "Warning: There are few clusters" in str(fit.least_squares().lincom("d"))


def test_rows_tell_the_truth_about_other_packages_models(panel):
    fit = fit_of("y ~ [d ~ z1] | k", panel)
    plain = sm.OLS(panel.y, sm.add_constant(panel.d)).fit()
    found = rows(table([plain, fit_of("y ~ [d ~ z1]", panel)]))
    assert all(found["Intercept"]) and not {"const", "Controls"} & set(found)
    slope = fit_of("y ~ 0 + const + [d ~ z1]", panel.assign(const=panel.x))
    assert rows(table([slope, fit_of(SIMPLE, panel)]))["const"][1] == ""
    dummies = sm.formula.ols("y ~ d + C(k)", panel).fit()
    assert rows(table([dummies, fit], keep="d"))["k effects"] == ["Yes", "Yes"]


def test_a_table_says_when_base_categories_or_regressors_differ(panel):
    data = panel.eval("q = year % 3")
    fits = [fit_of("y ~ C(q) + [d ~ z1]", each) for each in (data, data.query("q > 0"))]
    assert "base categories may differ" in table(fits).notes[-1]
    assert "base categories" not in table(fits, keep="d").notes[-1]
    found = rows(table([fits[0], fit_of("y ~ d + [x ~ z2]", data)], keep="d"))
    assert [bool(cell) for cell in found["Weak-IV 95% CI for x, lower"]] == [False, True]


def test_own_rows_and_notes_stay_as_written(subsamples):
    own = {"educ": pd.Series({"North": "educ", "All": "tau = 1"}), "F": {0.25: 2}}
    summary = table(subsamples, rows=own, labels={"educ": "Schooling"})
    assert rows(summary)["educ"] == ["tau = 1"] * 2 + ["educ"] * 2
    assert rows(summary)["F"] == ["", "2"] * 2
    assert "My tau = 3." in summary.as_html(notes="My tau = 3.")
    assert "``a'' -{}-b" in summary.as_latex(notes='"a" --b')
    with pytest.raises(OptionError, match="neither the columns' names"):
        table(subsamples, rows={"m": pd.Series({"South": 1.0})})
