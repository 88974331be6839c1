"""Fits with no intercept."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import norm

import eqrjax as eq
from eqrjax.sklearn import QuantileRegressor
from tests.support import LEVELS, assert_rate, linear_program, loss, simulate, with_ones

X, Y = simulate()


@pytest.mark.parametrize("n", [120, 5000])
def test_the_exact_fit_solves_the_linear_program(n):
    X, y = simulate(n=n)
    X[:3] = 0
    fit = eq.qr(X, y + 50, LEVELS, intercept=False)
    assert not fit.intercept.any()
    for tau, fitted in zip(LEVELS, fit.predict().T, strict=True):
        best = loss(linear_program(X, y + 50, tau), tau).sum()
        assert loss(y + 50 - fitted, tau).sum() == pytest.approx(best, rel=1e-9)


def test_the_smoothed_fit_minimises_its_loss():
    def objective(coef):
        residual = Y - X @ coef
        return (residual * (0.25 - ndtr(-residual)) + norm.pdf(residual)).sum()

    fit = eq.smoothed_qr(X, Y, LEVELS, bandwidth=1.0, intercept=False)
    np.testing.assert_allclose(fit.coef[0], minimize(objective, np.zeros(4), tol=1e-10).x, atol=1e-4)


@pytest.mark.parametrize("kind", ["robust", "nid", "kernel", "rank", "bootstrap"])
def test_a_column_of_ones_serves_as_the_intercept(kind):
    usual, own = eq.qr(X[:, :3], Y, LEVELS), eq.qr(with_ones(X[:, :3]), Y, LEVELS, intercept=False)
    if kind == "bootstrap":
        usual, own = (fit.bootstrap(40, cluster=np.arange(120) % 30) for fit in (usual, own))
    numbers = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(own.summary(kind=kind)[numbers], usual.summary(kind=kind)[numbers], rtol=1e-4)
    tests = own.wald_test("x1", kind=kind), usual.wald_test("x0", kind=kind)
    np.testing.assert_allclose(*tests, rtol=1e-3)


def test_a_formula_says_the_same_and_everything_follows(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)
    expected = eq.qr(X, Y, LEVELS, intercept=False)
    for formula in "y ~ 0 + .", "y ~ . - 1":
        eq.qr(formula, frame, LEVELS).save(tmp_path / "fit")
        fit = eq.load(tmp_path / "fit")
        np.testing.assert_allclose(fit.predict(frame), expected.predict())
    assert "no intercept" in repr(fit) and "(Intercept)" not in repr(fit)
    assert len(fit.plot().axes) == 4
    lower, upper = fit.predict_interval(coverage=0.5).T
    assert 0.4 < ((lower < Y) & (upper > Y)).mean() < 0.65
    np.testing.assert_allclose(QuantileRegressor(LEVELS, fit_intercept=False).fit(X, Y).coef_, expected.coef)
    with pytest.raises(eq.InputError, match="removes the intercept, which this model needs"):
        eq.composite_qr("y ~ 0 + .", frame)


@pytest.mark.slow
@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
@pytest.mark.parametrize("has_offset", [False, True], ids=["through the origin", "misspecified"])
def test_intervals_cover_and_joint_tests_keep_their_size(model, has_offset):
    def draw(rng, n):
        X = rng.uniform(0.5, 3, (n, 3))
        return X, X @ [1, 2, 0] + X[:, 0] * rng.standard_t(5, n) + 3 * has_offset

    rng, levels, count = np.random.default_rng(0), [0.1, 0.5, 0.9], 400
    truth = eq.qr(*draw(rng, 10**6), levels, intercept=False).coef
    covered, rejected = [], []
    for _ in range(count):
        fit = model(*draw(rng, 200), levels, intercept=False)
        lower, upper = np.moveaxis(fit.conf_int(), -1, 0)
        covered.append((lower <= truth) & (truth <= upper))
        rejected.append([fit.wald_test(np.eye(3), truth[k]).p_value[k] < 0.05 for k in range(3)])
    for k in range(3):
        assert_rate(np.array(covered)[:, k], 0.95, slack=0.015)
    assert_rate(rejected, 0.05, slack=0.015)
