"""Quantile treatment effects, by weighting each row with the inverse of its chance of being in its group."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.arguments import failed_unless
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.kernels import row_densities, sample_quantiles
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import as_floats, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.optimise import implicit, minimise

TARGETS = "all", "treated"


class Weighting(NamedTuple):
    """How each row is weighted so that its group stands for the target. Every field is (n,)."""

    treatment: AnyArray  # 1 or 0
    propensity: AnyArray
    factors: AnyArray  # on the rows' own weights, and zero where a row is trimmed
    slopes: AnyArray  # the factors' derivatives in the log odds

    @property
    def groups(self) -> AnyArray:
        """The (2, n) indicators of the untreated and the treated."""
        return namespace(self.treatment).stack([1 - self.treatment, self.treatment])


@documented
class TreatmentFit(NamedTuple):
    """A treatment's effect on one quantile, which `eqrjax.core.treatment_effects` returns.

    Attributes
    ----------
    untreated : scalar
        The target's quantile if nobody were treated.
    effect : scalar
        Its quantile if everybody were treated, less that.
    converged : bool
        False if the logit stopped short, or the groups' propensity scores do not overlap at all.
    weighting
        Each row's ``propensity``, and the ``factors`` on its weight. The other fields are for `inference`.

    Examples
    --------
    {treated}
    >>> fit = eq.core.treatment_effects(X, y, 0.5, d)
    >>> print(f"{fit.weighting.propensity.mean():.1f}")
    0.5
    """

    untreated: Float[Array, ""]
    effect: Float[Array, ""]
    converged: Bool[Array, ""]
    weighting: Weighting

    @property
    def _why_no_predictions(self) -> str:
        return "Its quantiles are those of the whole target, and not of a row."


def _logit_loss(coef: Array, data: tuple[Array, Array, Array]) -> Array:
    matrix, signs, weights = data
    return weights @ jax.nn.softplus(-signs * (matrix @ coef))


def _log_odds(X: Array, treatment: Array, weights: Array) -> tuple[Array, Array]:
    """Fit a logit, and return each row's log odds and whether it converged."""
    matrix = whiten(X, weights).matrix
    data = matrix, 2 * treatment - 1, weights
    fixed, share, total = lax.stop_gradient((data, weighted_mean(treatment, weights), weights.sum()))
    start = jnp.zeros_like(fixed[0][0]).at[0].set(jnp.log(share / (1 - share)))
    root = jnp.eye(len(start), dtype=start.dtype) / jnp.sqrt(total * share * (1 - share))
    found = minimise(lambda coef: _logit_loss(coef, fixed), start, root)
    return matrix @ implicit(_logit_loss, found.point, data), found.converged


def _weighting(log_odds: Array, treatment: Array, is_kept: Array, target: str) -> Weighting:
    signs = 2 * treatment - 1
    odds_against = jnp.where(is_kept, jnp.exp(jnp.where(is_kept, -signs * log_odds, 0)), 0)
    if target == "all":
        factors, slopes = is_kept.astype(signs.dtype) + odds_against, -signs * odds_against
    else:
        slopes = (1 - treatment) * odds_against
        factors = jnp.where(is_kept, treatment, 0) + slopes
    return Weighting(treatment, jax.nn.sigmoid(log_odds), factors, slopes)


def fit_treatment(
    X: Array, y: Array, tau: Array, weights: Array, treatment: Array, trim: Any, target: str
) -> TreatmentFit:
    """Do as `treatment_effects`, for arrays of one floating type."""
    log_odds, converged = _log_odds(X, treatment, weights)
    propensity = jax.nn.sigmoid(log_odds)
    # An untreated row that is unlike all the treated gets no weight in their effect, and does no harm.
    is_kept = (weights > 0) & (propensity <= 1 - trim) & ((propensity >= trim) | (target == "treated"))
    weighting = _weighting(log_odds, treatment, is_kept, target)
    own = weighting.groups * (weights * weighting.factors)[None]
    untreated, treated = jax.vmap(lambda each: sample_quantiles(y, each, tau[None])[0])(own)
    highest_untreated = jnp.max(propensity, where=own[0] > 0, initial=-1)
    have_overlap = highest_untreated >= jnp.min(propensity, where=own[1] > 0, initial=2)
    fit = TreatmentFit(untreated, treated - untreated, converged & jnp.isfinite(y).all(), weighting)
    return failed_unless(have_overlap, fit)


@public("target", needs_counts=False)
@documented
def treatment_effects(
    X: Float[ArrayLike, "n p"] | None,
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    treatment: ArrayLike,
    *,
    target: str = "all",
    trim: Float[ArrayLike, ""] = 0.0,
    weights: Float[ArrayLike, " n"] | None = None,
) -> TreatmentFit:
    """Estimate how a treatment moves a quantile of the response, if it is as good as random given X.

    A logit gives each row's propensity p of being treated. The effect is the difference of two sample
    quantiles: that of the treated, weighted by 1/p, less that of the untreated, weighted by 1/(1 − p).

    Parameters
    ----------
    X : (n, p) array, or None
        The covariates of the logit, without a column of ones. An experiment needs none.
    {y}
    {tau}
    treatment : (n,) array
        1 or True for a treated row, and 0 or False for the others.
    target : {"all", "treated"}
        Whose distribution is meant. For the treated, their own weight is 1 and that of the others is
        p/(1 − p). It is static.
    trim : scalar
        Leave out the rows whose p is above 1 − ``trim`` and, for the target "all", those below ``trim``. The
        target is then the rows that are left.
    {weights}
    {weight_type}

    Returns
    -------
    TreatmentFit
        The ``untreated`` quantile and the ``effect``. They are NaN if the treatment has other values than 0
        and 1, or the covariates separate the groups.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. Each quantile is one row's response,
    so only ``y`` has a derivative. `inference` gives the errors of ``untreated`` and then of ``effect``, and
    they count the noise in the logit.

    References
    ----------
    Firpo (2007), Efficient semiparametric estimation of quantile treatment effects.

    Examples
    --------
    {treated}
    >>> fit = eq.core.treatment_effects(X, y, 0.5, d)
    >>> print(fit.effect.round(), eq.core.inference(fit, X, y, 0.5).se.round(1))
    2.0 [0.1 0.1]
    """
    if target not in TARGETS:
        raise ValueError(f'target must be "all" or "treated", not {target!r}.')
    X, y, tau, treatment = as_floats(cast(Array, X), y, tau, treatment)
    if treatment.shape != y.shape:
        raise ValueError(f"treatment must have a value for each of the {len(y)} rows, not {treatment.shape}.")
    weights = row_weights(weights, y)
    fit = fit_treatment(X, y, tau, weights, (treatment == 1).astype(y.dtype), trim, target)
    return failed_unless(((treatment == 0) | (treatment == 1) | (weights == 0)).all(), fit)


class Groups:
    """The two weighted groups of a sample whose predictors are the covariates, for NumPy or JAX arrays."""

    def __init__(self, sample: Sample, weighting: Weighting) -> None:
        self.sample, self.weighting = sample, weighting
        self.factors = weighting.groups * weighting.factors
        self.weights = self.factors * sample.weights
        self.sizes = self.weights.sum(axis=1) ** 2 / (self.factors**2 @ sample.variance_weights)
        self.design = Whitened(weighting.treatment[:, None], self.weights.sum(axis=0))
        self._covariates, propensity = sample.whitened(), weighting.propensity
        # Where a category has only untreated rows, the logit's information is singular, and moves no weight.
        information = self._covariates.grams((sample.weights * propensity * (1 - propensity))[None])[0]
        scores = self._covariates.columns * (weighting.treatment - propensity)
        self._on_logit = arrays.pseudo_inverse(information) @ scores

    def influence(self, scores: AnyArray, densities: AnyArray) -> AnyArray:
        """Return the influences on the first and the difference of two statistics, in the design's terms.

        Each makes the weighted mean of its (n,) ``scores`` zero, which falls at the rate ``densities``.
        """
        xp, totals = namespace(scores), self.weights.sum(axis=1, keepdims=True)
        scores = scores - (self.weights * scores).sum(axis=1, keepdims=True) / totals
        moved = self.weighting.groups * self.weighting.slopes * self.sample.weights * scores
        each = (self.factors * scores + moved @ self._covariates.columns.T @ self._on_logit) / totals
        each = each / densities[:, None]
        return self.design.inverse @ xp.stack([each[0], each[1] - each[0]])

    def linearised(self, levels: AnyArray, estimates: AnyArray) -> Linearised:
        """Linearise the (K, 2) untreated quantiles and effects."""
        xp, y = namespace(estimates), self.sample.y

        def influence(k: Any) -> AnyArray:
            # Taken afresh, each quantile is exactly a row's response.
            quantiles = xp.concat([sample_quantiles(y, own, levels[k, None]) for own in self.weights])
            densities = [
                own @ row_densities(y - quantile, own, levels[k], size, 1) / own.sum()
                for own, quantile, size in zip(self.weights, quantiles, self.sizes, strict=True)
            ]
            return self.influence((y > quantiles[:, None]).astype(y.dtype), xp.stack(densities))

        return Linearised(estimates, influence, self.design.transform, self.design)


@linearise.register(TreatmentFit)
def _(fit: TreatmentFit, sample: Sample, levels: Array) -> Linearised:
    return Groups(sample, fit.weighting).linearised(levels, jnp.stack([fit.untreated, fit.effect])[None])
