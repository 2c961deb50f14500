"""The same problem, written another way, gives the same numbers.

Each check returns how far apart the two ways are, by label, as a share of what it allows.
"""

import contextlib
import functools
from unittest import mock

import numpy as np
import pandas as pd

from ivqrformula.estimation import censoring, density
from ivqrformula.inference import density as window

SAME = 1e-3  # Of an error. The searches stop short of exact, so "the same" cannot mean less.
ALMOST = 0.02


class Reading:
    """What a user would read off a process: both stages, the robust tests, and the bands."""

    def __init__(self, cell, data, tau=None, contrasts="", **options):
        tau = cell.tau if tau is None else tau
        self.model = cell.model(data, contrasts)
        self.process = self.model.fit_process([tau, 0.5], **cell.options() | options)
        self.fit = self.process[tau]
        self.slopes = ["x"] * (not self.model.unconditional) + self.model.endog.cols

    def estimates(self):
        """A frame of the estimate and the error of each slope of both stages."""
        parts = {}
        for place, fit in (("tail", self.fit), ("median", self.process[0.5])):
            first = fit.first_stage
            second = {"estimate": fit.params, "error": fit.std_errors}
            parts["second stage", place] = pd.DataFrame(second).loc[self.slopes]
            first = {"estimate": first.params.d, "error": first.std_errors.d}
            parts["first stage", place] = pd.DataFrame(first).loc[["z1", "z3"]]
        return pd.concat(parts)

    def ratios(self, effect=1.0):
        """Test statistics, and the width of a band, on the scale of a t ratio."""
        process, band = self.process, self.process.conf_band(param="d", reps=40_000)
        found = {
            "robust test": np.sqrt(self.fit.robust_test(effect).stat),
            "constant effect": process.test("constant", param="d", reps=19).stat,
            "constant first stage": process.first_stage_test(
                "z1", hypothesis="constant", endog="d", reps=19
            ).stat,
            "band": ((band.upper - band.lower) / process.std_errors.d).mean() / 2,
        }
        if len(self.model.endog.cols) == 1:  # With two effects it is a slow search.
            ends = self.fit.robust_conf_set(statistic="conditional").hull
            found["conditional set"] = np.ptp(ends) / self.fit.std_errors.d / 2
            found["robust first stage"] = np.sqrt(self.fit.first_stage.robust_test("z3").stat)
        return pd.Series(found)


@functools.lru_cache(maxsize=32)
def original(cell):
    return Reading(cell, cell.sample())


def gaps(one, other, estimates, errors):
    """How far two frames of estimates differ, over what is allowed of each stage."""
    found = {}
    for stage in ("second stage", "first stage"):
        ours, theirs = one.loc[stage], other.loc[stage]
        moved = (ours.estimate - theirs.estimate).abs() / ours.error
        found[f"{stage} estimates"] = moved.max(skipna=False) / estimates
        found[f"{stage} errors"] = (theirs.error / ours.error - 1).abs().max(skipna=False) / errors
    return found


def ratio_gaps(one, other, allowed):
    return dict((one - other).abs() / np.maximum(one, 1) / allowed)


def errors_are_positive(cell):
    reading = original(cell)
    errors = [reading.process.std_errors, *(fit.first_stage.std_errors for fit in reading.process)]
    return {"errors": 0 if all((each > 0).all(axis=None) for each in errors) else np.inf}


def mirror(cell):
    """-y and -D at 1 - tau: the same effects and errors, and predictions negated."""
    one, data = original(cell), cell.sample()
    other = Reading(cell, data.assign(y=-data.y, d=-data.d, d2=-data.d2), round(1 - cell.tau, 9))
    estimates = other.estimates()
    estimates.loc[estimates.index.get_level_values(-1).isin(["x", "z1", "z3"]), "estimate"] *= -1
    found = gaps(one.estimates(), estimates, ALMOST, ALMOST)
    ours = one.process.predict(level=0.95)
    theirs = -other.process.predict()[[other.fit.tau, 0.5]].to_numpy()
    errors = ((ours.upper - ours.lower) / 4)[[cell.tau, 0.5]]
    moved = (ours.predictions[[cell.tau, 0.5]] - theirs).abs() / errors
    found["predictions"] = moved.max(axis=None) / ALMOST
    return found | ratio_gaps(one.ratios(), other.ratios(), ALMOST)


def order_and_units(cell):
    """Rows shuffled, and y, D, Z and the weights in other units."""
    one, data = original(cell), cell.sample().sample(frac=1, random_state=0)
    units = {"y": 1000, "d": 0.1, "d2": 0.1, "z1": 50, "w": 7}
    other = Reading(cell, data.assign(**{name: data[name] * each for name, each in units.items()}))
    scales = {"x": 1000, "d": 1e4, "d2": 1e4, "z1": 0.1 / 50, "z3": 0.1}
    estimates = other.estimates()
    estimates = estimates.div(estimates.index.get_level_values(-1).map(scales), axis=0)
    found = gaps(one.estimates(), estimates, SAME, SAME)
    return found | ratio_gaps(one.ratios(), other.ratios(1e4), SAME)


def control_added_to_an_instrument(cell):
    """The instruments span the same space beside the controls, so nothing may change."""
    one, data = original(cell), cell.sample()
    other = Reading(cell, data.assign(z2=data.z2 + 3 * data.x + 50))
    found = gaps(one.estimates(), other.estimates(), ALMOST, ALMOST)
    return found | prediction_gaps(one.fit, other.fit, ALMOST, ALMOST)


def prediction_gaps(one, other, values, widths):
    ours, theirs = one.predict(level=0.95, latent=True), other.predict(level=0.95, latent=True)
    width = ours.upper - ours.lower
    moved = (ours.fitted_values - theirs.fitted_values).abs() / (width / 4)
    widened = ((theirs.upper - theirs.lower) / width).median() - 1
    return {"predictions": moved.max() / values, "prediction intervals": abs(widened) / widths}


def renamed(cell):
    """Firms under other names and in another order, and their dummies in another coding.

    With 41 firms and 21 years no group's quantile is tied, and a split panel has a middle period.
    """
    data = cell.sample(firms=41, years=21)
    names = np.random.default_rng(0).permutation(data.firm.nunique())
    one = Reading(cell, data)
    other = Reading(cell, data.assign(firm=names[data.firm].astype(str)), contrasts=", contr.sum")
    codes = [[note.code for note in each.fit.notes] for each in (one, other)]
    found = gaps(one.estimates(), other.estimates(), ALMOST, ALMOST)
    return found | {"notes": 0 if codes[0] == codes[1] else np.inf}


def widths(cell, data, **options):
    """How uncertain each clustered result says that it is."""
    process = cell.model(data).fit_process([cell.tau, 0.5], **cell.options() | options)
    fit = process[cell.tau]
    band, predicted = process.conf_band(param="d"), fit.predict(level=0.95, latent=True)
    found = {
        "standard error": fit.std_errors.d,
        "first stage": fit.first_stage.std_errors.d.z1,
        "difference": process.difference(cell.tau, 0.5).std_error.d,
        "band": (band.upper - band.lower).mean(),
        "predictions": (predicted.upper - predicted.lower).median(),
    }
    if cell.endog == "d" or cell.effects == "pooled":  # Otherwise they are slow searches.
        found["robust set"] = np.ptp(fit.robust_conf_set(0.99, endog="d").hull)
        found["J test"] = 2 + np.sqrt(fit.j_stat.stat)
    return pd.Series(found)


@contextlib.contextmanager
def as_if_the_sample_were_a_tenth():
    """Hold fixed the bandwidths, and the share of censored observations that a fit may keep."""
    hall_sheather, tolerated = density.hall_sheather, censoring.tolerated
    with (
        mock.patch.object(density, "hall_sheather", lambda tau, n: hall_sheather(tau, n / 10)),
        mock.patch.object(window, "hall_sheather", lambda tau, n: hall_sheather(tau, n / 10)),
        mock.patch.object(window, "_FEWEST_OF_A_CATEGORY", 10 * window._FEWEST_OF_A_CATEGORY),
        mock.patch.object(censoring, "tolerated", lambda n, tau: tolerated(10 * n, tau)),
    ):
        yield


def repeated_within_clusters(cell):
    """Ten copies of each observation add no information, and clustered inference knows that."""
    if cell.sampling == "independent":
        return {}
    data = cell.sample(firms=41, years=21)
    options = {"bandwidth": 0.4} if cell.method == "smoothed" else {}
    once = widths(cell, data, **options)
    with as_if_the_sample_were_a_tenth():
        repeated = widths(cell, data.loc[data.index.repeat(10)], **options)
    # The allowances for small groups fade, because copies make a group look large.
    allowed = 0.1 if cell.effects == "pooled" else 0.2
    return dict((repeated / once - 1).abs() / allowed)


def higher_level(cell):
    """Every interval, band and set at 99% holds the one at 90%, with room to spare."""
    process, fit = original(cell).process, original(cell).fit
    other = "Intercept" if cell.correction == "unconditional" else "x"
    intervals = {
        "conf_int": fit.conf_int,
        "lincom": lambda level: fit.lincom(f"d - {other}", level),
        "nlcom": lambda level: fit.nlcom(f"d / {other}", level),
        "frame": fit.to_frame,
        "predict": lambda level: fit.predict(level=level, latent=True),
        "first stage": lambda level: fit.first_stage.conf_int(level, endog="d"),
        "process frame": process.to_frame,
        "process lincom": lambda level: process.lincom("d", level, uniform=True),
        "process nlcom": lambda level: process.nlcom("exp(d)", level),
        "process predict": lambda level: process.predict(level=level, latent=True),
        "difference": lambda level: process.difference(cell.tau, 0.5, level),
        "band": lambda level: process.conf_band(level, param="d"),
        "first-stage band": lambda level: process.first_stage_band("z1", level, endog="d"),
    }
    if cell.endog == "d":  # With two effects it is a slow search.
        intervals["robust band"] = process.robust_band
    found = {}
    for name, interval in intervals.items():
        narrow, wide = interval(0.9), interval(0.99)
        ratios = np.asarray(narrow["upper"] - narrow["lower"]) / (wide["upper"] - wide["lower"])
        found[name] = np.nanmax(ratios) / 0.9
    return found


def absorbed_or_dummies(cell):
    if cell.effects == "pooled" or cell.correction == "split-panel":
        return {}
    one, other = (original(cell._replace(effects=each)) for each in ("absorbed", "dummies"))
    found = gaps(one.estimates(), other.estimates(), 0.15, 0.1)
    return found | ratio_gaps(one.ratios(), other.ratios(), 0.15)


def one_way_twice(cell):
    if cell.sampling != "one-way":
        return {}
    one, other = original(cell), Reading(cell, cell.sample(), clusters=["firm", "firm"])
    found = gaps(one.estimates(), other.estimates(), 1e-9, 1e-9)
    return found | ratio_gaps(one.ratios(), other.ratios(), 1e-9)


def alone_or_in_a_process(cell):
    one = original(cell)
    alone = one.model.fit(cell.tau, **cell.options())
    scale = np.outer(alone.std_errors, alone.std_errors)
    block = one.process.cov.loc[cell.tau][cell.tau]
    return {
        "estimates": ((one.fit.params - alone.params).abs() / alone.std_errors).max() / 1e-9,
        "covariance": ((one.fit.cov - alone.cov).abs() / scale).max(axis=None) / 1e-9,
        "joint covariance": ((block - alone.cov).abs() / scale).max(axis=None) / 1e-6,
    }


def bootstrap_or_sandwich(cell, reps=200):
    """With 500 observations in each firm, where clustering multiplies the standard error."""
    is_clustered = cell.sampling != "independent"
    data = cell.sample(firms=40, years=500, persistent=is_clustered)
    data["year"] //= 25
    model, options = cell.model(data), cell.options()
    sandwich = model.fit(cell.tau, **options)
    drawn = model.fit(cell.tau, **options | {"cov_type": "bootstrap", "reps": reps})
    ratios = (drawn.std_errors / sandwich.std_errors)[model.endog.cols]
    return {"errors": (ratios - 1).abs().max(skipna=False) / 0.25}


QUICK_CHECKS = [
    errors_are_positive,
    mirror,
    order_and_units,
    control_added_to_an_instrument,
    renamed,
    repeated_within_clusters,
    higher_level,
    absorbed_or_dummies,
    one_way_twice,
    alone_or_in_a_process,
]


def broken(check, cell):
    """The gaps that exceed what the check allows."""
    return {label: round(float(gap), 2) for label, gap in check(cell).items() if not gap <= 1}
