"""Two-way clusters, against plain formulas."""

import by_hand
import numpy as np
import pytest
from models import SIMPLE, simulate_panel
from scipy.linalg import eigh

from ivqrformula import IVQR, DataWarning
from ivqrformula.sampling.schemes import Clustered, TwoWay

TWO_WAY = {"cov_type": "clustered", "clusters": ["a", "b"]}


@pytest.mark.parametrize("ways", [["a"], ["a", "b"]])
def test_scores_are_those_of_a_fit_without_the_rows_clusters(ways):
    data, tau = simulate_panel(40, 25, shocks=True), 0.2
    model = IVQR.from_formula(SIMPLE, data)
    fit = model.fit(tau, weighting="identity", cov_type="clustered", clusters=ways)
    y, d, _, w = by_hand.matrices(model)
    scores, resids = by_hand.rank_scores(w, y - fit.params.d * d[:, 0], tau)
    density = by_hand.window_density(model, resids, tau)
    pairs = [np.equal.outer(*[data[way].to_numpy()] * 2) for way in ways]
    fellows, hat = np.logical_or.reduce(pairs), w @ np.linalg.solve(w.T * density @ w, w.T)
    rows = w * (scores + density * ((hat * fellows) @ scores))[:, None]
    rows = rows @ by_hand.influence(model, density, np.eye(2)).T
    variances = [np.diag(rows.T @ each @ rows) for each in (fellows, *pairs)]
    for way in ways:
        alone = model.fit(tau, weighting="identity", cov_type="clustered", clusters=way)
        variances.append(alone.std_errors**2)
    np.testing.assert_allclose(fit.std_errors**2, np.max(variances, axis=0), rtol=1e-6)


def test_no_variance_is_less_than_either_ways():
    first, second = np.divmod(np.arange(16), 4)
    rows = ((-1.0) ** (first + second) + 0.6 * (first == 0) + (first == 1))[:, None]
    ways = TwoWay(Clustered(first), Clustered(second))
    assert 0 < ways.meat(rows) < 0.6 * ways.first.meat(rows)
    floored = ways.over_ways(lambda way: way.meat(rows), floored=True)
    assert floored == pytest.approx(ways.first.meat(rows))


def test_a_negative_direction_gets_the_mean_of_the_two_ways():
    """In a checkerboard every cluster nearly cancels, so V1 + V2 - V12 is negative."""
    first, second = np.divmod(np.arange(16), 4)
    board = (-1.0) ** (first + second) + 0.1 * (first == 0)
    sums = np.r_[np.bincount(first, board), np.bincount(second, board)]
    found = TwoWay(Clustered(first), Clustered(second)).meat(board[:, None])
    assert found.item() == pytest.approx(sums @ sums / 2)


def test_a_negative_direction_is_mended_in_the_correlations_too():
    """Each column's own variance is positive, and that of their difference is negative."""
    first, second = np.divmod(np.arange(16), 4)
    board = 0.3 * (-1.0) ** (first + second) + 0.2 * (second == 0) - 0.2 * (second == 1)
    shock = 1.0 * (first == 0) - (first == 1)
    rows = np.column_stack([shock + board, shock - board])
    one, other = (rows.T @ np.equal.outer(way, way) @ rows for way in (first, second))
    cov, mean = one + other - rows.T @ rows, (one + other) / 2
    shares, directions = eigh(cov, mean)
    assert shares[0] < 0 < shares[1]
    mended = mean @ directions @ np.diag([1, shares[1]]) @ directions.T @ mean
    scale = np.sqrt(np.diag(cov) / np.diag(mended))
    found = TwoWay(Clustered(first), Clustered(second)).meat(rows)
    np.testing.assert_allclose(found, mended * np.outer(scale, scale), rtol=1e-9)


@pytest.mark.parametrize("shared", ["a", "b", None])
def test_the_bootstrap_sees_each_way_once(shared):
    data = simulate_panel(100, 30).assign(
        y=lambda v: v.x + v.d + np.random.default_rng(1).standard_normal(len(v))
    )
    if shared:
        shocks = np.random.default_rng(2).standard_normal((2, 50))[:, data[shared]]
        data = data.assign(
            y=data.y + shocks[0] + shocks[1], z1=data.z1 + shocks[1], d=data.d + shocks[1]
        )
    model, options = IVQR.from_formula(SIMPLE, data), {"method": "smoothed", "progress": False}
    drawn = model.fit(**options, **TWO_WAY | {"cov_type": "bootstrap"})
    np.testing.assert_allclose(
        drawn.std_errors, model.fit(**options, **TWO_WAY).std_errors, rtol=0.25
    )


def test_no_combination_is_more_precise_than_with_either_way_alone():
    rng, (a, b) = np.random.default_rng(37), np.divmod(np.arange(180), 12)
    x, z, u, e = rng.normal(size=(4, 180))
    z, u = z + rng.normal(size=15)[a], u + rng.normal(size=15)[a]
    d = z + 0.5 * u + e
    model = IVQR.from_formula(
        "y ~ x + [d ~ z]", {"y": d + x + u, "d": d, "x": x, "z": z, "a": a, "b": b}
    )

    errors = []
    for clusters in (["a", "b"], "a", "b"):
        with pytest.warns(DataWarning, match="clusters"):
            process = model.fit_process([0.3, 0.5], cov_type="clustered", clusters=clusters)
        fit = process[0.5]
        frames = [fit.lincom(["d", "d - x", "d + x"]), process.difference(0.5, 0.3)]
        errors.append(np.concatenate([frame.std_error for frame in frames]))

    both, first, second = errors
    assert (both >= np.maximum(first, second) * (1 - 1e-9)).all()
    assert (both > 1.01 * np.maximum(first, second)).any()
