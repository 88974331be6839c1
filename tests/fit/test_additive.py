"""Additive fits: against true curves and a general optimiser, and their intervals against their coverage."""

import pickle
import warnings
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

import eqrjax as eq
from eqrjax.core._additive import splines
from eqrjax.core._numerics.quadratic import nearest_feasible
from eqrjax.sklearn import ModelRegressor
from experiments.evidence import curves
from tests.support import slow_case

LEVELS = curves.LEVELS
FORMULA = "y ~ group + s(x0)"
DATA = curves.sample(curves.DESIGNS["fan"], 300, 0)
GRID = pd.DataFrame({"x0": np.linspace(0, 1, 101), "group": 0})


@cache
def fitted():
    return eq.additive_qr(FORMULA, DATA, LEVELS)


def test_a_spline_is_scipys_within_its_range_and_straight_beyond():
    x = np.random.default_rng(0).lognormal(size=200)
    spline = splines.learn(x, np.ones(200), 10)
    np.testing.assert_allclose(spline.knots, np.quantile(x, np.linspace(0, 1, 9)))
    coef = np.random.default_rng(1).normal(size=10)
    expected = interpolate.BSpline(np.pad(spline.knots, 3, "edge"), spline.rotation @ coef, 3)
    np.testing.assert_allclose((spline.columns(x) + spline.center) @ coef, expected(x), atol=1e-12)
    ends, beyond = spline.knots[[0, -1]], np.array([-2.0, 3.0])
    found = (spline.columns(ends + beyond) + spline.center) @ coef
    np.testing.assert_allclose(found, expected(ends) + beyond * expected(ends, 1))


def test_the_fit_is_the_optimum_that_scipy_finds():
    fit = fitted()
    grid, X, y = fit._grid, fit._data.design, DATA["y"].to_numpy()
    ridge = np.pad(grid.ridge, ((0, 0), (1, 0)))
    start = np.pad(grid.parts, ((0, 0), (1, 0)))
    unit = 1 / np.sqrt(ridge + np.square(X / grid.spread[:, None]).sum(axis=0))

    def objective(steps):
        step = unit * steps.reshape(start.shape)
        residual = grid.residuals(X[:, 1:], y) - grid.patterns @ step @ X.T / grid.spread
        z = residual / grid.bandwidth
        losses = residual * (grid.taus[:, None] - stats.norm.cdf(-z)) + grid.bandwidth * stats.norm.pdf(z)
        return grid.importance @ losses.sum(axis=1) + np.sum(ridge * (start + step) ** 2) / 2

    origin = np.zeros(start.size)
    best = optimize.minimize(objective, origin, method="L-BFGS-B", options={"maxiter": 8})
    # One standard error in any direction costs about a quarter.
    assert objective(origin) - best.fun < 1e-3


def test_the_quadratic_program_is_solved_as_by_nonnegative_least_squares(x64):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, 12))
    least = rows @ rng.normal(size=12) - rng.exponential(size=40)
    dual, _ = optimize.nnls(np.vstack([rows.T, least]), np.eye(13)[-1])
    np.testing.assert_allclose(nearest_feasible(rows, least), rows.T @ dual / (1 - least @ dual), atol=1e-5)


@pytest.mark.parametrize(("name", "most"), [("wave", 0.16), ("straight", 0.33)])
def test_bands_cover_along_the_curve_and_the_error_is_small(name, most):
    found = curves.trial(curves.DESIGNS[name], 300, 60)
    # The mean over 60 samples of a share along a curve has an error of about 0.01.
    assert 0.90 < found["covered"].mean() < 0.98
    assert np.sqrt(found["squares"].mean()) < most
    assert found["converged"].all()


def test_a_linear_terms_intervals_cover_with_and_without_clusters():
    held = []
    for index in range(60):
        frame = curves.sample(curves.DESIGNS["wave"], 300, index)
        # The groups are made of clusters of five rows, each of which has a shock of its own.
        codes = frame.groupby("group").cumcount() // 5 * 2 + frame["group"]
        shocked = frame.assign(y=frame["y"] + np.random.default_rng(index).normal(size=100)[codes])
        for rows, cluster in (frame, None), (shocked, codes):
            lower, upper = eq.additive_qr(FORMULA, rows, LEVELS, cluster=cluster).conf_int()[1:-1, 0].T
            held.append(np.mean((lower < 1) & (upper > 1)))
    assert np.all(np.abs(np.reshape(held, (-1, 2)).mean(axis=0) - 0.94) < 0.055)


def test_smoothness_follows_the_data():
    line, wave = (
        eq.additive_qr(FORMULA, curves.sample(curves.DESIGNS[n], 300, 1), LEVELS)
        for n in ("straight", "wave")
    )
    assert 1 <= line.edf["s(x0)"] < 3
    assert 6 < wave.edf["s(x0)"] < 14


def test_levels_hold_their_shares_never_cross_and_do_not_depend_on_each_other():
    fit = fitted()
    np.testing.assert_allclose((fit.residuals < 0).mean(axis=0), LEVELS, atol=0.01)
    with pytest.warns(eq.EqrjaxWarning, match=r"far outside the range of s\(x0\).*straight line"):
        assert fit.crossings(GRID.assign(x0=GRID["x0"] * 20 - 10)) == 0
    others = eq.additive_qr(FORMULA, DATA, [0.95, 0.1, 0.2, 0.3, 0.5])
    np.testing.assert_allclose(others.coef[[0, -1]], fit.coef[[-1, 2]], atol=1e-9)
    with warnings.catch_warnings(action="error"):
        fit.predict(GRID)


def test_a_centile_inverts_the_quantiles():
    fit = fitted()
    for tau, quantile in zip(LEVELS, fit.predict(GRID[20:]).T, strict=True):
        np.testing.assert_allclose(fit.centile(GRID[20:], quantile), tau, atol=0.005)
    assert 0.99 < fit.centile({"x0": 0.5, "group": 0, "y": 100.0}).item() < 1


def test_units_shifts_and_signs_do_not_matter_and_a_weight_repeats_a_row():
    moved = eq.additive_qr(
        FORMULA, DATA.assign(x0=1e5 - DATA["x0"] * 1e3, y=7 - DATA["y"] / 1e4), LEVELS[::-1]
    )
    np.testing.assert_allclose((7 - moved.predict()) * 1e4, fitted().predict(), atol=0.005)
    np.testing.assert_allclose(moved.se[:, 0] * 1e4, fitted().se[:, 0], rtol=0.01)
    counts = np.arange(300) % 3
    weighted = eq.additive_qr(FORMULA, DATA, LEVELS, weights=counts)
    repeated = eq.additive_qr(FORMULA, DATA.loc[DATA.index.repeat(counts)], LEVELS)
    np.testing.assert_allclose(weighted.predict(GRID), repeated.predict(GRID), atol=1e-6)
    np.testing.assert_allclose(weighted.se, repeated.se, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [
        ("decreasing", 1, -1),
        *(
            slow_case(*case)
            for case in (("increasing", 1, 1), ("convex", 2, 1), ("increasing concave", 2, -1))
        ),
    ],
)
def test_a_shape_holds_at_every_level_even_against_the_data(shape, order, sign):
    frame = curves.sample(curves.DESIGNS["wave"], 300, 0)
    fit = eq.additive_qr(f'y ~ group + s(x0, shape="{shape}", df=10)', frame, [0.001, 0.25, 0.5, 0.75, 0.999])
    values = fit.curves().pivot(index="value", columns="tau", values="estimate").to_numpy()
    assert fit.converged.all()
    assert (sign * np.diff(values, order, axis=0)).min() > -1e-9


def test_a_shape_is_asked_only_of_the_levels_that_are_fitted():
    # The lowest quantiles fall, and the upper half rises.
    fit = eq.additive_qr('y ~ group + s(x0, shape="increasing", df=10)', DATA, np.linspace(0.5, 0.9, 5))
    truth = curves.DESIGNS["fan"].quantile(GRID.to_numpy(), 0.5)
    assert (
        np.abs(fit.predict(GRID)[:, 0] - truth).mean()
        < 1.2 * np.abs(fitted().predict(GRID)[:, 2] - truth).mean()
    )


def test_each_group_has_its_own_curve_and_a_cycle_closes(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": rng.uniform(0, 3, 600), "hour": rng.integers(0, 24, 600), "sex": ["f", "m"] * 300}
    )

    def truth(rows):
        return np.where(rows["sex"] == "f", np.sin(2 * rows["age"]), 2 + rows["age"]) + np.cos(
            np.pi * rows["hour"] / 12
        )

    fit = eq.additive_qr(
        "y ~ s(age, by=sex) + s(hour, cyclic=True)", frame.assign(y=truth(frame) + rng.normal(size=600) / 4)
    )
    assert np.abs(fit.predict() - truth(frame)).mean() < 0.05
    assert list(fit.edf.index) == ["s(age)[f]", "s(age)[m]", "s(hour)"]
    assert fit.summary()["term"].tolist() == ["(Intercept)", "C(sex)[T.m]"]
    np.testing.assert_allclose(fit.predict(frame.assign(hour=frame["hour"] + 48)), fit.predict())
    with pytest.raises(eq.InputError, match="level 'x', which the fit has not seen"):
        fit.predict(frame.assign(sex="x"))
    fit.save(tmp_path / "fit.eqr")
    for copy in eq.load(tmp_path / "fit.eqr"), pickle.loads(pickle.dumps(fit)):
        assert repr(copy) == repr(fit)
        np.testing.assert_array_equal(copy.predict(frame), fit.predict(frame))
    assert len(fit.plot().axes) == 3
    assert len(fit.plot_centiles().axes) == 2
    fit.plot("sex").savefig(tmp_path / "figure.png")


@pytest.mark.slow
def test_arrays_scikit_learn_and_the_core_give_what_a_formula_does(x64):
    X, y, expected = DATA[["x0", "group"]].to_numpy(), DATA["y"].to_numpy(), fitted().predict(GRID)
    np.testing.assert_allclose(eq.additive_qr(X, y, LEVELS).predict(GRID.to_numpy()), expected)
    np.testing.assert_allclose(
        ModelRegressor("additive", LEVELS).fit(DATA[list(GRID)], y).predict(GRID), expected
    )

    @jax.jit
    def analyse(X, y):
        fit = eq.core.additive_qr(X, y, LEVELS, smooths=[0])
        return eq.core.predict(fit, GRID.to_numpy()), eq.core.inference(fit, X, y, LEVELS).se

    quantiles, errors = analyse(X, y)
    np.testing.assert_allclose(quantiles, expected, atol=1e-6)
    np.testing.assert_allclose(errors[:, 1], fitted().se[:, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_and_a_band_follow_from_the_contract():
    fit = fitted()
    np.testing.assert_allclose(fit.bootstrap(100).se[1:-1, 0], fit.se[1:-1, 0], rtol=0.3)
    new = curves.sample(curves.DESIGNS["fan"], 2000, 1)
    lower, upper = fit.predict_interval(new, 0.9).T
    assert new["y"].between(lower, upper).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_more_columns_than_rows_and_wild_responses_do_no_harm():
    frame = curves.sample(curves.DESIGNS["three"], 50, 0)
    fit = eq.additive_qr("y ~ s(x0) + s(x1) + s(x2)", frame)
    assert fit.converged
    assert np.isfinite(fit.curves()["se"]).all()
    wild = eq.additive_qr(FORMULA, DATA.assign(y=DATA["y"].where(DATA.index >= 3, 1e12)), LEVELS)
    assert np.abs(wild.predict(GRID) - fitted().predict(GRID))[:, 1:-1].max() < 0.2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(group)", "only 2 distinct values, and a curve needs at least 5"),
        ("y ~ x0", "no curve to fit"),
        ("y ~ x0 + s(x0)", "linearly dependent"),
        ("y ~ s(x0):group", r"write s\(x, by=group\)"),
        ("y ~ s(x0, shape='up')", "shape must be"),
        ("y ~ s(x0, shape='convex concave')", "shape must be"),
        ("y ~ s(x0, shape='convex', cyclic=1)", "a cyclic curve cannot be convex"),
        ("y ~ s(x0, cyclic=-1)", "cyclic must be True"),
        ("y ~ s(x0, k=10)", "is df="),
        ("y ~ s(x0, df=2)", "df of s"),
        ("y ~ s(x0, by=x0)", "300 levels"),
        ("y ~ s(x0, by='group')", "no quotes"),
    ],
)
def test_bad_input_is_named(formula, message):
    with pytest.raises(eq.InputError, match=message):
        eq.additive_qr(formula, DATA)


def test_another_model_refuses_a_smooth_term():
    with pytest.raises(eq.InputError, match="only additive_qr"):
        eq.qr(FORMULA, DATA)


def test_a_curve_that_needs_more_freedom_says_so():
    with pytest.warns(eq.EqrjaxWarning, match="nearly all its degrees of freedom"):
        eq.additive_qr(FORMULA, DATA.assign(y=DATA["y"] + 100 * np.sin(45 * DATA["x0"])), LEVELS)


@pytest.mark.parametrize(
    "terms", ["s(x0, by=k, df=5) + k", "s(x0, by=C(k), df=5)", "C(k) + s(x0, by=k, df=5)"]
)
@pytest.mark.slow
def test_each_level_of_by_has_its_own_effect_however_it_is_written(terms):
    frame = DATA.assign(
        k=np.arange(300) % 3, y=lambda d: d["x0"] + 3 * (d["k"] == 1) + np.cos(np.arange(300)) / 4
    )
    fit = eq.additive_qr(f"y ~ {terms}", frame)
    np.testing.assert_allclose(fit.predict({"x0": 0.5, "k": [0, 1, 2]}), [0.5, 3.5, 0.5], atol=0.15)
    assert len(fit.plot_centiles().axes) == 3
    with pytest.raises(eq.InputError, match="which the fit has not seen"):
        fit.predict({"x0": 0.5, "k": 7})
