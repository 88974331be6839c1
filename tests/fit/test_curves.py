"""`auto_qr` with curves, against the true quantiles and against its own linear fit."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqrjax as eq
from eqrjax._models.curves import ridge
from eqrjax.sklearn import AutoQuantileRegressor
from tests.support import LEVELS, loss, simulate

NAMES = list("abcd")


def draw(seed, n=120):
    """A bend and an interaction, beside a column that does nothing. Return the true quantiles too."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 4)), columns=NAMES)
    middle = (frame["a"] ** 2 + frame["b"] * frame["c"]).to_numpy()
    return frame.assign(y=middle + rng.normal(size=n) / 2), middle[:, None] + stats.norm.ppf(LEVELS) / 2


(DATA, _), (NEW, TRUTH) = draw(0), draw(1, 3000)


@cache
def fitted():
    return eq.auto_qr("y ~ .", DATA, LEVELS, curves=True)


def mean_loss(quantiles):
    return loss(NEW["y"].to_numpy()[:, None] - quantiles, np.array(LEVELS)).mean()


def test_finds_a_bend_and_an_interaction_and_says_what_it_gains():
    fit = fitted()
    own, linear = mean_loss(fit.predict(NEW)), mean_loss(fit.linear.predict(NEW))
    assert mean_loss(TRUTH) < own < 0.5 * linear
    assert fit.gain == pytest.approx(1 - own / linear, abs=3 * fit.gain_se + 0.05)
    assert fit.weights.sum() == pytest.approx(1)
    assert fit.weights["kernel"] > 0.5
    lower, upper = fit.predict_interval(NEW, 0.5).T
    # Calibration on 120 rows leaves an error of 0.046.
    assert NEW["y"].between(lower, upper).mean() == pytest.approx(0.5, abs=0.14)


def test_on_linear_data_it_stays_with_the_linear_fit_and_the_default_is_silent():
    (X, y), (new, responses) = simulate(), simulate(1, 3000)
    fit = eq.auto_qr(X, y, LEVELS, curves=True)
    with warnings.catch_warnings(action="error"):
        linear = eq.auto_qr(X, y, LEVELS)
    np.testing.assert_array_equal(fit.linear.coef, linear.coef)
    with warnings.catch_warnings(action="ignore"):
        own, plain = (
            loss(responses[:, None] - each.predict(new), np.array(LEVELS)).mean() for each in (fit, linear)
        )
    assert own / plain == pytest.approx(1, abs=0.02)


def test_the_default_says_when_curves_would_plainly_do_better():
    with pytest.warns(eq.EqrjaxWarning, match="Curves would predict better.*curves=True"):
        fit = eq.auto_qr("y ~ .", DATA.assign(y=DATA["y"] - DATA["b"] * DATA["c"]), LEVELS)
    assert "Pass curves=True" in repr(fit)


def test_a_left_out_prediction_is_that_of_a_fit_to_the_other_rows(monkeypatch):
    monkeypatch.setattr(ridge, "_PENALTIES", np.array([2.0]))
    monkeypatch.setattr(ridge, "_CLIP", 1e6)
    X, y = simulate()
    found = ridge.fit(X.copy(), ridge.Rows(X, y, np.ones(120)))
    design, penalty = np.column_stack([np.ones(120), X]), np.diag([0, *[2 * X.var(axis=0).sum()] * 4])
    coef = np.linalg.solve(design[1:].T @ design[1:] + penalty, design[1:].T @ y[1:])
    assert found.left_out[0] == pytest.approx(design[0] @ coef)


def test_partial_dependence_shows_the_bend_and_the_idle_column(tmp_path):
    table = fitted().partial_dependence().query("tau == 0.25")
    bend, idle = (table[table["term"] == name] for name in "ad")
    assert np.corrcoef(bend["value"] ** 2, bend["estimate"])[0, 1] > 0.97
    assert np.ptp(idle["estimate"]) < 0.15 * np.ptp(bend["estimate"])
    for figure in fitted().plot(), fitted().plot_selection(), fitted().plot_calibration(NEW):
        figure.savefig(tmp_path / "figure.png")


def test_has_no_slopes_and_warns_far_from_the_data():
    fit = fitted()
    assert not hasattr(fit, "coef")
    with pytest.raises(eq.InputError, match="has no conf_int"):
        fit.conf_int()
    with pytest.warns(eq.EqrjaxWarning, match="1 of 1 rows lie far outside the fitted range of 'a'"):
        assert np.diff(fit.predict(NEW[:1].assign(a=1e6))) >= 0
    with pytest.warns(eq.EqrjaxWarning, match="missing value"):
        assert np.isnan(fit.predict(NEW[:2].assign(a=[0, np.nan]), missing="drop")[:, 0]).tolist() == [
            False,
            True,
        ]


def test_is_saved_and_serves_scikit_learn(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.eqr")
    copy = eq.load(tmp_path / "fit.eqr")
    assert repr(copy) == repr(fit)
    np.testing.assert_array_equal(copy.predict(NEW), fit.predict(NEW))
    regressor = AutoQuantileRegressor(LEVELS, curves=True).fit(DATA[NAMES], DATA["y"])
    np.testing.assert_allclose(regressor.predict(NEW[NAMES]), fit.predict(NEW))
    assert not hasattr(regressor, "coef_")


@pytest.mark.slow
def test_compare_ranks_it_first_on_curved_data():
    table = eq.compare(DATA[NAMES], DATA["y"], LEVELS, models=["qr", "additive", "curves"], folds=3)
    assert list(table.index) == ["curves", "additive", "qr"]


@pytest.mark.slow
def test_with_plenty_of_rows_the_linear_fit_tries_little_and_loses_nothing():
    (X, y), (new, responses) = simulate(0, 30_000), simulate(1, 30_000)
    fit = eq.auto_qr(X, y, LEVELS)
    assert len(fit.selection) == 7
    own, plain = (
        loss(responses[:, None] - each.predict(new), np.array(LEVELS)).mean()
        for each in (fit, eq.qr(X, y, LEVELS))
    )
    assert own / plain == pytest.approx(1, abs=0.001)
    assert fit.gain == pytest.approx(0, abs=0.002)


def test_whole_weights_do_not_make_noise_look_like_curves():
    noise = DATA.assign(y=np.random.default_rng(0).normal(size=120))
    fit = eq.auto_qr("y ~ .", noise, LEVELS, curves=True, weights=np.full(120, 5))
    assert fit.weights["linear"] > 0.7
    assert fit.gain == pytest.approx(0, abs=0.04)
    assert fit.predict(noise[:0]).shape == (0, 2)


def test_a_constant_response_is_left_to_the_linear_fit():
    np.testing.assert_allclose(
        eq.auto_qr("y ~ .", DATA.assign(y=0.001), LEVELS, curves=True).predict(), 0.001, atol=1e-6
    )
