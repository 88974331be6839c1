"""Folds, and the bands that they calibrate."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import eqrjax as eq
from eqrjax._inference.held_out import HeldOut, checked_folds
from eqrjax._input.gather import gather
from tests.support import LEVELS, simulate, slow_case

X, Y = simulate()
ROWS = np.arange(len(Y))
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, school=ROWS // 8)
FORMULA = "y ~ a + b + c + d"


def folds_of(folds, **options):
    return checked_folds(gather(FORMULA, FRAME, **options), folds, np.random.default_rng(0), "{}")


@pytest.mark.parametrize("folds", ["forward", TimeSeriesSplit(4)])
def test_time_ordered_folds_train_on_the_past_of_the_rows_with_weight(folds):
    found = folds_of(folds, weights=ROWS < 100)
    assert found.held[-1, 99] == 1
    for train, held in zip(*found, strict=True):
        np.testing.assert_array_equal(train, held.argmax() > ROWS)


@pytest.mark.parametrize("folds", ["school", list(GroupKFold(5).split(X, Y, FRAME["school"]))])
def test_grouped_folds_keep_each_group_whole(folds):
    held = folds_of(folds).held.reshape(5, 15, 8)
    assert (held == held[..., :1]).all()
    assert (held.sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "integer from 2"),
        (2.5, "integer from 2"),
        (None, "must be a number"),
        ("class", "columns of groups are 'school'"),
        (GroupKFold(3), "and no groups"),
        ([], "holds out no row"),
        ([(ROWS, ROWS[:5])], "also holds out"),
        ([(ROWS[:50], [120])], "positions from 0 to 119"),
        ([([], ROWS)], "no row to train on"),
        ([(ROWS[:3], ROWS[3:])], "Too few rows"),
        (ROWS % 5, "not pairs"),
    ],
)
def test_bad_folds_name_their_remedy(folds, message):
    with pytest.raises(eq.InputError, match=message):
        folds_of(folds)


def test_a_band_is_the_fit_moved_by_order_statistics_of_refitted_residuals():
    levels = 0.11, 0.5, 0.87
    pairs = [(ROWS[:61], ROWS[61:90]), (ROWS[:90], ROWS[90:])]
    residuals = np.concatenate(
        [
            Y[test, None] - eq.qr(X, Y, levels, weights=np.isin(ROWS, train)).predict(X[test])
            for train, test in pairs
        ]
    )
    # Of 59 residuals, a new one is below the sixth with probability 6/60.
    shifts = np.sort(residuals, axis=0)[[5, 53], [0, 2]]
    fit = eq.qr(X, Y, levels)
    np.testing.assert_allclose(
        fit.predict_interval(X[:5], folds=pairs), fit.predict(X[:5])[:, [0, 2]] + shifts, atol=1e-6
    )
    with pytest.raises(eq.InputError, match="needs 199 held-out rows"):
        fit.predict_interval(coverage=0.99)
    assert np.ptp(np.diff(eq.qr(X, Y).predict_interval())) < 1e-9


def test_a_smoothed_quantile_is_that_of_the_blurred_residuals():
    rng = np.random.default_rng(0)
    residuals = rng.exponential(size=50)
    bandwidth = 3 * np.ptp(np.quantile(residuals, [0.1, 0.9])) / (2.563 * np.sqrt(50))
    blurred = residuals + bandwidth * rng.normal(size=(20000, 50))
    found = HeldOut(residuals[None], np.ones(50)).smoothed_quantile(0, 0.8)
    assert found == pytest.approx(np.quantile(blurred, 0.8), abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        eq.penalized_qr,
        eq.auto_qr,
        slow_case(eq.pls_qr),
        slow_case(eq.envelope_qr),
        slow_case(eq.reduced_rank_qr),
    ],
)
def test_a_fit_calibrates_on_its_own_folds(tmp_path, model):
    model(FORMULA, FRAME, LEVELS, folds="forward").save(tmp_path / "fit.eqr")
    fit = eq.load(tmp_path / "fit.eqr")
    # Forward folds hold out half the rows, and ten random ones all of them.
    with pytest.raises(eq.InputError, match="there are 60"):
        fit.predict_interval(coverage=0.98)
    lower, upper = fit.predict_interval(coverage=0.9, folds=5).T
    assert 0.85 < ((lower <= Y) & (upper >= Y)).mean() < 0.97


@pytest.mark.parametrize(
    "model",
    [eq.qr, *(slow_case(model) for model in (eq.smoothed_qr, eq.composite_qr))],
)
@pytest.mark.filterwarnings("ignore:The data reject")
def test_bands_cover_where_the_fitted_quantiles_do_not(model):
    fitted, calibrated = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(560, 15))
        y = np.abs(X[:, 0]) + np.exp(0.4 * X[:, 1]) * rng.exponential(size=560)
        fit = model(X[:60], y[:60], [0.1, 0.9])
        for shares, band in (fitted, fit.predict(X[60:])), (calibrated, fit.predict_interval(X[60:])):
            shares.append(((band[:, 0] <= y[60:]) & (y[60:] <= band[:, 1])).mean())
    # The Monte Carlo error is below 0.01.
    assert np.mean(calibrated) == pytest.approx(0.8, abs=0.045)
    assert np.mean(fitted) < np.mean(calibrated) - 0.04
