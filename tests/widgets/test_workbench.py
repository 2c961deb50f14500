"""Pins, the controls for options, labels, and the code that gives the view."""

import re

import numpy as np
import pandas as pd
import pytest
from models import EXAMPLE, SIMPLE, TWO, simulate
from widgets.driving import change, control, exported, marks, text

from ivqrformula import IVQR, OptionError, explore

TAUS = [0.25, 0.5]
SHORTER = "lwage ~ exp + [educ ~ nearc4]"


@pytest.fixture
def opened():
    widgets = []

    def opener(*arguments, **keywords):
        widgets.append(explore(*arguments, **{"taus": TAUS} | keywords))
        widgets[-1].wait()
        return widgets[-1]

    yield opener
    for each in widgets:
        each.close()


@pytest.fixture(scope="module")
def firms():
    data = simulate(600, clusters=25)
    return data.assign(w=1 + data.g % 3, year=np.arange(600) // 25)


def test_a_pin_keeps_its_curves_and_follows_the_slider(opened, card, example, tmp_path):
    ui = opened(EXAMPLE, card)
    before = marks(ui, "effect").query("on_curve").value.tolist()
    ui.pin("<Both>")
    ui.formula = SHORTER
    change(ui, "Quantile τ", 0.31)
    assert (ui.formula, ui.results.model.formula, ui.pins) == (SHORTER, SHORTER, ["<Both>"])
    assert marks(ui, "pinned effect").query("on_curve").value.tolist() == before
    assert set(marks(ui, "pinned first").series) == {"<Both>: nearc2", "<Both>: nearc4"}
    fit = example.fit(0.31)
    for words in (text(ui), exported(ui, tmp_path)):
        assert f"{fit.params.educ:.3f} ({fit.std_errors.educ:.3f})" in words
        assert f"conditional effects in {EXAMPLE}" in words
    assert "<Both>" not in text(ui)
    change(ui, "Quantile τ", 0.5)
    assert "&lt;Both&gt;: The instruments are weak" in text(ui)
    control(ui, "Unpin <Both>").click()
    assert (ui.pins, len(marks(ui, "pinned effect"))) == ([], 0)


def test_up_to_three_pins_keep_their_colours(opened, data):
    ui = opened(SIMPLE, data)
    for name in ("A", None, "C", "C"):
        ui.pin(name)
    assert ui.pins == ["A", "Pin 1", "C"]
    with pytest.raises(OptionError, match="Unpin one of A, Pin 1, C"):
        ui.pin("D")
    control(ui, "Pin").click()
    assert "Unpin one of" in ui._message.value
    colour = control(ui, "Unpin C").layout.border_left
    ui.unpin("A")
    assert (control(ui, "Unpin C").layout.border_left, ui._message.value) == (colour, "")
    with pytest.raises(OptionError, match="Nothing is pinned as 'A'"):
        ui.unpin("A")
    ui.unpin()
    assert ui.pins == []


def test_a_pinned_joint_test_puts_all_curves_on_its_scale(opened, data):
    ui = opened("y ~ x + [d ~ C(q)]", data.assign(q=np.digitize(data.z1, [-1, 0, 1])), tau=0.5)
    ui.pin()
    change(ui, "Formula", "y ~ x + [d ~ z1]")
    assert marks(ui).value.iloc[-1] == pytest.approx(ui.results.first_stage.f_statistic)


def test_controls_choose_the_standard_errors_and_the_kind_of_effect(opened, firms):
    ui = opened(SIMPLE, firms, tau=0.5, cov_type="hac", periods="year", lags=1)
    model = IVQR.from_formula(SIMPLE, firms)
    change(ui, "Standard errors", "clustered")
    assert "choose the column" in ui._message.value
    change(ui, "Clusters", "g")
    assert ui.results.cov.equals(model.fit(cov_type="clustered", clusters="g").cov)
    change(ui, "Standard errors", "robust")
    assert (control(ui, "Clusters").value, ui._message.value) == (None, "")
    assert ui.results.cov.equals(model.fit().cov)
    change(ui, "Clusters", "g")
    change(ui, "Effects", True)
    expected = IVQR.from_formula(SIMPLE, firms, unconditional=True)
    assert ui.results.cov.equals(expected.fit(cov_type="clustered", clusters="g").cov)
    assert "Unconditional effect of d" in text(ui)


CASES = {
    "defaults": (SIMPLE, {}, {}),
    "widened": (SIMPLE, {"weights": "w"}, {"Window": 0.2, "Clusters": "g", "Significance": 0.1}),
    "kernel": (TWO, {"method": "smoothed"}, {"Weights": "kernel", "Endogenous": "d:x"}),
    "sparsity": (SIMPLE, {"grid": np.linspace(0, 2, 9)}, {"Weights": "sparsity"}),
    "two-way": (SIMPLE, {"cov_type": "clustered", "clusters": ["g", "year"]}, {"Effects": True}),
    "bootstrap": (SIMPLE, {"reps": 9}, {"Standard errors": "bootstrap", "Band": "uniform"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_code_gives_what_is_on_the_screen(opened, firms, case):
    formula, keywords, settings = CASES[case]
    ui = opened(formula, firms, **keywords)
    for description, value in (*settings.items(), ("Quantile τ", 0.31)):
        change(ui, description, value)
    names = {"data": firms}
    exec(ui.code, names)
    endog, level = settings.get("Endogenous", "d"), 1 - settings.get("Significance", 0.05)
    assert names["res"].cov.equals(ui.results.cov)
    effect, first = marks(ui, "effect").query("on_curve"), marks(ui).query("term == 'z1'")
    np.testing.assert_allclose(
        names["proc"].lincom(endog, level, uniform="Band" in settings)[["lower", "upper"]],
        effect[["lower", "upper"]],
    )
    assert names["first_stage"].params[endog].z1 == first.query("tau == 0.31").value.item()
    for tau, stage in names.get("stages", {}).items():
        assert stage.conf_int(level).lower.z1 == pytest.approx(first.set_index("tau").lower[tau])
    assert ("stages" in names) == (case == "widened")


def test_names_and_labels_stay_text_in_the_code(opened, firms):
    odd = "g\"); raise SystemExit('\\n\n#</pre>"
    data = firms.rename(columns={"g": odd, "z1": 'z"\\1'})
    model = IVQR.from_formula('y ~ x + [d ~ `z"\\1`]', data, weights="w", censored=(-9, None))
    ui = opened(model, labels={"d": odd}, cov_type="clustered", clusters=data[odd])
    names = {"data": data}
    exec(ui.code, names)
    assert names["res"].cov.equals(ui.results.cov)
    assert names["labels"] == {"d": odd}
    assert text(ui).count("</pre>") == 1


def test_the_code_names_what_it_cannot_write(opened, firms):
    weights, context = pd.Series(firms.w.to_numpy()[::-1], name="w"), {"half": lambda x: x / 2}
    ui = opened("y ~ half(x) + [d ~ z1]", firms, weights=weights, context=context)
    assert "First define these as you did for the explorer: weights, half." in ui.code
    names = {"data": firms, "weights": weights, **context}
    exec(ui.code, names)
    assert names["res"].params.equals(ui.results.params)


def test_labels_reach_every_part(opened, paper, tmp_path):
    labels = {"educ": "Schooling", "nearc2": "Two-year", "nearc4": "Four-year", "exper": "Years"}
    ui = opened(paper, taus=[0.5], labels=labels)
    ui.pin()
    ui.wait()
    shown = ui._headline.value + ui._details.value + ui._chart.description
    for words in (shown, exported(ui, tmp_path)):
        words = " ".join(words.split()).replace(paper.formula, "")
        assert "second local minimum at Schooling =" in words
        assert not re.search(r"educ|nearc|exper\b", words)
    assert ui.results.notes == paper.fit(0.5).notes


def test_a_pin_follows_the_regressor_and_names_other_variables(opened, firms):
    ui = opened(TWO, firms, tau=0.5, method="smoothed")
    ui.pin("d")
    change(ui, "Endogenous", "d:x")
    assert marks(ui, "pinned first").value.tolist() == marks(ui).value.tolist()
    change(ui, "Formula", "I(2 * y) ~ d + [x ~ z1:x]")
    assert "Effect of d on y" in text(ui)
    assert "First stage of d: z1" in text(ui)
    assert set(marks(ui, "pinned effect").series) == {"d: d on y"}
    ui.formula = "y ~ typo + [d ~ z1]"
    with pytest.raises(OptionError, match=r"cannot be pinned.*typo"):
        ui.pin("Typo")


def test_a_wider_window_does_not_clear_the_effects_warning(opened, example):
    ui = opened(example, tau=0.5)
    change(ui, "Window", 1e4)
    assert "Warning: With the default first-stage weights, the instruments are weak" in text(ui)


def test_hac_takes_its_periods_from_a_control(opened, firms):
    ui = opened(SIMPLE, firms, tau=0.5)
    change(ui, "Standard errors", "kernel")
    change(ui, "Periods", "year")
    expected = IVQR.from_formula(SIMPLE, firms).fit(cov_type="kernel", periods="year")
    assert ui.results.cov.equals(expected.cov)
