"""The standard errors, intervals and predictions of any core fit."""

from __future__ import annotations

import inspect
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.arguments import failed_unless
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import linearise
from eqrjax.core._inference.dependence import Dependence, covariance, numbered
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.distributions import critical_value
from eqrjax.core._numerics.precision import exact_products

# The rows in a block of a large vmap. It is more than a fit takes, since no member waits for a slower one.
_BLOCK_ROWS = 160_000


@documented
class Inference(NamedTuple):
    """The uncertainty of a fit, which `eqrjax.core.inference` returns.

    The terms are the intercept and then the slopes. A directional fit has its normal between the two. For a
    fit of several levels, every field has a leading axis for them.

    Attributes
    ----------
    se : (terms,) array
        The standard errors.
    cov : (terms, terms) array
        The covariance matrix.
    lower, upper : (terms,) array
        The limits of the confidence intervals.

    Examples
    --------
    {simulated}
    >>> found = eq.core.inference(eq.core.qr(X, y, 0.5), X, y, 0.5)
    >>> print(found.se.shape, found.cov.shape)
    (5,) (5, 5)
    """

    se: Float[Array, "... terms"]
    cov: Float[Array, "... terms terms"]
    lower: Float[Array, "... terms"]
    upper: Float[Array, "... terms"]


def given_dependence(cluster: Any, count: int | None, lags: int, n: int) -> Dependence | None:
    if not isinstance(lags, Integral) or not 0 <= lags < max(n // 3, 1):
        raise ValueError(f"lags must be a whole number from 0 and below a third of the {n} rows, not {lags}.")
    if cluster is None:
        return Dependence.of(block=int(lags) + 1) if lags else None
    if lags:
        raise ValueError("Give cluster or lags, not both. For a panel, cluster by the unit and the period.")
    if cluster.shape not in ((n,), (n, 2)):
        raise ValueError(f"cluster must hold one or two codes for each of the {n} rows, not {cluster.shape}.")
    columns = cluster.reshape(n, -1).T
    if count is None:
        return Dependence.of(*map(numbered, columns))
    return Dependence.of(*columns.astype(jnp.int32))._replace(slots=count)


def cluster_codes(cluster: Any) -> Array:
    """Return one or two columns of codes. Those on the host are numbered there, since JAX may narrow them."""
    if isinstance(cluster, tuple | list) and len(cluster) == 2:
        return jnp.column_stack([cluster_codes(labels) for labels in cluster])
    labels = cluster if isinstance(cluster, jax.Array) else np.asarray(cluster)
    if labels.dtype.kind not in "iub":
        raise ValueError(f"cluster must hold integer codes, not {labels.dtype}. pandas.factorize makes them.")
    if isinstance(labels, jax.Array):
        return labels
    return jnp.asarray(np.unique(labels, return_inverse=True)[1].reshape(labels.shape))


def _with_columns(X: Array, coef: Array) -> Array:
    if X.ndim == 1 and coef.shape[-1] == 1:
        return X[:, None]
    if X.shape[1:] != coef.shape[-1:]:
        raise ValueError(f"X must be a matrix with the fit's {coef.shape[-1]} columns, not {X.shape}.")
    return X


def _expanded(fit: Any, X: Array) -> Array:
    """Return the columns that a fit's coefficients multiply. Only one with curves makes its own."""
    return fit.basis(X) if callable(getattr(fit, "basis", None)) else X


def _check_options(fit: Any, options: dict[str, Any]) -> None:
    accepted = list(inspect.signature(linearise.dispatch(type(fit))).parameters)[3:]
    if unknown := sorted(options.keys() - accepted):
        raise TypeError(
            f"inference takes no {unknown[0]} for a {type(fit).__name__}. See help(eqrjax.core.inference)."
        )


@public("cluster_count", "lags", "intercept", "static", rows=_BLOCK_ROWS, one_level=False)
def _inference(
    X: Array,
    Y: Array,
    tau: Array,
    weights: Array | None,
    fit: Any,
    given: dict[str, Any],
    *,
    cluster_count: int | None,
    lags: int,
    weight_type: str,
    intercept: bool,
    static: tuple[tuple[str, Any], ...],
) -> Inference:
    y = Y if hasattr(fit, "normal") else Y[:, 0]
    with arrays.as_in_numpy():
        sample = Sample.of(X, y, row_weights(weights, y), intercept, weight_type == "sampling")
        linearised = linearise(fit, sample, jnp.atleast_1d(tau), **given["options"], **dict(static))
        found = covariance(
            linearised, sample, given_dependence(given["cluster"], cluster_count, lags, len(y))
        )
        errors = found.errors()
        dof = jnp.minimum(
            found.dof, sample.weights.sum() - linearised.transform.shape[1] + linearised.penalised
        )
        half = errors * critical_value(dof, given["level"])
        whole = Inference(errors, found.within(), linearised.estimates - half, linearised.estimates + half)
    if cluster_count is not None and (codes := given["cluster"]) is not None:
        whole = failed_unless(((codes >= 0) & (codes < cluster_count)).all(), whole)
    return jax.tree.map(lambda values: values.reshape(tau.shape + values.shape[1:]), whole)


@documented
def inference(
    fit: tuple,
    X: Float[ArrayLike, "n p"] | None,
    y: Float[ArrayLike, "n ..."],
    tau: Float[ArrayLike, "..."],
    weights: Float[ArrayLike, " n"] | None = None,
    cluster: Int[ArrayLike, "n ..."] | tuple[Int[ArrayLike, " n"], Int[ArrayLike, " n"]] | None = None,
    lags: int = 0,
    level: float = 0.95,
    *,
    weight_type: str = "frequency",
    intercept: bool = True,
    cluster_count: int | None = None,
    **options: ArrayLike | str | tuple | None,
) -> Inference:
    """Return the standard errors and confidence intervals of a fit.

    They are the default ones of the fitting function of the same name in `eqrjax`, given the same ``dim`` or
    ``rank``, and come from the same code.

    Parameters
    ----------
    fit : a fit of the core
        What a core function returned for the same data, levels, weights and options. Any will do but
        `pls_qr` and the Bayesian ones.
    {X}
        It is None for a directional fit or a treatment without predictors.
    y : (n,) array
        The response, or a directional fit's (n, k) responses.
    tau : scalar or (K,) array
        The quantile level τ, or the levels of a censored, composite or reduced-rank fit.
    {weights}
    cluster : (n,) array of int, or a pair of them, optional
        Rows may depend on each other if they share a code or, with a pair, either code. Have 20 or more
        clusters. Those of a panel are by default its units.
    lags : int
        For rows in time order: the longest lag at which they may depend on each other. The errors are those
        of Newey and West, whose weights fall to zero beyond it. So take several times the lag at which the
        dependence fades.
    level : float
        The confidence of the intervals.
    {weight_type}
    intercept : bool
        Pass False if the fit was made with ``intercept=False``.
    cluster_count : int, optional
        A promise that the codes lie from 0 up to below this; if not, the errors are NaN. It saves sorting
        them, which would gather rows that are sharded. It is static.
    **options
        What else the fit was given. A directional fit needs its ``direction``, and an envelope any ``keep``.
        For an envelope, also pass ``standardized=True`` if you divided the columns of ``X`` by their sample
        standard deviations. For a reduced-rank fit, pass ``method="density_gmm"`` and any ``densities`` if
        it used them. Its ``rank`` is read from the slopes if you leave that out. Either needs its ``censor``,
        if it had one; a censored fit holds all that it needs itself.

    Returns
    -------
    Inference
        The ``se``, the ``cov``, and the ``lower`` and ``upper`` limits, each with the intercept first. They
        are NaN where no density can be estimated, as for a perfect fit, or if there is only one cluster.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. ``lags``, ``weight_type``,
    ``intercept``, and the options that are not arrays are static. It takes one fit: for a batch of them,
    ``vmap`` it with the fitting.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.qr(X, y, 0.5)
    >>> found = eq.core.inference(fit, X, y, 0.5, cluster=np.arange(200) // 5)
    >>> print(found.se[1:].round(1), (found.lower[1:] < 1).all())
    [0.1 0.1 0.1 0.1] True
    """
    # A fit that says of each level whether it converged has one side for each row, whatever its levels.
    if jnp.ndim(fit.side) > 1 if hasattr(fit, "side") else jnp.ndim(getattr(fit, "converged", True)):
        raise ValueError("inference takes one fit, and this is a batch of them. Apply jax.vmap to it too.")
    X, y, tau = as_floats(np.zeros((np.shape(y)[0], 0), bool) if X is None else X, y, tau)
    if hasattr(fit, "intercept") and tau.shape != jnp.shape(fit.intercept):
        raise ValueError(f"tau has shape {tau.shape}, but the fit's levels have {jnp.shape(fit.intercept)}.")
    if hasattr(fit, "coef"):
        X = _with_columns(_expanded(fit, X), fit.coef)
    if y.shape[1:] not in ((), jnp.shape(getattr(fit, "normal", np.ones(1)))):
        raise ValueError(f"y must be the response that was fitted, not an array of shape {y.shape}.")
    if isinstance(level, Real) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level}.")
    _check_options(fit, options)
    cluster = None if cluster is None else cluster_codes(cluster)
    # A fit among the options is a tuple too, but one of arrays.
    fits = {name: value for name, value in options.items() if hasattr(value, "converged")}
    others = {name: value for name, value in options.items() if name not in fits and value is not None}
    static = {name: value for name, value in others.items() if isinstance(value, str | int | tuple)}
    traced = fits | {name: jnp.asarray(value) for name, value in others.items() if name not in static}
    given = {"cluster": cluster, "level": level, "options": traced}
    settings = {
        "cluster_count": cluster_count,
        "lags": lags,
        "weight_type": weight_type,
        "intercept": intercept,
    }
    return _inference(
        X,
        y[:, None] if y.ndim == 1 else y,
        tau,
        weights,
        fit,
        given,
        static=tuple(sorted(static.items())),
        **settings,
    )


@exact_products
@documented
def predict(fit: tuple, X: Float[ArrayLike, "m p"]) -> Float[Array, "m ..."]:
    """Return the fitted quantiles of these rows.

    Parameters
    ----------
    fit : a fit of the core
        Any that has an ``intercept`` and slopes ``coef``. For a directional one the answer is the plane's
        offset, with which normal·y is compared. For a panel, add each row's ``effects`` to it. An additive
        fit's levels are put in order, and a batch of those needs ``vmap``.
    X : (m, p) array
        The predictors, without a column of ones.

    Returns
    -------
    (m,) array, or (m, K) for a fit of several levels
        A batch of fits, replicates or draws likewise adds its axes after the first.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``.

    Examples
    --------
    {simulated}
    >>> print(eq.core.predict(eq.core.qr(X, y, 0.5), np.ones((2, 4))).round())
    [4. 4.]
    """
    if reason := getattr(fit, "_why_no_predictions", None):
        raise TypeError(f"predict does not take {type(fit).__name__}. {reason}")
    X, intercept, coef = map(jnp.asarray, (X, fit.intercept, fit.coef))  # type: ignore[attr-defined]
    shifts = jnp.tensordot(_with_columns(_expanded(fit, X), coef), coef, (1, -1))
    # The levels of a composite fit share their slopes.
    found = intercept[None] + shifts.reshape(shifts.shape + (1,) * (intercept.ndim + 1 - shifts.ndim))
    places = getattr(fit, "places", 0)
    return jnp.sort(found)[:, jnp.argsort(jnp.argsort(places))] if jnp.ndim(places) else found
