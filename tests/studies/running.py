"""Run named simulation cases, and print their rates."""

import re
import sys
import warnings

import joblib
import numpy as np
import pandas as pd

from ivqrformula import IVQR, DataWarning, IVQRResults
from ivqrformula.results.state import fit_state

CLUSTERED = {"cov_type": "clustered", "clusters": "g"}

SPLIT_PANEL = {"bias_correction": "split-panel", "periods": "year"}


class Study(dict):
    """Each case takes a seed and returns what happened in that sample, by label."""

    def add(self, name, function, *arguments, **keywords):
        def run(seed):
            with warnings.catch_warnings(), joblib.parallel_config(n_jobs=1):
                warnings.simplefilter("ignore", DataWarning)
                return function(seed, *arguments, **keywords)

        self[name] = run

    def runs(self, name, draws, n_jobs=None):
        jobs = (joblib.delayed(self[name])(seed) for seed in range(draws))
        return pd.DataFrame(joblib.Parallel(n_jobs)(jobs), dtype=float)

    def main(self):
        """Usage: [draws] [pattern of names ...]"""
        draws = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
        for name in self:
            if any(re.search(pattern, name) for pattern in sys.argv[2:] or [""]):
                cells = "; ".join(describe(self.runs(name, draws, -1)))
                print(f"| {name} | {cells} |", flush=True)


def describe(runs):
    """Rates; and for each estimate, its median standard error over its spread."""
    for label, values in runs.items():
        if label.startswith("error"):
            estimates = runs[label.replace("error", "estimate")]
            spread = (estimates.quantile(0.75) - estimates.quantile(0.25)) / 1.349
            middle = values.median()
            yield f"{label}: {middle / estimates.std():.2f} sd, {middle / spread:.2f} IQR"
        elif label.startswith("bias"):
            yield f"{label}: {values.mean():.4f} ({values.mean() / values.std():.2f} sd)"
        elif label.startswith("t ratio"):
            yield f"{label}: {np.sqrt((values**2).mean()):.2f} rms"
        elif label in ("cost", "length"):
            yield f"{label}: {values.median():.2f} times the peer's"
        elif not label.startswith("estimate"):
            missing = f" (of {values.count()})" if values.isna().any() else ""
            yield f"{label}: {values.mean():.1%}{missing}"


def covers(bounds, value):
    """Whether every interval holds its value; NaN if one does not exist."""
    if np.isnan(np.asarray(bounds["lower"], dtype=float)).any():
        return np.nan
    return bool(np.all((bounds["lower"] <= value) & (value <= bounds["upper"])))


def sampled_model(design, nobs, seed, weighted=False):
    """With `weighted`, high outcomes are drawn a third as often, and weights undo that."""
    rng = np.random.default_rng(seed)
    if not weighted:
        return IVQR.from_formula(design.formula, design.draw(nobs, rng))
    data = design.draw(nobs * 3 // 2, rng)
    chance = np.where(data.y < data.y.median(), 1, 1 / 3)
    data = data.assign(w=1 / chance)[rng.random(len(data)) < chance]
    return IVQR.from_formula(design.formula, data, weights="w")


def uncorrected(fit):
    """The whole-sample fit behind a corrected one, which spares fitting it again."""
    return IVQRResults(fit.model, fit_state(fit._spec, fit._plan, fit._fit.uncorrected))
