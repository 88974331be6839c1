import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from eqrjax.core._numerics import linalg

pytestmark = pytest.mark.usefixtures("x64")


def positive_definite(order, count=()):
    rows = np.random.default_rng(order).normal(size=(*count, 3 * order, order))
    return rows.swapaxes(-1, -2) @ rows


@pytest.mark.parametrize("order", [1, 2, 5, 19])
def test_agrees_with_numpy(order):
    matrix = positive_definite(order)
    right = np.arange(order) + 1.0
    np.testing.assert_allclose(linalg.solve(jnp.array(matrix), right), np.linalg.solve(matrix, right))
    np.testing.assert_allclose(linalg.log_det(jnp.array(matrix)), np.linalg.slogdet(matrix).logabsdet)


def test_general_solve_pivots():
    matrix = np.array([[0, 2, 1], [1e-20, 0, 3], [4, 1, 0.0]])
    np.testing.assert_allclose(linalg.solve_general(jnp.array(matrix), jnp.eye(3)), np.linalg.inv(matrix))


@pytest.mark.parametrize("order", [3, 13])
def test_differentiates_twice_in_both_modes(order):
    function = jax.jit(lambda a: linalg.solve(a + a.T, jnp.ones(order)).sum() + linalg.log_det(a + a.T))
    check_grads(function, (jnp.array(positive_definite(order)),), order=2)


@pytest.mark.parametrize("order", [3, 13])
def test_indefinite_matrix_gives_nan(order):
    assert np.isnan(linalg.inverse_cholesky(-jnp.eye(order))).any()


@pytest.mark.timeout(120)
def test_independent_calls_under_a_large_nested_vmap_do_not_deadlock():
    first, second = positive_definite(19, (2, 3, 600))

    def both(a, b):
        return linalg.log_det(a), linalg.log_det(b), linalg.eigh(a).values, linalg.eigh(b).values

    _, second_log_det, first_eigenvalues, _ = jax.jit(jax.vmap(jax.vmap(both)))(first, second)
    np.testing.assert_allclose(second_log_det, np.linalg.slogdet(second).logabsdet)
    np.testing.assert_allclose(first_eigenvalues, np.linalg.eigvalsh(first))
