"""A call of every function of the core, for the tests that take each through JAX's transformations.

Each takes the data, a shift of its levels, and any weights. A sampler's key changes with the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqrjax import core

# No level times a sample's size is whole, so that the exact fits are unique.
TAU, TAUS = 0.703, (0.203, 0.503, 0.803)
SHORT = {"draws": 10, "warmup": 20}


class Value(NamedTuple):
    """What is not a fit, dressed as one."""

    coef: Any
    converged: Any = True


def key_of(y):
    return jax.random.key(jnp.where(np.arange(len(y)) == 0, 100 * jnp.abs(y), 0).sum().astype(jnp.int32))


def taus_of(y, shift):
    return jnp.array(TAUS, y.dtype) + shift


def events(y):
    return np.arange(len(y)) % 4 > 0


def at_tau(function, tau=TAU, **options):
    return lambda X, y, shift=0.0, **w: function(X, y, tau + shift, **options, **w)


def at_taus(function, **options):
    return lambda X, y, shift=0.0, **w: function(X, y, taus_of(y, shift), **options, **w)


def keyed(function, **options):
    return at_tau(lambda X, y, tau, **w: function(key_of(y), X, y, tau, **options, **w))


def with_errors(function, **dependence):
    """Return the fit with its slopes' errors in place of the slopes."""

    def call(X, y, tau, **options):
        fit = function(X, y, tau, **options)
        shared = {name: options[name] for name in options.keys() & {"weights", "weight_type"}}
        given = {name: value(len(y)) if callable(value) else value for name, value in dependence.items()}
        errors = core.inference(fit, X, y, tau, **shared, **given).se[..., 1:]
        return fit._replace(coef=errors, converged=fit.converged & jnp.isfinite(errors).all())

    return call


def envelope_test(X, y, tau, **w):
    fit = core.envelope_qr(X, y, tau, dim=2, **w)
    return fit._replace(coef=jnp.append(fit.coef, core.envelope_inference(fit, X, y, tau, **w).statistic))


def top_coded(X, y, tau, **w):
    return core.censored_qr(X, jnp.minimum(y, 6), tau, censor=(None, 6), **w)


def on_rows(estimator, **options):
    """Fit times of which every fourth is cut short, and return the errors in place of the slopes."""

    def call(X, y, tau, **w):
        y, tau = jnp.where(events(y), y, y - 2), 0.7 * tau
        rows = core.censored_qr(X, y, tau, event=events(y), **w)
        fit = estimator(X, y, tau, censor=rows, **options, **w)
        return fit._replace(coef=core.inference(fit, X, y, tau, censor=rows, **w).se[..., 1:])

    return call


def directional(X, y, tau, **w):
    return core.directional_qr(jnp.stack([y, X[:, 0]], axis=1), X[:, 1:], tau, jnp.ones(2, y.dtype), **w)


def panel(X, y, tau, sets=2, **options):
    rows = np.arange(len(y))
    return core.panel_qr(X, y, tau, (rows % 5, rows // 5 % 2)[:sets], **options)


def instrumented(X, y, tau, **w):
    """The last column is instrumented by two curves of itself."""
    return core.iv_qr(X, y, tau, jnp.stack([X[:, -1] + jnp.sin(X[:, -1]), jnp.cos(X[:, -1])], axis=1), **w)


def inverted(X, y, tau, **w):
    found = core.iv_test(X, y, tau, X[:, -1] + jnp.sin(X[:, -1]), 0.0, **w)
    return found._replace(coef=jnp.append(found.coef, found.statistic))


def treated(X, y, tau, has_errors=False, **w):
    fit = core.treatment_effects(X, y, tau, events(y), **w)
    found = core.inference(fit, X, y, tau, **w).se if has_errors else jnp.stack([fit.untreated, fit.effect])
    return Value(found, fit.converged & jnp.isfinite(found).all())


def position(X):
    one = jnp.ones((), X.dtype)
    return core.Position(one, jnp.full(X.shape[1], 0.1, X.dtype), one)


def sweep(X, y, tau, **w):
    kernel = core.kernel("gibbs", X, y, tau, **w)
    state, info = kernel.step(key_of(y), kernel.init(key_of(y), position(X)))
    coef = kernel.tune(state, info, 0, 1).position.coef
    return Value(coef, jnp.isfinite(coef).all())


def objectives(X, y, tau, **w):
    intercept, coef, *_ = position(X)
    basis = jnp.eye(X.shape[1], 2, dtype=X.dtype)
    values = [
        core.log_posterior(position(X), X, y, tau, **w),
        core.envelope_objective(intercept, coef, basis, X, y, tau, bandwidth=1.0, **w),
        core.reduced_rank_objective(intercept[None], coef[None], X, y, jnp.stack([tau]), bandwidth=1.0, **w),
    ]
    return Value(jnp.stack(values), jnp.isfinite(values[0]))


def predicted(X, y, tau, **w):
    fit = core.smoothed_qr(X, y, tau, **w)
    fit = fit._replace(intercept=jnp.nan_to_num(fit.intercept), coef=jnp.nan_to_num(fit.coef))
    losses = core.check_loss(core.predict(fit, jnp.eye(2, X.shape[1], dtype=X.dtype)), tau)
    return Value(jnp.where(fit.converged, losses, jnp.nan), fit.converged)


def penalised(penalty):
    return at_tau(core.penalized_qr, alpha=0.05, penalty=penalty)


# These have derivatives in both modes.
DIFFERENTIABLE = {
    "qr": at_tau(core.qr),
    "smoothed_qr": at_tau(core.smoothed_qr),
    "composite_qr": at_taus(core.composite_qr),
    "directional_qr": at_tau(directional),
    **{f"penalized_qr, {name}": penalised(name) for name in ("lasso", "ridge", "elastic_net", "scad")},
    "panel_qr, exact": at_tau(panel, jackknife=False),
    "panel_qr, moments": at_tau(panel, method="moments"),
    "iv_qr": at_tau(instrumented),
    "unconditional_qr": at_tau(core.unconditional_qr),
    "unconditional_qr, effects": at_tau(
        lambda X, y, tau, **w: core.unconditional_qr(X, y, tau, np.arange(len(y)) % 5, **w)
    ),
    "treatment_effects": at_tau(treated),
    "pls_qr": at_taus(core.pls_qr, dim=2),
    "censored_qr, limits": at_tau(top_coded, 0.403),
    "censored_qr, events": at_tau(
        lambda X, y, tau, **w: core.censored_qr(X, y, tau, event=events(y), **w), 0.4
    ),
    "envelope_qr": at_tau(core.envelope_qr, dim=2),
    "envelope_qr, keep": at_tau(core.envelope_qr, dim=1, keep=[2]),
    "envelope_qr, full": at_tau(core.envelope_qr, 0.5, dim=2, moments="full"),
    "reduced_rank_qr, gmm": at_taus(core.reduced_rank_qr, rank=1),
    "reduced_rank_qr, density_gmm": at_taus(core.reduced_rank_qr, rank=2, method="density_gmm"),
    "objectives": at_tau(objectives),
    "predict": at_tau(predicted),
    "bootstrap, blocks": keyed(core.bootstrap, replicates=3, block=2),
}
# The answers of these depend on the rows' positions, through random numbers or their order in time.
BY_POSITION = {
    "envelope_qr, auto": at_tau(with_errors(core.envelope_qr), 0.6, dim="auto", folds=2),
    "penalized_qr, auto": at_tau(core.penalized_qr, alpha="auto"),
    **{f"bayes_qr, {s}": keyed(core.bayes_qr, sampler=s, **SHORT) for s in ("hmc", "gibbs")},
    **{
        f"bayes_envelope_qr, {s}": keyed(core.bayes_envelope_qr, dim=2, sampler=s, **SHORT)
        for s in ("collapsed", "published")
    },
    "kernel": at_tau(sweep),
    "inference, lags": at_taus(with_errors(core.reduced_rank_qr, lags=2), rank=1),
    "bootstrap": keyed(core.bootstrap, replicates=3),
    "bootstrap, blocks": DIFFERENTIABLE["bootstrap, blocks"],
}
FUNCTIONS = (
    DIFFERENTIABLE
    | BY_POSITION
    | {
        "reduced_rank_qr, auto": lambda X, y, shift=0.0, **w: core.reduced_rank_qr(
            X, y, taus_of(y, shift + 0 * jnp.nanmin(y)), rank="auto", **w
        ),
        "reduced_rank_qr, check_loss": at_taus(core.reduced_rank_qr, rank=1, method="check_loss"),
        "envelope_inference": at_tau(envelope_test),
        "envelope_qr, censored": at_tau(on_rows(core.envelope_qr, dim=2), 0.57),
        "reduced_rank_qr, censored": at_taus(on_rows(core.reduced_rank_qr, rank=1)),
        "posterior_mode": at_tau(lambda X, y, tau, **w: core.posterior_mode(position(X), X, y, tau, **w)),
        "inference, censored": at_taus(
            lambda X, y, *rest, **w: with_errors(top_coded)(X, jnp.minimum(y, 6), *rest, **w)
        ),
        "additive_qr": at_taus(core.additive_qr, smooths=[core.Smooth(0, "increasing", df=5)]),
        "inference, additive": at_tau(with_errors(core.additive_qr), smooths=[core.Smooth(1, df=5)]),
        "inference, panel": at_tau(with_errors(panel), sets=1),
        "iv_test": at_tau(inverted),
        "inference, instruments": at_tau(with_errors(instrumented)),
        "inference, unconditional": at_tau(with_errors(core.unconditional_qr)),
        "inference, treatment": at_tau(treated, has_errors=True),
        "inference, clusters": at_tau(
            with_errors(core.qr, cluster=lambda n: (jnp.arange(n) % 20, jnp.arange(n) // 3))
        ),
    }
)


def slow_except(quick, names=FUNCTIONS):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def total(fit):
    """Return a number that depends on every slope and intercept."""
    weights = np.arange(1, fit.coef.size + 1, dtype=fit.coef.dtype) / fit.coef.size
    return jnp.sin(fit.coef.ravel() * weights).sum() + jnp.sum(getattr(fit, "intercept", 0))
