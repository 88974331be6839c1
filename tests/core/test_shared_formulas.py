"""The formulas that serve both NumPy and JAX code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqrjax.core._numerics.arrays import quantiles
from eqrjax.core._numerics.design import column_products, gram, products_with_rows_last
from eqrjax.core._numerics.levels import difference_quotient, score_factor

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(7, 3))
WEIGHTS = RNG.uniform(size=(7, 2))
GRAMS = np.einsum("ik,ia,ib->kab", WEIGHTS, MATRIX, MATRIX)


@pytest.mark.parametrize("xp", [np, jnp])
def test_gram_takes_one_or_many_columns_of_weights(xp):
    one = gram(xp.asarray(MATRIX), xp.asarray(WEIGHTS[:, 0]))
    many = gram(xp.asarray(MATRIX), xp.asarray(WEIGHTS))
    assert isinstance(one, xp.ndarray)
    assert isinstance(many, xp.ndarray)
    np.testing.assert_allclose(one, GRAMS[0])
    np.testing.assert_allclose(many, GRAMS)


def test_either_table_of_products_gives_the_same_gram():
    matrix = jnp.asarray(MATRIX)
    for products in column_products(matrix), products_with_rows_last(matrix.T):
        np.testing.assert_allclose(gram(matrix, WEIGHTS[:, 0], products), GRAMS[0])


@pytest.mark.parametrize("xp", [np, jnp])
def test_difference_quotient_floors_or_drops_a_small_spacing(xp):
    spacing = xp.asarray([[2.0, 0.0], [-1.0, 4.0]])
    width = xp.asarray([0.1, 0.2])
    with jax.numpy_rank_promotion("raise"), np.errstate(all="raise"):
        floored = difference_quotient(spacing, width, xp.asarray([0.5, 1.0]), drop_below_floor=False)
        dropped = difference_quotient(spacing, 0.1, 0, drop_below_floor=True)
    np.testing.assert_allclose(floored, [[0.1, 0.4], [0.4, 0.1]])
    np.testing.assert_allclose(dropped, [[0.1, 0], [0, 0.05]])


def test_the_scores_factor_takes_levels_in_any_order_and_repeated():
    taus = np.array([0.7, 0.1, 0.7, 0.4])
    factor = score_factor(taus)
    np.testing.assert_allclose(factor @ factor.T, np.minimum.outer(taus, taus) - np.outer(taus, taus))


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_quantile_that_is_met_exactly_does_not_depend_on_the_scale_of_the_weights(xp):
    values, counts = np.arange(64.0), 1 + np.arange(64) % 4
    expected = np.quantile(np.repeat(values, counts), [0.25, 0.5, 0.75], method="inverted_cdf")
    for scale in np.linspace(0.1, 1, 10):
        found = quantiles(xp.asarray(values[None]), xp.asarray(scale * counts), (0.25, 0.5, 0.75))
        np.testing.assert_array_equal(found.ravel(), expected)
