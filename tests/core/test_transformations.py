"""Every core function under the caller's own transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqrjax import core
from tests.support import has_only_exact_products, simulate

TAUS = (0.2, 0.5, 0.8)
SHORT = {"draws": 10, "warmup": 20}


def key_of(y):
    return jax.random.key(jnp.abs(1000 * y[0]).astype(jnp.int32))


def taus_of(y, shift):
    return jnp.array(TAUS, y.dtype) + shift


def inference(X, y, shift=0.0):
    fit = core.envelope_qr(X, y, 0.7 + shift, dim=2)
    return fit._replace(objective=core.envelope_inference(fit, X, y, 0.7 + shift).statistic)


def with_errors(fit, X, y, tau, **options):
    """Return the fit with its slopes' errors in place of the slopes."""
    return fit._replace(coef=core.inference(fit, X, y, tau, **options).se[..., 1:])


def clustered(X, y, shift=0.0):
    pair = jnp.arange(len(y)) % 20, jnp.arange(len(y)) // 3
    return with_errors(core.qr(X, y, 0.7 + shift), X, y, 0.7 + shift, cluster=pair)


def lagged(X, y, shift=0.0):
    taus = taus_of(y, shift)
    return with_errors(core.reduced_rank_qr(X, y, taus, rank=1), X, y, taus, lags=2)


def censored(X, y, shift=0.0):
    fit = core.censored_qr(X, jnp.minimum(y, 6), taus_of(y, shift), censor=(None, 6))
    return with_errors(fit, X, jnp.minimum(y, 6), taus_of(y, shift))


def on_rows(estimator, tau, X, y, **options):
    """Fit times of which every fourth is cut short, and return the errors in place of the slopes."""
    event = jnp.arange(len(y)) % 4 > 0
    y = jnp.where(event, y, y - 2)
    rows = core.censored_qr(X, y, tau, event=event)
    return with_errors(estimator(X, y, tau, censor=rows, **options), X, y, tau, censor=rows)


def mode(X, y, shift=0.0):
    return core.posterior_mode(core.Position(y.mean(), 0 * X[0], y.std()), X, y, 0.7 + shift)


# Each takes the data, and a shift of its levels. A sampler's key changes with the data.
FUNCTIONS = {
    "qr": lambda X, y, shift=0.0: core.qr(X, y, 0.7 + shift),
    "smoothed_qr": lambda X, y, shift=0.0: core.smoothed_qr(X, y, 0.7 + shift),
    "composite_qr": lambda X, y, shift=0.0: core.composite_qr(X, y, taus_of(y, shift)),
    "directional_qr": lambda X, y, shift=0.0: core.directional_qr(
        X[:, :2], X[:, 2:], 0.2 + shift, jnp.ones(2, y.dtype)
    ),
    "envelope_qr": inference,
    "envelope_qr, auto": lambda X, y, shift=0.0: with_errors(
        core.envelope_qr(X, y, 0.6 + shift, dim="auto", key=key_of(y), folds=2), X, y, 0.6 + shift
    ),
    "reduced_rank_qr, auto": lambda X, y, shift=0.0: core.reduced_rank_qr(
        X, y, taus_of(y, shift + 0 * y[0]), rank="auto"
    ),
    "penalized_qr, auto": lambda X, y, shift=0.0: core.penalized_qr(
        X, y, 0.71 + shift, "auto", key=key_of(y)
    ),
    "envelope_qr, full": lambda X, y, shift=0.0: core.envelope_qr(X, y, 0.5 + shift, dim=2, moments="full"),
    **{
        f"reduced_rank_qr, {method}": lambda X, y, shift=0.0, method=method: core.reduced_rank_qr(
            X, y, taus_of(y, shift), rank=1, method=method
        )
        for method in ("gmm", "check_loss", "density_gmm")
    },
    **{
        f"bayes_qr, {s}": lambda X, y, shift=0.0, s=s: core.bayes_qr(
            key_of(y), X, y, 0.7 + shift, sampler=s, **SHORT
        )
        for s in ("hmc", "gibbs")
    },
    **{
        f"bayes_envelope_qr, {s}": lambda X, y, shift=0.0, s=s: core.bayes_envelope_qr(
            key_of(y), X, y, 0.7 + shift, dim=2, sampler=s, **SHORT
        )
        for s in ("collapsed", "published")
    },
    "censored_qr, limits": censored,
    "censored_qr, events": lambda X, y, shift=0.0: core.censored_qr(
        X, y, 0.4 + shift, event=jnp.arange(len(y)) % 4 > 0
    ),
    "envelope_qr, censored": lambda X, y, shift=0.0: on_rows(core.envelope_qr, 0.4 + shift, X, y, dim=2),
    "reduced_rank_qr, censored": lambda X, y, shift=0.0: on_rows(
        core.reduced_rank_qr, taus_of(y, shift) - 0.15, X, y, rank=1
    ),
    "posterior_mode": mode,
    "inference, clusters": clustered,
    "inference, lags": lagged,
    "pls_qr": lambda X, y, shift=0.0: core.pls_qr(X, y, taus_of(y, shift), dim=2),
    "penalized_qr": lambda X, y, shift=0.0: core.penalized_qr(X, y, 0.71 + shift, 0.05 + shift),
}
QUICK = ("qr", "bayes_qr, hmc", "reduced_rank_qr, gmm")


def slow_except(quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in FUNCTIONS]


@pytest.mark.parametrize("name", slow_except(["qr"]))
def test_compiles_once_for_any_data_level_and_key(x64, compilations, name):
    # There is no outer jit, which would hide whatever the function itself does on a second call.
    first = FUNCTIONS[name](*simulate(0, 60))
    assert compilations
    compilations.clear()
    second = FUNCTIONS[name](*simulate(1, 60), shift=0.05)
    assert not compilations
    assert not np.allclose(first.coef, second.coef)


@pytest.mark.parametrize("name", slow_except(QUICK))
def test_runs_over_a_thousand_data_sets(x64, name):
    X, y = map(np.array, zip(*(simulate(seed, 60) for seed in range(1000)), strict=True))
    run = jax.jit(jax.vmap(FUNCTIONS[name]))
    found = jax.block_until_ready(run(X, y))
    again = jax.block_until_ready(run(X[::-1], y[::-1]))
    assert np.isfinite(found.coef).all()
    assert np.mean(found.converged) > 0.97
    # A data set's answer does not depend on its neighbours in the batch.
    assert np.isclose(again.coef[::-1], found.coef, atol=1e-6).mean() > 0.99


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lowers_for_cuda_in_float32_with_batched_linear_algebra(x64, name):
    arguments = jax.ShapeDtypeStruct((37, 60, 14), np.float32), jax.ShapeDtypeStruct((37, 60), np.float32)
    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.vmap(FUNCTIONS[name])), platforms=["cuda"])(*arguments)
    assert all(out.dtype != np.float64 for out in exported.out_avals)
    text = exported.mlir_module()
    assert not re.search("callback|lapack", "".join(re.findall(r"custom_call @\w+", text)))
    assert has_only_exact_products(text)
    solvers = [
        line
        for line in text.splitlines()
        if re.search(r"custom_call @(cu|Qr)|stablehlo\.(cholesky|triangular_solve)", line)
    ]
    assert solvers
    assert all(re.search(r"tensor<(\d+x)*37x", line) for line in solvers)


def test_a_misspelt_method_is_refused():
    X, y = simulate()
    with pytest.raises(ValueError, match="moments must be"):
        core.envelope_qr(X, y, 0.5, dim=1, moments="Full")
    with pytest.raises(ValueError, match="method must be"):
        core.reduced_rank_qr(X, y, np.array(TAUS), rank=1, method="check")


def test_failure_is_a_status():
    X, y = simulate()
    assert core.qr(X, y, 0.5).converged
    assert not core.qr(X, np.r_[np.nan, y[1:]], 0.5).converged
    assert not core.qr(np.c_[X[:, :3], np.zeros(len(y))], y, 0.5).converged
    assert not core.qr(X, y, 1.5).converged
