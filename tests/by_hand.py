"""The estimators' formulas written out plainly, with no code from the package."""

import numpy as np
from scipy.optimize import linprog
from scipy.stats import norm, rankdata


def check_loss(resids, tau, weights=1):
    return np.sum(weights * resids * (tau - (resids < 0)), axis=-1)


def highs(columns, outcome, tau, weights=None):
    """Quantile regression coefficients from the dual linear programme."""
    weights = np.ones(len(outcome)) if weights is None else weights
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    solved = linprog(-outcome, A_eq=columns.T, b_eq=np.zeros(columns.shape[1]), bounds=bounds)
    assert solved.success
    return -solved.eqlin.marginals


def rank_scores(columns, outcome, tau):
    """The dual solution, and the residuals."""
    solved = linprog(
        -outcome, A_eq=columns.T, b_eq=np.zeros(columns.shape[1]), bounds=(tau - 1, tau)
    )
    return solved.x, outcome + columns @ solved.eqlin.marginals


def degrees_of_freedom_factor(density, ncols):
    nobs = len(density)
    return nobs / (nobs - 2 * ncols + ncols * np.mean(density**2) / np.mean(density) ** 2)


def matrices(model):
    """y, D, X and W."""
    x = model.exog.ndarray
    both = np.hstack([x, model.instruments.ndarray])
    return model.dependent.ndarray[:, 0], model.endog.ndarray, x, both


def hall_sheather(tau, nobs):
    z = norm.ppf(tau)
    shape = 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1)
    return nobs ** (-1 / 3) * norm.ppf(0.975) ** (2 / 3) * shape ** (1 / 3)


def kernel(resids, tau):
    h, iqr = hall_sheather(tau, len(resids)), np.subtract(*np.percentile(resids, [75, 25]))
    width = (norm.ppf(tau + h) - norm.ppf(tau - h)) * min(resids.std(ddof=1), iqr / 1.34)
    return norm.pdf(resids / width) / width


def influence(model, density, weighting, refit_controls=True):
    """The matrix M of the influence function, with rows for beta and then alpha."""
    _, d, x, w = matrices(model)
    k, inverse = x.shape[1], np.linalg.inv(w.T * density @ w)
    first = inverse @ (w.T * density) @ d
    alpha = (
        np.linalg.solve(first[k:].T @ weighting @ first[k:], first[k:].T @ weighting) @ inverse[k:]
    )
    if refit_controls:
        moments = np.eye(w.shape[1])[:k] - x.T * density @ d @ alpha
        return np.vstack([np.linalg.solve(x.T * density @ x, moments), alpha])
    return np.vstack([inverse[:k] - first[:k] @ alpha, alpha])


def gamma_precision(model, density):
    """The inverse of the instruments' block of J^-1 W'W J^-1."""
    _, _, x, w = matrices(model)
    bread = np.linalg.inv(w.T * density @ w)[x.shape[1] :]
    return np.linalg.inv(bread @ w.T @ w @ bread.T)


def window(resids, tau, width=None):
    width = width or min(3 * hall_sheather(tau, len(resids)), tau, 1 - tau)
    ranks = (rankdata(np.round(resids, 10)) - 0.5) / len(resids)
    return np.maximum(0, 1 - ((ranks - tau) / width) ** 2)


def least_squares(columns, outcome, weights):
    return np.linalg.solve(columns.T * weights @ columns, columns.T * weights @ outcome)


def window_shape(columns, resids, tau):
    """The window's weights over their mean, shrunk towards one by each row's leverage."""
    width = min(3 * hall_sheather(tau, len(resids)), tau, 1 - tau)
    leverage = (np.linalg.qr(columns)[0] ** 2).sum(axis=1)
    return (1 - leverage) * 0.75 / width * window(resids, tau) + leverage


def score_and_relevance(model, alpha, tau, tested=()):
    """S(alpha), from HiGHS's own dual solution, and F(alpha) for the instruments `tested`."""
    y, d, x, w = matrices(model)
    outcome, k = y - d @ np.atleast_1d(alpha), x.shape[1]
    scores, resids = rank_scores(x, outcome, tau)
    shape = window_shape(w, resids, tau)
    left = w[:, k:] - x @ least_squares(x, w[:, k:], shape)
    moments = left.T @ scores
    score = moments @ np.linalg.solve(tau * (1 - tau) * left.T @ left, moments)
    score /= degrees_of_freedom_factor(shape, k)
    coefs, at = least_squares(w, d[:, 0], shape), [k + each for each in tested]
    rows = (w.T * shape * (d[:, 0] - w @ coefs)).T @ np.linalg.inv(w.T * shape @ w)[:, at]
    return score, coefs[at] @ np.linalg.solve(rows.T @ rows, coefs[at])


def window_density(model, resids, tau):
    """The shape times the mean density, with all but one of the rows on the plane thinned out."""
    w, h = matrices(model)[3], hall_sheather(tau, len(resids))
    counted, width = np.ones(len(resids)), min(3 * h, tau, 1 - tau)
    counted[np.argsort(np.abs(resids))[: w.shape[1]]] = 1 / w.shape[1]
    _, tie = np.unique(np.round(resids, 10), return_inverse=True)
    masses = np.bincount(tie, counted)
    ranks = ((np.cumsum(masses) - masses / 2) / counted.sum())[tie]
    shape = (
        0.75 / width * np.maximum(0, 1 - ((ranks - tau) / width) ** 2) * counted / counted.mean()
    )
    order, leverage = np.argsort(resids), (np.linalg.qr(w)[0] ** 2).sum(axis=1)
    middles = np.cumsum(counted[order]) - counted[order] / 2
    places = middles[0] + np.array([tau - h, tau + h]) * np.ptp(middles)
    return (
        ((1 - leverage) * shape + leverage)
        * 2
        * h
        / np.ptp(np.interp(places, middles, resids[order]))
    )


def above_rank(resids, tau):
    """1{rank >= tau}, less its mean."""
    above = (rankdata(np.round(resids, 10)) - 0.5) / len(resids) >= tau
    return above - above.mean()
