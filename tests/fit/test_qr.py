from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import eqrjax as eq
from tests.support import LEVELS, estimates, linear_program, loss, simulate, with_ones

WIDE_LEVELS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.99)
# Made by R's quantreg 5.94: rq(), then summary() with se = "nid" and se = "ker".
QUANTREG = pd.read_csv(Path(__file__).parents[1] / "data" / "quantreg.csv")


def hard_cases():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    y = X @ [1, 2, 3] + rng.normal(size=600)
    index = np.arange(1.0, 12_001)
    star, mroz, barro = eq.datasets.star(), eq.datasets.mroz(), eq.datasets.barro()
    return {
        "tiny y": (X, y * 1e-8),
        "huge y": (X, y * 1e8),
        "unequal units": (X * [1e-9, 1, 1e9], y),
        "ties": (rng.integers(3, size=X.shape) * 1.0, rng.integers(3, size=600) * 1.0),
        "mostly zero": (X, np.maximum(rng.normal(size=600) - 1, 0)),
        "cauchy": (X, rng.standard_cauchy(600)),
        "nearly collinear": (X[:, :1] + 1e-6 * X, y),
        "cubic": (np.c_[index, index**2, index**3], 1e-9 * index**3 + 50 * rng.normal(size=len(index))),
        "star": (np.c_[star["read"], star["experience"]] * 1.0, star["math"].to_numpy(float)),
        "mroz": (mroz.to_numpy()[:, 1:], mroz["hours"].to_numpy(float)),
        "barro": (barro.to_numpy()[:, 1:], barro["y.net"].to_numpy()),
    }


@pytest.mark.parametrize(("X", "y"), hard_cases().values(), ids=hard_cases())
def test_reaches_the_loss_of_a_linear_program(X, y):
    fit = eq.qr(X, y, WIDE_LEVELS)
    assert fit.converged.all()
    for tau, fitted in zip(WIDE_LEVELS, fit.predict().T, strict=True):
        best = loss(linear_program(with_ones(X - X.mean(axis=0)), y, tau), tau).sum()
        assert loss(y - fitted, tau).sum() <= best * (1 + 1e-7)


@pytest.mark.parametrize("coef", [[1, -2, 3, 0.5], [0, 0, 0, 0]])
def test_perfect_fit(coef):
    X, _ = simulate()
    fit = eq.qr(X, 2 + X @ coef, LEVELS)
    np.testing.assert_allclose(estimates(fit), [[2, *coef]] * 2, atol=1e-12)
    with pytest.warns(eq.EqrjaxWarning, match="are NaN.*perfect fit"):
        assert np.isnan(fit.std_errors("nid")).all()


@pytest.mark.parametrize("outlier", [1e12, 1e60])
def test_a_wild_outlier_counts_only_by_its_side(outlier):
    X, y = simulate()
    near, far = (estimates(eq.qr(X, np.r_[value, y[1:]], LEVELS)) for value in (1e3, outlier))
    np.testing.assert_allclose(far, near, atol=1e-7)


@pytest.mark.parametrize(("name", "formula"), [("engel", "foodexp ~ income"), ("barro", "y.net ~ .")])
def test_agrees_with_quantreg(name, formula):
    expected = QUANTREG[QUANTREG["data"] == name]
    fit = eq.qr(formula, getattr(eq.datasets, name)(), [0.1, 0.5, 0.9])
    assert list(fit.summary()["term"]) == list(expected["term"])
    np.testing.assert_allclose(fit.summary()["estimate"], expected["coef"], rtol=1e-6)
    for kind in "nid", "kernel":
        # quantreg subtracts a fixed 1.5e-8 from each spacing, whatever the units.
        np.testing.assert_allclose(fit.summary(kind=kind)["se"], expected[kind], rtol=1e-4)


def test_equal_slopes_agrees_with_quantregs_anova():
    fit = eq.qr("foodexp ~ income", eq.datasets.engel(), [0.25, 0.5, 0.75])
    test = fit.equal_slopes_test(kind="nid").iloc[0]
    assert test["df"] == 2
    assert test["statistic"] / 2 == pytest.approx(15.557, abs=1e-3)


@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
def test_integer_weights_are_repeated_rows(model):
    X, y = simulate()
    counts = np.random.default_rng(1).permutation(np.resize([0, 1, 2], len(y)))
    weighted, repeated = (
        model(X, y, LEVELS, weights=counts),
        model(X.repeat(counts, axis=0), y.repeat(counts), LEVELS),
    )
    for kind in weighted.kinds:
        pd.testing.assert_frame_equal(weighted.summary(kind=kind), repeated.summary(kind=kind), rtol=1e-4)


def test_weights_of_any_size():
    X, y = simulate()
    weights = np.exp(3 * np.random.default_rng(2).normal(size=len(y)))
    best = weights @ loss(linear_program(with_ones(X), y, 0.25, weights), 0.25)
    for factor in 1e-12, 1, 1e6:
        fit = eq.qr(X, y, LEVELS, weights=weights * factor)
        assert weights @ loss(y - fit.predict()[:, 0], 0.25) == pytest.approx(best, rel=1e-8)


def test_reflection_and_the_order_of_levels():
    X, y = simulate()
    np.testing.assert_allclose(
        estimates(eq.qr(X, -y, LEVELS[::-1])), -estimates(eq.qr(X, y, LEVELS)), atol=1e-8
    )


def test_intercept_only():
    _, y = simulate(n=121)
    np.testing.assert_allclose(eq.qr("y ~ 1", {"y": y}, LEVELS).intercept, np.quantile(y, LEVELS))


@pytest.mark.parametrize("enabled", [False, True])
def test_leaves_x64_alone_and_compiles_once(compilations, enabled):
    with jax.enable_x64(enabled):
        eq.qr(*simulate(0), LEVELS)
        compilations.clear()
        assert eq.qr(*simulate(1), (0.1, 0.2)).coef.dtype == np.float64
        assert not compilations
        assert jax.config.jax_enable_x64 == enabled


def test_smoothed_fit_solves_its_estimating_equations():
    X, y = simulate()
    fit = eq.smoothed_qr(X, y, LEVELS)
    for tau, found in zip(LEVELS, estimates(fit), strict=True):
        root = optimize.fsolve(
            lambda b, tau=tau: (tau - stats.norm.cdf((with_ones(X) @ b - y) / fit.bandwidth)) @ with_ones(X),
            found + 0.05,
        )
        np.testing.assert_allclose(found, root, atol=1e-4)


def test_default_bandwidth_follows_the_units_and_resists_outliers():
    X, y = simulate()
    bandwidth = eq.smoothed_qr(X, y, LEVELS).bandwidth
    assert bandwidth == pytest.approx(1.5 * ((4 + np.log(120)) / 120) ** 0.4, rel=0.25)
    assert eq.smoothed_qr(X, 1e6 * y, LEVELS).bandwidth == pytest.approx(1e6 * bandwidth)
    assert eq.smoothed_qr(X, np.r_[1e15, y[1:]], LEVELS).bandwidth == pytest.approx(bandwidth, rel=0.1)


def test_huge_equal_weights_change_nothing_in_float32():
    X, y = simulate()
    plain, heavy = (eq.qr(X, y, 0.31, weights=np.full(len(y), w), dtype="float32") for w in (1, 1e20))
    np.testing.assert_allclose(heavy.coef, plain.coef, atol=1e-3)
