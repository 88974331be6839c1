"""The Bayesian models as plain functions: whole chains, kernels and log densities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from eqrjax.core._bayes import collapsed, hmc
from eqrjax.core._bayes.chain import Draws, Info, State, sample
from eqrjax.core._bayes.envelope_posterior import envelope, log_envelope
from eqrjax.core._bayes.posterior import Censor, Position, log_joint, regression, working_coef
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._bayes.samplers import SAMPLERS
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.arguments import check_one_level, failed_unless, shaped, weighed
from eqrjax.core._entry.blocked_vmap import of_arrays
from eqrjax.core._entry.meshes import on_any_mesh
from eqrjax.core._entry.public import public
from eqrjax.core._numerics.design import as_floats
from eqrjax.core._numerics.precision import exact_products


@public("draws", "warmup", "sampler")
@documented
def bayes_qr(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    draws: int = hmc.CORE_LENGTHS.draws,
    warmup: int = hmc.CORE_LENGTHS.warmup,
    sampler: str = "hmc",
    weights: Float[ArrayLike, " n"] | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> Draws:
    """Draw from the posterior of one quantile's coefficients, by running one Markov chain.

    The model is y = intercept + xᵀcoef + σε, where ε is asymmetric Laplace at level ``tau``. That is a
    working likelihood, and the draws are not adjusted for it: their spread need not be the sampling error.

    Parameters
    ----------
    {key}
    {X}
    {y}
    {tau}
    {lengths}
    sampler : {"hmc", "gibbs"}
        Hamiltonian Monte Carlo, or Gibbs sampling. Both have the same posterior, and the first mixes faster.
        Under Gibbs a censored row's weight must be 0 or 1.
    {weights}
    {weight_type}
    {censor}
    {prior}

    Returns
    -------
    Draws
        The draws of ``intercept``, ``coef`` and ``scale``, with the draw as the first axis.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. For several chains, ``vmap``
    over keys. ``draws``, ``warmup`` and ``sampler`` are static.

    References
    ----------
    Kozumi and Kobayashi (2011), for the Gibbs sampler. Here σ is drawn before the latent variables.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> draws = eq.core.bayes_qr(jax.random.key(0), X, y, 0.5)
    >>> print(draws.coef.mean(axis=0).round())
    [1. 1. 1. 1.]
    """
    return sample(SAMPLERS[sampler], key, regression(X, y, tau, weights, censor, prior), draws, warmup)


@public("dim", "keep", "draws", "warmup", "sampler")
@documented
def bayes_envelope_qr(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    dim: int,
    keep: tuple[int, ...] = (),
    draws: int = collapsed.CORE_LENGTHS.draws,
    warmup: int = collapsed.CORE_LENGTHS.warmup,
    sampler: str = "collapsed",
    weights: Float[ArrayLike, " n"] | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> Draws:
    """Draw from the posterior of one quantile whose slopes lie in an envelope, by running one Markov chain.

    An envelope is a few directions of the predictors, and is drawn along with the coefficients. The model is
    y = intercept + xᵀΓη + σε, where ε is asymmetric Laplace at level ``tau``. The predictors, as they are
    given, are normal with covariance ΓΩ₁Γᵀ + Γ₀Ω₂Γ₀ᵀ, where Γ spans the envelope and Γ₀ its orthogonal
    complement. The likelihood of y is a working one, and the draws are not adjusted for it.

    Parameters
    ----------
    {key}
    {X}
    {y}
    {tau}
    {dim}
    {keep}
    {lengths}
    sampler : {"collapsed", "published"}
        ``"collapsed"`` integrates out the predictors' mean and covariance. The first half of its warm-up
        searches for the best mode, so give it 200 sweeps or more. ``"published"`` is the paper's Algorithm 1,
        which has the same posterior and mixes far more slowly. Under it a censored row's weight must be 0
        or 1.
    {weights}
    {weight_type}
    {censor}
    {prior}

    Returns
    -------
    Draws
        The draws of ``intercept``, ``coef``, ``scale`` and ``basis``, with the draw as the first axis.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. For several chains, ``vmap``
    over keys. ``dim``, ``keep``, ``draws``, ``warmup`` and ``sampler`` are static.

    References
    ----------
    Lee, Chakraborty and Su (2022), A Bayesian approach to envelope quantile regression.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> draws = eq.core.bayes_envelope_qr(jax.random.key(0), X, y, 0.5, dim=1)
    >>> print(draws.coef.mean(axis=0).round(), draws.basis.shape)
    [1. 1. 1. 1.] (1000, 4, 1)
    """
    chosen = SAMPLERS[sampler]
    enveloped = jnp.shape(X)[1] - len(keep)
    if chosen.at_full_dimension is not None and dim == enveloped:
        plain = regression(X, y, tau, weights, censor, prior)
        found = sample(chosen.at_full_dimension, key, plain, draws, warmup)
        identity = jnp.eye(dim, dtype=found.coef.dtype)
        return found._replace(basis=jnp.broadcast_to(identity, (draws, dim, dim)))
    model = chosen.build(X, y, tau, weights, censor, prior, width=dim, keep=keep)
    found = sample(chosen, key, model, draws, warmup)
    assert found.basis is not None
    return found._replace(basis=found.basis[:, :, :dim])


@documented
class Kernel(NamedTuple):
    """A sampler as three pure functions in the style of blackjax, which `eqrjax.core.kernel` returns.

    Attributes
    ----------
    init : callable
        ``init(key, position=None)`` returns a `State` at that `Position`, or at a start that it finds.
    step : callable
        ``step(key, state)`` makes one sweep, and returns the next state and an `Info`.
    tune : callable
        ``tune(state, info, iteration, warmup)`` returns the state with its tuning adapted, for sweep number
        ``iteration``, from 0, of a warm-up of ``warmup`` sweeps. Call it after each of those, if at all.

    Examples
    --------
    {one_sweep}
    >>> state = kernel.tune(state, info, 0, 100)
    >>> state.position.coef.shape
    (4,)
    """

    init: Callable[..., State]
    step: Callable[[PRNGKeyArray, State], tuple[State, Info]]
    tune: Callable[[State, Info, ArrayLike, ArrayLike], State]


@exact_products
@documented
def kernel(
    sampler: str,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    dim: int = 0,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
    weight_type: str = "frequency",
) -> Kernel:
    """Return a sampler's single sweep on these data, for a loop of your own.

    Parameters
    ----------
    sampler : {"hmc", "gibbs", "collapsed", "published"}
        Hamiltonian Monte Carlo and Gibbs sampling are for the model without an envelope, and ignore ``dim``
        and ``keep``. The others are for the envelope: ``"collapsed"`` integrates out the predictors' mean and
        covariance, and ``"published"`` is Algorithm 1 of Lee, Chakraborty and Su. Under ``"gibbs"`` and
        ``"published"`` a censored row's weight must be 0 or 1.
    {X}
    {y}
    {tau}
    dim : int
        The dimension of the envelope. The collapsed kernel takes any below the number of enveloped columns;
        at the full dimension the model is the plain one. With ``dim=0`` its basis is one column of zeros.
    {keep}
    {weights}
    {weight_type}
    {censor}
    {prior}

    Returns
    -------
    Kernel
        The functions ``init``, ``step`` and ``tune``, which hold the data.

    Notes
    -----
    The three functions work under ``jit``, ``vmap`` and ``jax.lax.scan``, and are not meant to be
    differentiated. ``kernel`` may be called inside such a function too, with ``sampler``, ``dim`` and
    ``keep`` static.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> kernel = eq.core.kernel("gibbs", X, y, 0.5)
    >>> def sweep(state, key):
    ...     state, info = kernel.step(key, state)
    ...     return state, state.position
    >>> start = jax.jit(kernel.init)(jax.random.key(0))
    >>> _, positions = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(1), 500))
    >>> print(positions.coef[100:].mean(axis=0).round())
    [1. 1. 1. 1.]
    """
    chosen = SAMPLERS[sampler]
    check_one_level(tau)

    def build(data: dict[str, Any], censor: Censor, prior: Prior | None) -> Any:
        data, is_valid = weighed(shaped(data), weight_type, needs_counts=True)
        X, y = as_floats(data["X"], data["y"])
        rows = X, failed_unless(is_valid, y), data["tau"], data["weights"]
        return chosen.build(*rows, censor, prior, width=dim, keep=tuple(map(int, keep)))

    def call(function: Callable[..., Any], *given: Any) -> Any:
        return of_arrays(on_any_mesh, lambda given: exact_products(function)(*given), given=given)

    model = call(build, {"X": X, "y": y, "tau": tau, "weights": weights}, censor, prior)

    def init(key: PRNGKeyArray, position: Position | None = None) -> State:
        return call(chosen.init, key, model, position)

    def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return call(chosen.step, key, state, model)

    def tune(state: State, info: Info, iteration: ArrayLike, warmup: ArrayLike) -> State:
        counts = jnp.asarray(iteration, jnp.int32), jnp.asarray(warmup, jnp.int32)
        return call(chosen.tune, state, info, *counts)

    return Kernel(init, step, tune)


@public("keep", needs_counts=False)
@documented
def log_posterior(
    position: Position,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> Float[Array, ""]:
    """Return the log of the density that the samplers draw from, at one position and up to a constant.

    It is a density in the intercept, the slopes and log σ, under the asymmetric Laplace likelihood. If the
    position has a basis, it is that of the envelope model: in the slopes' coordinates η in that basis, and
    against the uniform distribution on subspaces, with the predictors' mean and covariance integrated out.

    Parameters
    ----------
    position : Position
        The parameters' values. If it has a basis, the enveloped slopes must lie in its span.
    {X}
    {y}
    {tau}
    {keep}
    {weights}
    {weight_type}
    {censor}
    {prior}

    Returns
    -------
    scalar
        The log density. Only differences between positions of one model and dimension have a meaning.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. ``keep`` must be static.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> log_density = jax.jit(eq.core.log_posterior)
    >>> true = eq.core.Position(intercept=0.0, coef=np.ones(4), scale=0.4)
    >>> wrong = true._replace(coef=np.zeros(4))
    >>> print(log_density(true, X, y, 0.5) > log_density(wrong, X, y, 0.5))
    True
    """
    if position.basis is None:
        plain = regression(X, y, tau, weights, censor, prior)
        return log_joint(working_coef(position, plain), position.scale, plain)
    model = envelope(X, y, tau, weights, censor, prior, width=position.basis.shape[1], keep=keep)
    model = model._replace(active=position.basis.any(axis=0))
    basis = model.rotation.T @ position.basis
    return log_envelope(working_coef(position, model.regression), position.scale, basis, model)
