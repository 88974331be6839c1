"""Sampling weights."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import eqrjax as eq
from tests.support import LEVELS, Z_LIMIT, simulate, slow_case, with_ones

X, Y = simulate()
WEIGHTS = np.random.default_rng(0).lognormal(sigma=0.7, size=len(Y))


def directional(X, y, tau, **options):
    return eq.directional_qr(np.c_[y, X[:, 0]], X[:, 1], tau=[0.1, 0.2], directions=8, **options)


MODELS = {
    "qr": eq.qr,
    "smoothed": eq.smoothed_qr,
    "composite": eq.composite_qr,
    "reduced rank": eq.reduced_rank_qr,
    "envelope": eq.envelope_qr,
    "bayes": eq.bayes_qr,
    "directional": directional,
    "bayes envelope": eq.bayes_envelope_qr,
    "bayes directional": partial(directional, method="bayes"),
}
SLOW = ("bayes envelope", "bayes directional")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in MODELS]
)
def test_nothing_depends_on_their_scale(name):
    small, large = (
        MODELS[name](X, Y, LEVELS, weights=WEIGHTS * total / WEIGHTS.sum(), weight_type="sampling")
        for total in (1, 3e8)
    )
    assert "sampling weights" in repr(small)
    for kind in small.kinds:
        pd.testing.assert_frame_equal(small.summary(kind=kind), large.summary(kind=kind))
    if hasattr(small, "selection"):
        pd.testing.assert_frame_equal(small.selection, large.selection)


def test_equal_weights_are_none():
    weighted = eq.smoothed_qr(X, Y, LEVELS, weights=np.full(len(Y), 1234.5), weight_type="sampling")
    pd.testing.assert_frame_equal(weighted.summary(), eq.smoothed_qr(X, Y, LEVELS).summary())


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (eq.qr, ["robust", "kernel"]),
        (eq.smoothed_qr, ["robust", "sandwich"]),
        slow_case(eq.composite_qr, ["kernel"]),
        slow_case(partial(eq.reduced_rank_qr, rank=1), ["kernel"]),
    ],
    ids=["qr", "smoothed", "composite", "reduced rank"],
)
def test_errors_match_the_spread_when_the_weights_follow_a_predictor(model, kinds):
    """Rows far out on x0 weigh most, so errors from the effective size alone would be wrong for it."""

    def fit(seed):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, size=(120, 4))
        y = 3 * X.sum(axis=1) + rng.normal(size=120)
        return model(X, y, LEVELS, weights=0.1 + X[:, 0] ** 4, weight_type="sampling")

    fits = [fit(seed) for seed in range(150)]
    spread = np.std([fit.coef for fit in fits], axis=0).mean(axis=0)
    for kind in kinds:
        errors = np.mean([fit.std_errors(kind) for fit in fits], axis=(0, 1))
        # A common factor is each kind's own small-sample bias.
        np.testing.assert_allclose(errors / errors[1:].mean(), spread / spread[1:].mean(), rtol=0.15)
        assert 0.85 < errors[0] / spread[0] < 1.4


def test_the_bootstrap_resamples_rows_and_not_units_of_weight():
    fit = eq.qr(X, Y, LEVELS, weights=WEIGHTS, weight_type="sampling")
    by_row = eq.qr(X, Y, LEVELS, weights=WEIGHTS / WEIGHTS.sum(), weight_type="frequency")
    np.testing.assert_allclose(
        fit.bootstrap(200).se, by_row.bootstrap(200, cluster=np.arange(120)).se, rtol=1e-3
    )


def test_fractional_weights_warn_unless_their_type_is_stated():
    with pytest.warns(eq.EqrjaxWarning, match='not whole numbers.*weight_type="sampling"'):
        eq.qr(X, Y, LEVELS, weights=WEIGHTS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        eq.qr(X, Y, LEVELS, weights=WEIGHTS, weight_type="frequency")
        eq.qr(X, Y, LEVELS, weights=np.ceil(WEIGHTS))
    with pytest.raises(eq.InputError, match=r'add up to 1.*weight_type="sampling"'):
        eq.smoothed_qr(X, Y, LEVELS, weights=WEIGHTS / WEIGHTS.sum(), weight_type="frequency")
    with pytest.raises(eq.InputError, match="weight_type must be one of"):
        eq.qr(X, Y, LEVELS, weights=WEIGHTS, weight_type="survey")


def test_loo_takes_away_no_more_than_a_rows_weight():
    weights = np.where(np.arange(len(Y)) % 2, 1, 0.1)
    fit = eq.bayes_qr(X, Y, LEVELS, weights=weights, weight_type="frequency")
    table = fit.loo(pointwise=True).query("tau == 0.25")
    light = np.flatnonzero(weights < 1)
    row = light[np.argmax(np.linalg.norm(np.linalg.qr(with_ones(X))[0][light], axis=1))]
    without = weights * (np.arange(len(Y)) != row)
    draws = eq.bayes_qr(X, Y, LEVELS, weights=without, weight_type="frequency").draws
    location = draws["intercept"][0] + draws["coef"][0] @ X[row]
    scale = draws["scale"][0] / np.sqrt(0.25 * 0.75)
    logs = stats.laplace_asymmetric.logpdf(Y[row], np.sqrt(0.25 / 0.75), location, scale)
    error = np.sqrt(2) * stats.variation(np.exp(logs), axis=None) / np.sqrt(logs.size / 4)
    assert abs(table["elpd_loo"][row] - special.logsumexp(logs) + np.log(logs.size)) < Z_LIMIT * error
