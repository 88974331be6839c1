"""The core's function for panels."""

from __future__ import annotations

from typing import NamedTuple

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
from eqrjax.core._panel.codes import counted_sets, effects_of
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
    effects, is_in_range = effects_of(codes, counts, len(y))
    time = jnp.arange(len(y)) if time is None else time
    if time.shape != y.shape:
        raise ValueError(f"time must have a value for each of the {len(y)} rows, not {time.shape}.")
    is_sound = is_in_range & ~jnp.isnan(time)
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
    codes, counts = counted_sets(effects, effect_counts)
    if time is not None and not isinstance(time, jax.Array):
        # JAX may narrow the numbers, which their ranks survive.
        time = np.asarray(time)
        time = np.where(time == time, np.unique(time, return_inverse=True)[1].reshape(time.shape), np.nan)
    settings = {"counts": counts, "method": method, "jackknife": bool(jackknife), "weight_type": weight_type}
    return _panel_qr(X, y, tau, codes, time, weights, **settings)


@linearise.register(PanelFit)
def _(fit: PanelFit, sample: Sample, levels: Array) -> Linearised:
    return linearise_panel(sample, levels, fit.panel, fit.parts.coef[None], fit.parts.effects[None])
