import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqrjax import core
from eqrjax.core._entry.blocked_vmap import in_blocks
from tests.support import simulate, slow_case

pytestmark = pytest.mark.usefixtures("x64")


def plain(X, y, *, power, shift=None):
    return {"value": jnp.sin(X.T @ y) ** power + (0 if shift is None else shift), "flag": y[0] > 0}


def in_small_blocks(function):
    names = list(inspect.signature(function).parameters)
    return lambda *given, **more: in_blocks(50)(function)(**dict(zip(names, given, strict=False)), **more)


blocked = jax.jit(in_small_blocks(plain), static_argnames="power")


def data(*batch):
    rng = np.random.default_rng(0)
    return rng.normal(size=(*batch, 5, 2)), rng.normal(size=(*batch, 5))


@pytest.mark.parametrize("batch", [(3,), (41,), (3, 41), (41, 3), (23, 23), (0,)])
def test_any_batch_gives_the_values_and_derivatives_of_a_plain_vmap(batch):
    def results(function):
        def run(X, y):
            return function(X, y=y, power=2, shift=y[1])

        for _ in batch:
            run = jax.vmap(run)
        return run(*data(*batch)), jax.grad(lambda X, y: run(X, y)["value"].sum(), (0, 1))(*data(*batch))

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), results(blocked), results(plain))


@pytest.mark.parametrize("batch", [(2,), slow_case((41,)), slow_case((2, 2)), (3, 41), slow_case((41, 3))])
def test_a_shared_argument_that_is_also_returned_has_its_derivative(batch):
    def fit(X, y, width):
        # A plain vmap leaves the first two unbatched, and puts the batch of the product on its last axis.
        return width, width * jnp.arange(3), jnp.sin(width * X.T @ y), (width * jnp.eye(2, 5)) @ y

    def derivatives(function):
        for _ in batch:
            function = jax.vmap(function, (0, 0, None))
        return jax.jacrev(lambda width: function(*data(*batch), width))(0.3)

    for found, expected in zip(derivatives(jax.jit(in_small_blocks(fit))), derivatives(fit), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("count", "platform", "loops"),
    [(20, "cpu", False), (41, "cpu", True), (41, "cuda", False), (4000, "cuda", True)],
)
def test_a_batch_is_split_for_a_cpus_cache_or_any_devices_memory(count, platform, loops):
    run = jax.jit(jax.vmap(lambda X, y: blocked(X, y, power=1)))
    text = jax.export.export(run, platforms=[platform])(*data(count)).mlir_module()
    assert ("stablehlo.while" in text) == loops


def test_levels_that_share_their_rows_match_single_fits():
    X, y = simulate(0, 5000)
    levels = np.arange(1, 20) / 20
    found = jax.vmap(lambda tau: core.qr(X, y, tau).coef)(levels)
    np.testing.assert_allclose(found, [core.qr(X, y, tau).coef for tau in levels], atol=1e-7)
