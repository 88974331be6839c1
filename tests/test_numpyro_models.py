"""The NumPyro models under NumPyro's own tools."""

from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density

from eqrjax.numpyro_models import envelope_model, quantile_model
from tests.support import simulate

pytestmark = pytest.mark.usefixtures("x64")

X, Y = simulate(0, 50)
TAU, SCALE, COEF = 0.8, 0.5, np.array([1.0, -1.0, 0.5, 0.0])
SITES = {"eta": COEF, "level": np.array(2.0), "scale": np.array(SCALE)}
INTERCEPT = 2 - X.mean(axis=0) @ COEF


def repeated(sites, count):
    return {name: np.repeat(np.asarray(value)[None], count, axis=0) for name, value in sites.items()}


def densities(X, y):
    residual = y - INTERCEPT - X @ COEF
    return np.log(TAU * (1 - TAU) / SCALE) - residual * (TAU - (residual < 0)) / SCALE


@pytest.mark.parametrize("model", [quantile_model, partial(envelope_model, dim=4)])
def test_the_likelihood_has_a_term_for_each_row(model):
    found = log_likelihood(model, repeated(SITES, 3), X, Y, TAU)["y"]
    np.testing.assert_allclose(found, np.tile(densities(X, Y), (3, 1)))


def test_new_rows_keep_the_intercept_that_was_drawn():
    new, sites = X + 10, SITES | {"intercept": INTERCEPT}
    found = log_likelihood(quantile_model, repeated(sites, 1), new, Y, TAU)["y"]
    np.testing.assert_allclose(found[0], densities(new, Y))
    drawn = Predictive(quantile_model, repeated(sites, 400))(jax.random.key(0), new, None, TAU)["y"]
    assert np.mean(drawn < INTERCEPT + new @ COEF) == pytest.approx(TAU, abs=4 * 0.4 / drawn.size**0.5)


def test_a_censored_rows_term_is_the_share_of_draws_at_its_limit():
    limits = INTERCEPT + X @ COEF + np.array([[-1.0], [0.5]])
    draws = Predictive(quantile_model, repeated(SITES, 400))(
        jax.random.key(0), X, None, TAU, censor=tuple(limits)
    )
    for limit in limits:
        terms = log_likelihood(quantile_model, repeated(SITES, 1), X, limit, TAU, censor=tuple(limits))["y"]
        np.testing.assert_allclose(np.exp(terms), np.mean(draws["y"] == limit), atol=4 * 0.5 / 20_000**0.5)


def test_weights_scale_the_terms_and_a_row_of_none_may_be_missing():
    weights = np.arange(50) % 3
    y = np.where(weights == 0, np.nan, Y)

    def total(y, weights):
        return log_density(quantile_model, (X, y, TAU), {"weights": weights}, SITES)[0]

    assert total(y, 2 * weights) - total(y, weights) == pytest.approx(weights @ densities(X, Y))
