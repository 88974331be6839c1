"""The default errors of plain quantile regression, and the rank intervals beside them."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqrjax as eq
from eqrjax.core._inference import robust
from tests.support import LEVELS, assert_rate, holds, simulate, with_ones

X, Y = simulate()


@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
def test_tends_to_the_sandwich_of_a_misspecified_model(model):
    """The true quantiles are curved and their spread varies, so neither H nor J is a multiple of ZᵀZ."""

    def location(x):
        return 1.5 * x**2

    def spread(x):
        return 1 + 0.7 * x

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 40_000)
    fit = model(x, location(x) + spread(x) * rng.normal(size=len(x)), 0.2)
    standardised = (fit.predict() - location(x)) / spread(x)
    below = stats.norm.cdf(standardised)
    design = with_ones(x)
    bread = np.linalg.inv(design.T * (stats.norm.pdf(standardised) / spread(x)) @ design)
    expected = bread @ (design.T * (0.8**2 * below + 0.2**2 * (1 - below))) @ design @ bread
    np.testing.assert_allclose(fit.se, np.sqrt(expected[1, 1]), rtol=0.06)


@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
def test_covers_in_samples_from_real_data(model):
    population = eq.datasets.mroz()[["age", "education", "experience", "hours", "nwincome"]].to_numpy(float)
    levels = 0.1, 0.9
    truth = eq.qr(population[:, :4], population[:, 4], levels).coef
    samples = population[np.random.default_rng(0).integers(len(population), size=(150, 120))]
    limits = np.array([model(rows[:, :4], rows[:, 4], levels).conf_int() for rows in samples])
    assert_rate(holds(limits, truth), 0.95, slack=0.015)


@pytest.mark.filterwarnings("ignore::eqrjax.EqrjaxWarning")
def test_covers_beside_many_fixed_effects_where_nid_does_not():
    rng = np.random.default_rng(0)
    dummies = np.eye(20)[np.arange(200) // 10, 1:]
    fits = [
        eq.qr(np.c_[rng.normal(size=(200, 4)), dummies], rng.normal(size=200), (0.5, 0.9)) for _ in range(200)
    ]
    median, tail = np.swapaxes([holds(fit.conf_int()[:, :4], 0) for fit in fits], 0, 1)
    assert_rate(median, 0.95, slack=0.01)
    # Only one row of each group lies beyond this level, and docs/qr.md states the shortfall.
    assert_rate(tail, 0.91)
    assert np.mean([holds(fit.conf_int(kind="nid")[1, :4], 0) for fit in fits]) < 0.8


def test_covers_where_the_spread_varies_greatly_and_only_because_it_allows_for_that(monkeypatch):
    rng = np.random.default_rng(0)
    fits = []
    for _ in range(600):
        X = np.exp(0.7 * rng.normal(size=(120, 4)))
        fits.append(eq.qr(X, X[:, 0] ** 2 * rng.normal(size=120), LEVELS))
    X = np.exp(0.7 * rng.normal(size=(100_000, 1)))
    # No other predictor matters, so the population's slope is that of the first alone.
    truth = np.array([-1, 1]) * eq.qr(X, X[:, 0] ** 2 * rng.normal(size=len(X)), LEVELS[1]).coef
    without = copy.deepcopy(fits)
    assert_rate([holds(fit.conf_int()[:, 0], truth) for fit in fits], 0.95, slack=0.01)
    monkeypatch.setattr(robust, "_MOST_UNEVENNESS", 0)
    assert np.mean([holds(fit.conf_int()[:, 0], truth) for fit in without]) < 0.9


@pytest.mark.parametrize("slope", [0, 0.3, 0.6])
def test_unevenness_is_the_variance_of_the_log_spread(slope):
    X = np.random.default_rng(0).normal(size=(20_000, 4))
    # These residuals are so large that the floor under their logarithms does not matter.
    sizes = 1e6 * np.exp(slope * X[:, 0] + X[:, 3])[None]
    sample = eq.qr(X[:, :3], X[:, 3])._fitted.sample
    assert robust._unevenness(sample, sample.whitened(), sizes).item() == pytest.approx(slope**2, rel=0.1)


def test_a_category_of_one_row_leaves_the_other_errors_alone():
    alone = np.arange(len(Y)) == 7
    with_it = eq.qr(np.c_[X[:, :3], alone], Y, LEVELS).se
    assert np.isfinite(with_it).all()
    np.testing.assert_allclose(with_it[:, :3], eq.qr(X[:, :3], Y, LEVELS, weights=~alone).se, rtol=0.1)


@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
def test_follows_the_units_and_the_reflection(model):
    units = np.array([1e-6, 1, 1e6, -3])
    turned = model((X + 5)[::-1] * units, -1e8 * Y[::-1], LEVELS[::-1])
    np.testing.assert_allclose(turned.se * np.abs(units) / 1e8, model(X, Y, LEVELS).se, rtol=0.03)


def test_too_few_rows_beyond_a_level_are_reported():
    with pytest.warns(eq.EqrjaxWarning, match=r"tau = 0.99, too few rows lie beyond.*about 1.2"):
        eq.qr(X, Y, (0.5, 0.99)).conf_int()


def test_rounding_noise_on_tied_responses_is_not_significant():
    fit = eq.qr(X, np.where(np.quantile(Y, 0.9) < Y, 1 + Y**2, 0), (0.1, 0.25))
    assert (fit.se > 1e-3).all()
    assert (fit.wald_test(["x0", "x1"])["p_value"] > 0.99).all()
    resampled = fit.bootstrap(200)
    with pytest.warns(eq.EqrjaxWarning, match="every replicate gives the same value"):
        assert (resampled.conf_int().prod(axis=-1) < 0).all()
    assert (resampled.wald_test(["x0", "x1"])["p_value"] > 0.99).all()
    assert (resampled.wald_test(["x0", "x1"], 0.1)["p_value"] == 0).all()


def test_rank_intervals_are_quantregs():
    fit = eq.qr("foodexp ~ income", eq.datasets.engel(), [0.1, 0.5, 0.9], se="rank")
    # From quantreg 5.94: summary(rq(foodexp ~ income, tau = 0.5, data = engel), se = "rank").
    median = fit.summary(0.9).query("tau == 0.5")
    np.testing.assert_allclose(
        median[["lower", "upper"]], [[53.25915, 114.01156], [0.48702, 0.60199]], atol=1e-5
    )
    assert "rank standard errors" in repr(fit)
    assert fit.wald_test("income", fit.conf_int()[1, 0, 1])["p_value"][1] == pytest.approx(0.05)
    pd.testing.assert_frame_equal(fit.equal_slopes_test(), fit.equal_slopes_test(kind="robust"))
    with pytest.raises(eq.InputError, match="no covariance"):
        fit.cov()
