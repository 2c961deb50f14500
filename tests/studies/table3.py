"""The paper's Table 3, published beside reproduced. Usage: python tests/studies/table3.py"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ivqrformula import IVQR
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
import by_hand
from models import PAPER, PAPER_GRID, reference

# The estimates at tau - H and tau + H that give the published first stage. They were found by
# searching the grid for such pairs; no weighting selects all six.
NEIGHBOURS = {0.25: (0.176, 0.216), 0.5: (0.228, 0.028), 0.75: (0.024, 0.184)}


def published_weights(model, tau):
    wide = 2 * by_hand.hall_sheather(tau, len(model.dependent.ndarray))
    low, high = (
        fit.fitted_values["fitted_values"] + model.instruments.pandas @ fit.instrument_params
        for side, alpha in zip((-1, 1), NEIGHBOURS[tau], strict=True)
        for fit in [model.fit(tau + side * wide, grid=[alpha])]
    )
    gap = (high - low).to_numpy()
    return np.divide(2 * wide, gap, out=np.zeros_like(gap), where=gap > 1e-9)


def reproduce(model):
    """The published table with our numbers beside it, and the first stage of each quantile."""
    ours, stages = {}, {}
    mean = model.to_2sls().fit(cov_type="unadjusted")
    for stage, fit in (("first", mean.first_stage.individual["educ"]), ("second", mean)):
        ours[stage, "2sls"] = fit.params, fit.std_errors
    for tau in NEIGHBOURS:
        fit, weights = (
            model.fit(tau, grid=PAPER_GRID, weighting="iid"),
            published_weights(model, tau),
        )
        stages[tau] = fit.fit_first_stage(weights)
        first = stages[tau].individual["educ"]
        ours["first", str(tau)] = first.params, first.std_errors
        w = by_hand.matrices(model)[3]
        rows = by_hand.influence(model, weights, by_hand.gamma_precision(model, weights))
        errors = np.sqrt(tau * (1 - tau) * np.diag(rows @ w.T @ w @ rows.T))
        ours["second", str(tau)] = fit.params, pd.Series(errors, fit.params.index)
    table = reference("card_published")
    found = [[part[row.term] for part in ours[row.stage, row.column]] for row in table.itertuples()]
    table[["our_estimate", "our_std_error"]] = found
    return table, stages


def describe(stage):
    cells = [
        f"{stage.params.educ[z]:.3f} ({stage.std_errors.educ[z]:.3f})" for z in ("nearc2", "nearc4")
    ]
    size, zero = stage.diagnostics["eff.nobs"].item(), (stage.weights == 0).mean()
    zeros = "–" if stage.density == "window" else f"{zero:.0%}"
    return " | ".join([*cells, f"{size:,.1f}", zeros])


if __name__ == "__main__":
    model = IVQR.from_formula(PAPER, load_card())
    table, stages = reproduce(model)
    print("| stage | term | source | 2SLS | τ = 0.25 | τ = 0.5 | τ = 0.75 |\n" + "|---" * 7 + "|")
    for (stage, term), rows in table.groupby(["stage", "term"], sort=False):
        for label, prefix in (("published", ""), ("reproduced", "our_")):
            pairs = zip(rows[prefix + "estimate"], rows[prefix + "std_error"], strict=True)
            cells = " | ".join(
                f"{b:#.{3 + (abs(b) > 1)}g} ({se:#.{3 + (se > 1)}g})" for b, se in pairs
            )
            print(f"| {'|' if prefix else stage + ' | ' + term} | {label} | {cells} |")
    columns = "τ | estimator and weights | educ | nearc2 | nearc4 | effective sample size"
    print(f"\n| {columns} | zero weight |")
    print("|---" * 7 + "|")
    for tau, published in stages.items():
        papers, default = model.fit(tau, grid=PAPER_GRID, weighting="iid"), model.fit(tau)
        for label, fit, stage in (
            ("paper's, recovered neighbours", papers, published),
            ("paper's, end to end", papers, papers.fit_first_stage(cap=None)),
            ("our fit, capped sparsity", default, default.fit_first_stage("sparsity")),
            ("our defaults", default, default.first_stage),
        ):
            effect = f"{fit.params.educ:.3f} ({fit.std_errors.educ:.3f})"
            print(f"| {tau} | {label} | {effect} | {describe(stage)} |")
