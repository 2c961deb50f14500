import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE

from ivqrformula import IVQR, DataError, FormulaError, IVQRError, OptionError


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ exp + [d ~ z1]", "no column 'exp'. Did you mean 'exper'"),
        ("y ~ I(exp**2) + [d ~ z1]", "Did you mean 'exper'"),
        ("y ~ X + [d ~ z1]", "Did you mean 'x'"),
        ("y ~ np.log(Exper) + [d ~ z1]", "Did you mean 'exper'"),
        ("y ~ factor(g) + [d ~ z1]", "Unknown function 'factor'"),
        ("y ~ x + (d = z1 z2)", "y ~ x + [d ~ z1 + z2]"),
        ("y ~ x + [d = z1 + z2]", "y ~ x + [d ~ z1 + z2]"),
        ("ivqregress iqr y x i.g (d = z1 z2), quantile(50)", "y ~ x + C(g) + [d ~ z1 + z2]"),
        ("y ~ d | z1", "y ~ [d ~ z1]"),
        ("y ~ x + d | x + z1 + z2", "y ~ x + [d ~ z1 + z2]"),
        ("y ~ x | d | z1", "y ~ x + [d ~ z1] if it was written for ivreg"),
        ("y ~ d | z1 | x", "y ~ x + [d ~ z1] if it was written for the IVQR package"),
        ("y ~ d | z1 | 1", "is: y ~ [d ~ z1] if it was written for the IVQR package."),
        ("y ~ x | g | d ~ z1", "y ~ x + [d ~ z1] | g"),
        ("y ~ x + [d ~ z1", "add the closing ']'"),
        ("y ~ x + d ~ z1]", "has no opening bracket"),
        ("y ~ `x + [d ~ z1]", "Unbalanced quote"),
        ("y ~ x + (d ~ z1)", "square brackets"),
        ("y ~ x[d ~ z1]", "A + is missing"),
        ("y ~ x [d ~ z1]", "Join terms with +"),
        ("y ~ x + [d ~ ]", "right side of the bracket block is empty"),
        ("y ~ x + [ ~ z1]", "left side of the bracket block is empty"),
        (" ~ x + [d ~ z1]", "left side of ~ is empty"),
        ("y ~ ", "right side of ~ is empty"),
        ("x + [d ~ z1]", "needs one ~"),
        ("y + x ~ [d ~ z1]", "one outcome"),
        ("y ~ x + + [d ~ z1] +", "Cannot read"),
        ("y ~ x + [d ~ .]", "remaining controls"),
        ("y - x ~ [d ~ z1]", "I(y - x) ~"),
        ("y - lag(y) ~ [d ~ z1]", "I(y - lag(y)) ~"),
        ("y^2 ~ [d ~ z1]", "I(y**2) ~"),
        ("y ~ I(x^2) + [d ~ z1]", "Write I(x**2)"),
        ("y ~ log(1 + g^2) + [d ~ z1]", "g**2"),
        (
            "y ~ x | g | (d ~ z1) | one",
            "y ~ x + [d ~ z1] | g, fitted with cov_type='clustered', clusters='one'",
        ),
        ("y ~ x * d | x * z1", "y ~ x + [d + x:d ~ z1 + x:z1]"),
        ("y ~ x + d - 1 | x + z1 - 1", "y ~ 0 + x + [d ~ z1]"),
        ("y ~ x + d | . - d + z1", "Here they go in a bracket block"),
        ("y ~ x | g[x] | d ~ z1", "Here they go in a bracket block"),
        ("ivreg2 y x1-x5 (d = z1)", "Here they go in a bracket block"),
        ("ivreg2 y x (d = z1) [aw=g]", "Here they go in a bracket block"),
        ("ivreg2 y g#c.x (d = z1), noconstant", "y ~ 0 + C(g):x + [d ~ z1]"),
        ("y ~ [d ~ z1] + [x ~ z2]", "[d + x ~ z1 + z2]"),
        ("y ~ x:[d ~ z1]", "go inside the block"),
        ("y ~ y + [d ~ z1]", "also on the right"),
        ("y ~ x + [d ~ I(y > 0)]", "also on the right"),
        ("y ~ d + [d ~ z1]", "both exogenous and endogenous"),
        ("y ~ d:x + [d ~ z1]", "[d + d:x ~ ...]"),
        ("y ~ I(d**2) + [d ~ z1]", "endogenous too"),
        ("y ~ [d + x ~ z1]", "fewer usable instruments (1)"),
        ("y ~ x + [d ~ x]", "fewer usable instruments (0)"),
        ("y ~ x + [d ~ I(2 * x)]", "after dropping the collinear I(2 * x)"),
        ("y ~ x + [d ~ z1 + one]", "instrument 'one' is constant"),
        ("y ~ x + [d ~ z1 + C(one)]", "'C(one)' is constant"),
        ("one ~ x + [d ~ z1]", "outcome 'one' is constant"),
        ("y ~ x + [exper ~ z1]", "'exper' is constant or collinear"),
        ("exper ~ x + [d ~ z1]", "outcome 'exper' is constant or collinear"),
        ("C(g) ~ x + [d ~ z1]", "one column of numbers"),
        ("y ~ C(x) + [d ~ z1]", "more observations than coefficients"),
        ("y ~ empty + [d ~ z1]", "No observations are left of 400"),
        ("y ~ log(g) + [d ~ z1]", "infinite for 100 observations"),
        ("y ~ C(g, levels=[1, 2]) + [d ~ z1]", "levels= leaves out: 0, 3"),
        ("y ~ C(g, contr.treatment(7)) + [d ~ z1]", "Check each C(...)"),
        ("y ~ when + [d ~ z1]", "dates or times"),
        ("y ~ np.mean(x) + [d ~ z1]", "one value for each"),
        ("y ~ Intercept + [d ~ z1]", "Intercept"),
        ("y ~ 0", "no regressors"),
    ],
)
def test_bad_models(data, formula, message):
    data = data.assign(exper=2 * data.x, one=1, empty=np.nan, Intercept=data.z2)
    data["when"] = pd.date_range("2020", periods=len(data))
    with pytest.raises((FormulaError, DataError), match=re.escape(message)):
        IVQR.from_formula(formula, data)


@pytest.mark.parametrize("term", ["t", "log(t)", "I(t * 2)"])
@pytest.mark.parametrize(
    "spell",
    [
        lambda x: f"{x:.2f}".replace(".", ","),
        lambda x: f"{1000 * x:,.0f}",
        lambda x: f"${x:.2f}",
        lambda x: f"{x:.2f}-",
        lambda x: f"{x:.2f} £",
        lambda x: "." if x < 8 else str(x),
        lambda x: "NA" if x < 8 else x,
    ],
)
def test_numbers_stored_as_text(data, term, spell):
    data["t"] = (data.x + 9).map(spell)
    with pytest.raises(DataError, match=r"numbers stored as text.*to_numeric"):
        IVQR.from_formula(f"y ~ {term} + [d ~ z1]", data)


def test_text_codes_are_categories_on_request(data):
    model = IVQR.from_formula("y ~ C(g) + [d ~ z1]", data.astype({"g": str}))
    assert model.exog.shape[1] == 4


def test_bad_frames_and_arrays(data):
    for build, message in [
        (lambda: IVQR.from_formula(SIMPLE, data.rename(columns={"g": "x"})), "'x' is repeated"),
        (lambda: IVQR.from_formula(SIMPLE, data.head(0)), "No observations"),
        (lambda: IVQR.from_formula(SIMPLE, data.to_numpy()), "DataFrame"),
        (lambda: IVQR.from_formula(data, SIMPLE), "formula comes first"),
        (lambda: IVQR.from_formula(SIMPLE, data.assign(y=np.inf)), "'y' is infinite"),
        (lambda: IVQR.from_formula(SIMPLE, data, weights=data.x), "negative"),
        (lambda: IVQR.from_formula(SIMPLE, data, weights=np.ones(3)), "length 3"),
        (lambda: IVQR.from_formula(SIMPLE, data, weights="G"), "Did you mean 'g'"),
        (lambda: IVQR.from_formula(SIMPLE, data, weights=data.g.set_axis(data.index + 1)), "index"),
        (lambda: IVQR.from_formula(SIMPLE, data, weight="g"), "Did you mean 'weights'"),
        (lambda: IVQR(SIMPLE, data), "from_formula"),
        (lambda: IVQR(data.y, data.x[1:], data.d, data.z1), "exog has 399 observations"),
        (lambda: IVQR(data.y, data.x[::-1], data.d, data.z1), "index of exog"),
        (lambda: IVQR(data.y, data.d, data.d, data.z1), "both exog and endog"),
        (lambda: IVQR(data.y, data.x, data.d, None), "fewer usable instruments"),
        (lambda: IVQR(data.y, data.x, None, data.z1), "no endogenous regressor"),
        (lambda: IVQR(data[["y", "g"]], data.x, data.d, data.z1), "single column"),
    ]:
        with pytest.raises(IVQRError, match=message):
            build()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 50}, "use 0.5"),
        ({"tau": 0}, "between 0 and 1"),
        ({"tau": np.nan}, "between 0 and 1"),
        ({"tau": "0.5"}, "between 0 and 1"),
        ({"tau": [0.25, 0.5]}, "fit_process"),
        ({"grid": []}, "at least one"),
        ({"grid": [0, np.nan]}, "finite"),
        ({"grid": 100}, "linspace"),
        ({"grid": np.ones((3, 2))}, "trial values for d"),
        ({"grid": {"x": [1]}}, "one entry for each of: d"),
        ({"weighting": "robst"}, "Did you mean 'robust'"),
        ({"weighting": np.ones((2, 2))}, "positive definite"),
        ({"weighting": np.eye(3)}, "2 x 2"),
        ({"method": "smooth"}, "Did you mean 'smoothed'"),
        ({"method": "smoothed", "grid": [1]}, "no grid"),
        ({"method": "smoothed", "bandwidth": -1}, "positive"),
        ({"bandwidth": 1}, "smoothed"),
        ({"project_instruments": "no"}, "True or False"),
        ({"cov_type": "cluster"}, "Did you mean 'clustered'"),
        ({"cov_type": "clustered"}, "needs clusters"),
        ({"clusters": "g"}, "needs cov_type"),
        ({"cov_type": "clustered", "clusters": [1, 2]}, "length 2"),
        ({"cov_type": "clustered", "clusters": [1] * 400}, "one cluster"),
        ({"cov_type": "clustered", "clusters": [None, *range(399)]}, "missing in 1"),
        ({"cov_type": "bootstrap", "reps": 1}, "at least 2"),
        ({"seed": -1}, "at least 0"),
        ({"n_jobs": 0}, "workers"),
        ({"quantile": 0.5}, "Did you mean 'tau'"),
        ({"covtype": "robust"}, "Did you mean 'cov_type'"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(IVQRError, match=message):
        IVQR.from_formula(SIMPLE, data).fit(**options)


def test_bad_requests_of_results(data):
    model = IVQR.from_formula(SIMPLE, data)
    fit, process = model.fit(), model.fit_process([0.5])
    for request, message in [
        (lambda: fit.conf_int(95), "use 0.95"),
        (lambda: fit.wald_test(formula="w = 0"), "Intercept, x, d"),
        (lambda: fit.fit_first_stage("kernal"), "Did you mean 'kernel'"),
        (lambda: fit.fit_first_stage("kernel", cap=2), "sparsity"),
        (lambda: fit.first_stage.test(["x"]), "z1, z2"),
        (lambda: process[0.3], "not fitted"),
        (lambda: process.test("constant"), "several quantiles"),
        (lambda: process.test("none"), "no_effect"),
        (lambda: model.fit_process([]), "empty"),
        (lambda: model.fit_process(tau=[0.5]), "taus="),
        (lambda: fit.predict(data), "data=frame"),
        (lambda: fit.wald_test(formula="d * x = 0"), "linear combination"),
        (lambda: fit.wald_test(formula="d = 0, 2 * d = 0"), "repeat"),
        (lambda: fit.robust_test(pd.Series({"typo": 1})), "Label it with: d"),
        (lambda: model.compare(covtype="robust"), "cov_type"),
        (lambda: IVQR.from_formula("y ~ x", data).fit().first_stage, "block"),
    ]:
        with pytest.raises(OptionError, match=message):
            request()


def test_an_oversized_design_is_refused_before_it_is_built():
    frame = pd.DataFrame(np.random.default_rng(0).random((100_000, 3)), columns=["y", "d", "z"])
    tracemalloc.start()
    with pytest.raises(DataError, match=r"100,000 of them from 'C\(id\):y2'"):
        IVQR.from_formula("y ~ C(id):y2 + [d ~ z]", frame.assign(id=frame.index, y2=frame.z**2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
