"""The core's function for panels."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.arguments import failed_unless
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._panel.effects import MOST_OTHER_LEVELS, Effects
from eqrjax.core._panel.estimate import METHODS, Panel, estimate, halves_of, linearise_panel
from eqrjax.core._panel.exact import Solved


@documented
class PanelFit(NamedTuple):
    """A quantile regression with fixed effects at one level, which `eqrjax.core.panel_qr` returns.

    Attributes
    ----------
    intercept : scalar
        Zero, since the units' effects hold the constant.
    coef : (p,) array
        The slopes.
    {converged}
    effects : tuple of arrays
        For each set, the effect of each level. Those of a further set are measured from its first level. A
        level with no weight has NaN.
    parts, panel
        The fits to the whole panel and to any halves, and how the rows are arranged. They are for
        `inference`, and their fields may change.

    Examples
    --------
    {panel}
    >>> fit = eq.core.panel_qr(X, y, 0.5, unit)
    >>> quantiles = eq.core.predict(fit, X) + fit.effects[0][unit]
    >>> print(f"{np.mean(y < quantiles):.1f} of the rows lie below the fit")
    0.5 of the rows lie below the fit
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]
    effects: tuple[Float[Array, " _"], ...]
    parts: Solved
    panel: Panel


@public("counts", "method", "jackknife", rows=HEAVY_ROWS, needs_counts=False)
def _panel_qr(
    X: Array,
    y: Array,
    tau: Array,
    codes: tuple[Array, ...],
    time: Array | None,
    weights: Array | None,
    *,
    counts: tuple[int, ...],
    method: str,
    jackknife: bool,
) -> PanelFit:
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    for name, values in (*(("effects", each) for each in codes), ("time", y if time is None else time)):
        if values.shape != y.shape:
            raise ValueError(f"{name} must have a value for each of the {len(y)} rows, not {values.shape}.")
    given = jnp.stack([each.astype(int) for each in codes])
    effects = Effects(jnp.clip(given, 0, np.array(counts)[:, None] - 1).astype(jnp.int32), counts)
    time = jnp.arange(len(y)) if time is None else time
    is_sound = (given == effects.codes.astype(int)).all(axis=0) & ~jnp.isnan(time)
    panel = Panel(
        effects, halves_of(effects.codes[0], counts[0], time, weights) if jackknife else None, method
    )
    found = estimate(X, y, tau, weights, panel)
    fit = PanelFit(
        jnp.zeros_like(tau),
        found.coef,
        found.converged,
        tuple(effects.split(found.effects)),
        found.parts,
        panel,
    )
    return failed_unless((is_sound | (weights == 0)).all(), fit)


def _sets(effects: Any) -> tuple[Any, ...]:
    """Return the codes of each set. Those on the host stay there, so that their levels can be counted."""
    if not (isinstance(effects, tuple | list) and len(effects) and np.ndim(effects[0])):
        effects = effects if isinstance(effects, jax.Array) else np.asarray(effects)
        effects = [effects[:, j] for j in range(effects.shape[1])] if effects.ndim == 2 else [effects]
    found = tuple(codes if isinstance(codes, jax.Array) else np.asarray(codes) for codes in effects)
    if not found or any(codes.dtype.kind not in "iub" for codes in found):
        raise ValueError("effects must hold integer codes from 0. pandas.factorize makes them.")
    return found


def _counts(codes: tuple[Any, ...], given: Any) -> tuple[int, ...]:
    if given is not None:
        counts = (given,) if isinstance(given, Integral) else tuple(given)
        if len(counts) != len(codes) or not all(isinstance(c, Integral) and int(c) > 0 for c in counts):
            raise ValueError(
                f"effect_counts must be a positive whole number for each of the {len(codes)} sets."
            )
        return tuple(map(int, counts))
    is_traced = [isinstance(each, jax.core.Tracer) for each in codes]
    if any(is_traced) and len(codes) > 1:
        raise ValueError("With several sets of traced codes, give their numbers of levels as effect_counts.")
    if is_traced[0]:
        return (codes[0].size,)
    counts = tuple(int(np.asarray(each).max(initial=0)) + 1 for each in codes)
    if max(counts) > 2 * codes[0].size:
        raise ValueError(
            f"effects must hold codes from 0, but has {max(counts) - 1:,} in {codes[0].size:,} rows. "
            "pandas.factorize makes them. If so many levels are meant, give effect_counts."
        )
    return counts


@documented
def panel_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    effects: Int[ArrayLike, "n ..."] | tuple[Int[ArrayLike, " n"], ...],
    *,
    method: str = "exact",
    jackknife: bool = True,
    time: ArrayLike | None = None,
    effect_counts: int | tuple[int, ...] | None = None,
    weights: Float[ArrayLike, " n"] | None = None,
    weight_type: str = "frequency",
) -> PanelFit:
    """Fit one quantile with an effect for each unit of a panel, and for the levels of any further sets.

    No dummies are built, and the cost is linear in the rows. The defaults are those of `eqrjax.panel_qr`.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    effects : (n,) array of int, or a tuple of them, or (n, sets)
        Each row's level in each set of effects, numbered from 0. The first set is of the units. The sets
        other than the largest may have 5,000 levels in all.
    method : {"exact", "moments"}
        Minimise the check loss, or fit the location–scale model of Machado and Santos Silva.
    jackknife : bool
        Whether to correct the bias of short panels: twice the fit, less the mean of the fits to the earlier
        and to the later half of each unit's periods.
    time : (n,) array, optional
        Each row's period, for those halves. By default a unit's rows are taken to be in time order.
    effect_counts : int or tuple of int, optional
        The number of levels in each set. It is read from codes that are not traced. One set of traced codes
        gets n levels without it, and several need it.
    {weights}
    {weight_type}

    Returns
    -------
    PanelFit
        The slopes ``coef`` and the ``effects``. The fit is NaN, and has not converged, if a code is out of
        range, or if the effects leave nothing of a predictor in the whole panel or in a half.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode, with the derivatives of the fit's
    current piece. ``method``, ``jackknife`` and ``effect_counts`` are static. `inference` clusters its errors
    by unit, unless it is given other clusters. Nothing here warns that a panel is too short for the level.

    References
    ----------
    Kato, Galvao and Montes-Rojas (2012), Asymptotics for panel quantile regression models with individual
    effects. Dhaene and Jochmans (2015), Split-panel jackknife estimation of fixed-effect models. Machado and
    Santos Silva (2019), Quantiles via moments.

    Examples
    --------
    {panel}
    >>> fit = eq.core.panel_qr(X, y, 0.5, unit)
    >>> found = eq.core.inference(fit, X, y, 0.5)
    >>> print(fit.coef.round(), found.se[1:].round(1))
    [1. 1.] [0.1 0.1]
    """
    if method not in METHODS:
        raise ValueError(f'method must be "exact" or "moments", not {method!r}.')
    codes = _sets(effects)
    counts = _counts(codes, effect_counts)
    if sum(counts) - max(counts) > MOST_OTHER_LEVELS:
        raise ValueError(
            f"The sets of effects have {counts} levels. All but the largest may have {MOST_OTHER_LEVELS:,} "
            "in all."
        )
    if time is not None and not isinstance(time, jax.Array):
        # JAX may narrow the numbers, which their ranks survive.
        time = np.asarray(time)
        time = np.where(time == time, np.unique(time, return_inverse=True)[1].reshape(time.shape), np.nan)
    settings = {"counts": counts, "method": method, "jackknife": bool(jackknife), "weight_type": weight_type}
    return _panel_qr(X, y, tau, codes, time, weights, **settings)


@linearise.register(PanelFit)
def _(fit: PanelFit, sample: Sample, levels: Array) -> Linearised:
    return linearise_panel(sample, levels, fit.panel, fit.parts.coef[None], fit.parts.effects[None])
