"""Inverse quantile regression: a test of an endogenous slope that holds however weak the instruments are.

At the true slope α, the quantile of y − αd does not depend on the instruments, given the exogenous columns.
This is the score form of that test. It fits the exogenous columns alone, and asks whether the instruments are
correlated with the side of the fit on which each row lies.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._effects.instruments import split_columns
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence, covariance
from eqrjax.core._inference.functions import cluster_codes, given_dependence
from eqrjax.core._inference.kernels import row_densities
from eqrjax.core._inference.robust import balanced_scores
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.distributions import chi_squared_tail


@documented
class IVTest(NamedTuple):
    """The test of one value of the endogenous slopes, which `eqrjax.core.iv_test` returns.

    Attributes
    ----------
    statistic : scalar
        On the χ² scale, with a degree of freedom for each instrument.
    p_value : scalar
        The values whose p-value is above 0.05 make up a 95% confidence set.
    intercept : scalar
        The intercept, if the endogenous slopes have that value.
    coef : array
        Likewise, the slopes of the exogenous columns.
    {converged}

    Examples
    --------
    {instrumented}
    >>> print(eq.core.iv_test(X, y, 0.5, z, 1.0).coef.round())
    [1.]
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    intercept: Float[Array, ""]
    coef: Float[Array, " exogenous"]
    converged: Bool[Array, ""]


def _tested(
    moments: Linearised, within: Array, sample: Sample, dependence: Dependence | None
) -> tuple[Array, Array]:
    """Return the statistic and the p-value. ``within`` is the moments' covariance for independent rows."""
    (values,), count = moments.estimates, len(within)
    if dependence is None:
        statistic = values @ linalg.solve(within, values)
        return statistic, chi_squared_tail(statistic, count)
    # Hotelling's T², for a covariance that rests on few clusters.
    found = covariance(moments, sample, dependence)
    statistic = values @ linalg.solve(found.within()[0], values)
    return statistic, jax.scipy.special.betainc(
        (found.dof - count + 1) / 2, count / 2, 1 / (1 + statistic / found.dof)
    )


def score_test(
    sample: Sample,
    tau: Array,
    endogenous: Array,
    value: Array,
    instruments: Array,
    dependence: Dependence | None,
) -> IVTest:
    """Test these slopes of the (n, k) endogenous columns. The sample's predictors are the exogenous ones."""
    # Adding up the columns' resolutions lets a grid of values share the work of finding them.
    of_columns = jnp.stack(
        [Sample.of(sample.X, column, sample.weights).resolution for column in endogenous.T]
    )
    resolution = sample.resolution + jnp.abs(value) @ of_columns
    # Under ``vmap``, a matrix product here would leave the rows on the slow axis.
    effect = sum(slope * column for slope, column in zip(value, endogenous.T, strict=True))
    sample = sample._replace(y=sample.y - effect, resolution=resolution)
    fit, weights = fit_exact(sample.X, sample.y, tau, sample.weights), sample.weights
    with arrays.as_in_numpy():
        design = sample.whitened()
        # Its first d columns span the predictors, and the rest what the instruments add.
        joint, d = Whitened(jnp.concat([sample.X, instruments], axis=1), weights), design.order
        residual = sample.residuals(jnp.append(fit.intercept, fit.coef)[None])
        (scores,) = balanced_scores(sample, design, tau, residual, jnp.zeros((1, 1), residual.dtype))
        off_plane = jnp.where(jnp.abs(residual[0]) > resolution, residual[0], 0)
        (near,) = joint.grams((weights * row_densities(off_plane, weights, tau, sample.size, d))[None])
        # The fit takes up the part of the instruments that the predictors explain among the rows near it.
        identity = jnp.eye(joint.order - d, dtype=near.dtype)
        left = jnp.concat([-linalg.solve(near[:d, :d], near[:d, d:]).T, identity], axis=1)
        # Under the hypothesis the scores' variance is known, which steadies the test in a tail. But sampling
        # weights may depend on the response, so only the least of them, which all rows share, can use it.
        least = jnp.min(sample.own_weights, where=weights > 0, initial=jnp.inf)
        excess = jnp.maximum(sample.variance_weights - least * weights, 0)
        (variance,) = joint.grams((least * weights * tau * (1 - tau) + excess * scores**2)[None])
        totals = left @ (joint.columns @ (weights * scores))
        moments = Linearised(totals[None], lambda _: left @ joint.columns * scores, identity)
        statistic, p_value = _tested(moments, left @ variance @ left.T, sample, dependence)
    return IVTest(statistic, p_value, fit.intercept, fit.coef, fit.converged & jnp.isfinite(p_value))


@public("endogenous", "lags")
def _iv_test(
    X: Array,
    y: Array,
    tau: Array,
    instruments: Array,
    value: Array,
    weights: Array | None,
    cluster: Array | None,
    *,
    endogenous: Any,
    lags: int,
    weight_type: str,
) -> IVTest:
    X, y, tau, value = jax.lax.stop_gradient(as_floats(X, y, tau, value))
    exogenous, tested, instruments = split_columns(X, instruments, endogenous)
    if value.size != tested.shape[1]:
        raise ValueError(
            f"value must hold a slope for each of the {tested.shape[1]} endogenous columns, not shape "
            f"{value.shape}. For a grid of values, use jax.vmap."
        )
    sample = Sample.of(exogenous, y, row_weights(weights, y), sampled=weight_type == "sampling")
    return score_test(
        sample, tau, tested, value.ravel(), instruments, given_dependence(cluster, None, lags, len(y))
    )


@documented
def iv_test(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    instruments: Float[ArrayLike, "n ..."],
    value: Float[ArrayLike, "..."],
    *,
    endogenous: int | tuple[int, ...] = -1,
    weights: Float[ArrayLike, " n"] | None = None,
    weight_type: str = "frequency",
    cluster: Int[ArrayLike, "n ..."] | tuple[Int[ArrayLike, " n"], Int[ArrayLike, " n"]] | None = None,
    lags: int = 0,
) -> IVTest:
    """Test a value of the endogenous slopes of `iv_qr`, in a way that holds with weak instruments.

    It takes that multiple of the endogenous columns from y, fits the quantile of the rest on the exogenous
    columns, and tests by the scores that the instruments would add nothing.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    instruments : (n,) or (n, m) array
        The instruments that are not among the predictors.
    value : scalar or array
        A slope for each endogenous column, in the order of the columns of ``X``.
    endogenous : int or tuple of int
        The positions of the endogenous columns in ``X``; by default the last. It is static.
    {weights}
    {weight_type}
    cluster : (n,) array of int, or a pair of them, optional
        Rows may depend on each other if they share a code or, with a pair, either code.
    lags : int
        For rows in time order, the longest lag that the test allows for. It is static.

    Returns
    -------
    IVTest
        The ``statistic`` and its ``p_value``.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. A ``vmap`` over ``value`` or
    ``tau`` reaches the batch solver.

    References
    ----------
    Chernozhukov and Hansen (2008), Instrumental variable quantile regression: a robust inference approach.

    Examples
    --------
    {instrumented}
    >>> import jax
    >>> found = jax.vmap(lambda value: eq.core.iv_test(X, y, 0.5, z, value))(np.array([0.0, 1.0, 2.0]))
    >>> print(found.p_value > 0.05)
    [False  True False]
    """
    cluster = None if cluster is None else cluster_codes(cluster)
    settings = {"endogenous": endogenous, "lags": lags, "weight_type": weight_type}
    return _iv_test(X, y, tau, instruments, value, weights, cluster, **settings)
