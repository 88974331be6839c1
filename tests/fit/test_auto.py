"""`auto_qr` and `compare`, and what the models for any predictors share."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import eqrjax as eq
from eqrjax._inference.held_out import checked_folds
from eqrjax._input.gather import gather
from eqrjax._selection import stacking
from tests.support import LEVELS, loss, simulate, wide

X, Y = simulate()
WIDE_X, WIDE_Y = wide()
MODELS = {"auto": eq.auto_qr, "pls": eq.pls_qr, "lasso": eq.penalized_qr}
ROWS = np.arange(len(Y))
PAIRS = [(ROWS[fold != ROWS % 5], ROWS[fold == ROWS % 5]) for fold in range(5)]


@cache
def on_wide_data(name):
    return MODELS[name](WIDE_X, WIDE_Y, LEVELS)


def test_the_weights_minimise_their_objective():
    rng = np.random.default_rng(0)
    levels, weights, prior = np.array(LEVELS), rng.integers(1, 3, 60), rng.uniform(1, 3, 8)
    # Candidates that are far off, as some of these are, once sent a long first step astray.
    residuals = rng.normal(size=60) + np.geomspace(0.3, 30, 8)[:, None, None] * rng.normal(size=(8, 2, 60))
    standardised = stacking._standardised(residuals, weights, levels)

    def objective(logs):
        shares = special.softmax(logs)
        mixed = np.tensordot(shares, standardised, 1)
        losses = (levels[:, None] - 0.5) * mixed + np.hypot(mixed, 0.5) / 2
        return losses.mean(axis=0) @ weights + 2 * special.rel_entr(shares, prior / prior.sum()).sum()

    theirs = optimize.minimize(objective, -np.arange(8.0), method="Powell", tol=1e-12)
    ours = stacking.of_quantiles(residuals, weights, levels, prior)
    # Dropping a weight below 1e-5 costs at most twice that.
    assert objective(np.log(ours + 1e-300)) < theirs.fun + 2e-5
    np.testing.assert_allclose(ours, special.softmax(theirs.x), atol=1e-3)


def test_on_wide_data_it_predicts_well_and_is_calibrated():
    new_X, new_y = wide(99, 4000)
    below, inside, losses = [], [], []
    for seed in range(15):
        X, y = wide(seed)
        fit = eq.auto_qr(X, y, LEVELS, seed=seed)
        residuals = new_y[:, None] - fit.predict(new_X)
        below.append((residuals < 0).mean(axis=0))
        lower, upper = fit.predict_interval(new_X).T
        inside.append(((lower <= new_y) & (new_y <= upper)).mean())
        unconditional = new_y[:, None] - np.quantile(y, LEVELS)
        losses.append([loss(values, np.array(LEVELS)).mean() for values in (residuals, unconditional)])
    # Each share has a Monte Carlo error of about 0.02.
    np.testing.assert_allclose(np.mean(below, axis=0), LEVELS, atol=0.07)
    assert np.mean(inside) == pytest.approx(0.8, abs=0.07)
    assert np.divide(*np.mean(losses, axis=0)) < 0.5


def test_the_gain_is_against_plain_fits_of_the_same_folds():
    fit = eq.auto_qr(X, Y, (0.33, 0.71), folds=PAIRS)
    table = eq.compare(X, Y, (0.33, 0.71), models=["qr"], folds=PAIRS)
    own = fit._held_out.losses(fit.tau).mean()
    # The gain also charges for the noise of recalibrating, which those residuals leave out.
    assert 0 < 1 - own / table.loc["qr", "loss"] - fit.gain < 0.03
    assert eq.auto_qr(X, Y, (0.33, 0.71), folds=PAIRS[:1]).gain is None
    with pytest.raises(eq.InputError, match="holds out only 2"):
        eq.auto_qr(X, Y, (0.33, 0.71), folds=[(ROWS[2:], ROWS[:2])])
    assert 0 < fit.gain_se < 0.1
    assert list(fit.weights.index) == ["envelope", "ridge", "lasso", "plain"]
    assert fit.weights.sum() == pytest.approx(1)
    assert f"{abs(fit.gain):.1%}" in str(fit)
    assert on_wide_data("auto").gain is None


@pytest.mark.parametrize("name", MODELS)
def test_wide_fits_say_why_they_have_no_intervals(name):
    fit = on_wide_data(name)
    assert fit.kinds == ()
    assert list(fit.summary()) == ["tau", "term", "estimate"]
    assert len(str(fit).splitlines()) < 25
    for ask in fit.conf_int, fit.cov, fit.bootstrap, fit.equal_slopes_test, partial(fit.wald_test, "x0"):
        with pytest.raises(eq.InputError, match=r"would need 244 rows.*predict_interval"):
            ask()
    figures = [fit.plot(), fit.plot(["x0"]), fit.plot_selection()]
    figures += [fit.plot_path()] if name == "lasso" else []
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_wide_fit_gives_the_same_band(tmp_path, name):
    fit = on_wide_data(name)
    fit.save(tmp_path / "fit.eqr")
    np.testing.assert_allclose(eq.load(tmp_path / "fit.eqr").predict_interval(), fit.predict_interval())


@pytest.mark.parametrize("name", MODELS)
def test_dependent_and_constant_columns_are_fine(name):
    odd = np.c_[X[:, :2], X[:, 0], np.full(len(Y), 0.1)]
    with pytest.raises(eq.InputError, match="auto_qr, pls_qr or penalized_qr"):
        eq.qr(odd[:, :3], Y)
    fit = MODELS[name](odd, Y, LEVELS)
    assert not fit.coef[:, 3].any()
    np.testing.assert_allclose(fit.coef[:, 0], fit.coef[:, 2], atol=1e-3)
    plain = eq.qr(X[:, :2], Y, LEVELS)
    assert (np.abs(fit.coef[:, :2] * [2, 1] - plain.coef) < 3 * plain.se).all()
    with pytest.raises(eq.InputError, match="is constant"):
        fit.conf_int()


@pytest.mark.parametrize("name", MODELS)
def test_rows_without_weight_and_the_scale_of_sampling_weights_change_nothing(name):
    weights = np.random.default_rng(0).lognormal(size=len(Y)) * (ROWS >= 10)
    fit = MODELS[name](X, Y, LEVELS, weights=weights, weight_type="sampling")
    other = MODELS[name](X, np.where(ROWS < 10, 50, Y), LEVELS, weights=1e6 * weights, weight_type="sampling")
    assert (np.abs(other.coef - fit.coef) < 0.01 * fit.se).all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("y", [np.full(len(Y), 3.0), X @ [1, 2, 0, -1.0]], ids=["constant", "exact"])
def test_a_response_without_noise_is_fitted(name, y):
    np.testing.assert_allclose(MODELS[name](X, y, LEVELS).predict(), np.c_[y, y], atol=0.05)


@pytest.mark.parametrize("name", ["auto", "pls"])
@pytest.mark.parametrize("noise", [1e-4, 0])
def test_with_little_noise_the_slopes_are_as_precise(name, noise):
    X = np.random.default_rng(1).normal(size=(len(Y), 5))
    fit = MODELS[name](X[:, :4], X[:, 0] + 2 * X[:, 1] + noise * X[:, 4], LEVELS)
    np.testing.assert_allclose(fit.coef, [[1, 2, 0, 0]] * 2, atol=noise + 1e-6)


@pytest.mark.parametrize("options", [{}, {"dim": 4}])
def test_a_small_group_with_a_large_effect_is_not_taken_for_outliers(options):
    group = ROWS % 20 == 0
    fit = eq.pls_qr(np.c_[group, X[:, 1:]], Y + 1000 * group, LEVELS, **options)
    np.testing.assert_allclose(fit.coef[:, 0], 1000, atol=10)


def test_a_response_that_is_mostly_zero_keeps_its_quantiles():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(len(Y), 4))
    y = (ROWS % 4 == 0) * (1 + 20 * X[:, 0] + 0.3 * rng.normal(size=len(Y)))
    fit = eq.auto_qr(X, y, (0.1, 0.9))
    assert np.abs(fit.predict()[:, 0]).mean() < 0.3
    assert fit.coef[1, 0] == pytest.approx(20, abs=5)


def test_a_band_takes_in_the_ties_at_its_edges():
    new_X, new_y = simulate(99, 2000)
    cut = np.quantile(Y, 0.7)
    for seed in range(4):
        lower, upper = eq.pls_qr(X, 1.0 * (cut < Y), (0.1, 0.9), seed=seed).predict_interval(new_X).T
        # Ties on its edges may raise a band's coverage to one, so its width is bounded instead.
        assert ((lower <= (new_y > cut)) & ((new_y > cut) <= upper)).mean() > 0.7
        assert np.mean(upper - lower) < 1.2


def test_many_categories_of_two_rows_can_be_cross_validated():
    frame = pd.DataFrame({"y": Y, "a": X[:, 0], "pair": np.where(ROWS < 80, ROWS // 2, -1)})
    data = gather("y ~ a + C(pair)", frame)
    folds = checked_folds(data, 3, np.random.default_rng(0), "{}")
    assert all(np.linalg.matrix_rank(data.design[train > 0]) == 42 for train in folds.train)
    assert folds.held.sum() > len(Y) - 30


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_float32_is_close(name):
    double, single = (MODELS[name](X, Y, LEVELS, dtype=dtype) for dtype in ("float64", "float32"))
    assert (np.abs(single.coef - double.coef) < 0.2 * double.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_kept_column_is_not_shrunk(name):
    rng = np.random.default_rng(0)
    slopes = []
    for _ in range(20):
        X = rng.normal(size=(120, 30))
        y = 0.15 * X[:, 0] + rng.normal(size=120)
        slopes.append([MODELS[name](X, y, keep=keep).coef[0] for keep in ([0], ())])
    kept, shrunk = np.mean(slopes, axis=0)
    assert kept == pytest.approx(0.15, abs=0.08)
    assert shrunk < kept / 2


def test_compare_agrees_with_fitting_each_fold():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, w=1.0 + ROWS % 2)
    frame.loc[7, "a"] = np.nan
    models = {"plain": "qr", "empty": partial(eq.penalized_qr, alpha=10)}
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1") as caught:
        table = eq.compare(
            "y ~ .", frame, (0.33, 0.71), models=models, folds=PAIRS, weights="w", missing="drop"
        )
    assert len(caught) == 1
    assert list(table.index) == ["plain", "empty"]
    complete, total = frame.dropna(), 0
    for train, test in PAIRS:
        fit = eq.qr(
            complete[list("abcd")],
            complete["y"],
            (0.33, 0.71),
            weights=complete["w"] * complete.index.isin(train),
        )
        held = complete[complete.index.isin(test)]
        total += held["w"].to_numpy() @ loss(held[["y"]].to_numpy() - fit.predict(held), fit.tau)
    np.testing.assert_allclose(
        table.loc["plain", ["loss_0.33", "loss_0.71"]].astype(float), total / complete["w"].sum()
    )
    assert table.loc["empty", "loss_diff"] > 4 * table.loc["empty", "se_diff"] > 0


@pytest.mark.slow
def test_compare_leaves_out_what_cannot_be_fitted():
    assert set(eq.compare(WIDE_X, WIDE_Y, LEVELS).index) == {"auto", "pls", "ridge", "lasso"}


def test_compare_names_what_cannot_be_fitted():
    for models, message in [
        (["qr"], "Model 'qr' cannot be fitted"),
        (["forest"], "must be one of"),
        ([lambda X, y, tau: None], "functools.partial"),
        (["qr", eq.qr], "same name"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            eq.compare(WIDE_X, WIDE_Y, LEVELS, models=models)
