"""The time that other programs take for one quantile regression."""

import numpy as np
import pandas as pd
from benchmarks.timing import seconds
from pyqreg import QuantReg
from scipy import sparse
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits


def peer_seconds(model, alphas, tau, repeats=3):
    """pyqreg2's fits of y - alpha d on [X Z], at whichever BLAS thread count suits it best."""
    columns = np.asfortranarray(np.hstack([model.exog.ndarray, model.instruments.ndarray]))
    y, d = model.dependent.ndarray[:, 0], model.endog.ndarray[:, 0]

    def loop():
        for alpha in alphas:
            QuantReg(y - alpha * d, columns).fit(tau, seed=0)

    with threadpool_limits(1):
        one_thread = seconds(loop, repeats)
    return min(one_thread, seconds(loop, 1 if len(alphas) > 1 else repeats))


def highs_seconds(outcome, columns, effects, tau=0.5, repeats=1):
    """With a dummy for each level of the `effects`, by HiGHS's interior point on the dual."""
    rows, ones = np.arange(len(outcome)), np.ones(len(outcome))
    dummies = [
        sparse.csr_array((ones, (rows, pd.factorize(effects[name])[0])))[:, at > 0 :]
        for at, name in enumerate(effects)
    ]
    design = sparse.hstack([*dummies, sparse.csr_array(columns.to_numpy(float))]).T.tocsr()
    problem = {"A_eq": design, "b_eq": np.zeros(design.shape[0]), "bounds": (tau - 1, tau)}
    return seconds(lambda: linprog(-outcome.to_numpy(), method="highs-ipm", **problem), repeats)
