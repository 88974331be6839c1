"""The fitting function of penalised quantile regression."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._inference import held_out
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import frames, options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds as Splits
from eqrjax._input.gather import gather_wide, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.penalized import run
from eqrjax._models.penalized.coordinates import Candidates, all_columns
from eqrjax._models.penalized.result import PenalizedResult
from eqrjax._models.penalized.run import Paths, Settings
from eqrjax._run.units import wide_units
from eqrjax._selection.evidence import Evidence, Table, at_level, folds_to_choose, joined, loss_table
from eqrjax._selection.rules import Rule, checked_rule, rules_for, select
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Folds,
    Formula,
    Frame,
    Levels,
    Numbers,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._linear.penalty import DEFAULT_GAMMA, PENALTIES
from eqrjax.core._linear.penalty_grid import GRID_POINTS

_RULES = rules_for("folds")
# Below these, the penalty is not the concave function that its name stands for.
_LEAST_GAMMA = {"scad": 2, "mcp": 1}
# The paths are held twice while their blocks are joined.
_COPIES = 2


def _settings(penalty: str, l1_ratio: Any, gamma: Any, standardize: bool) -> Settings:
    options.choice(penalty, "penalty", PENALTIES)
    if l1_ratio is not None and penalty != "elastic_net":
        raise InputError('l1_ratio belongs to penalty="elastic_net". Pass that penalty, or leave it out.')
    if gamma is not None and penalty not in DEFAULT_GAMMA:
        raise InputError('gamma belongs to penalty="scad" and "mcp". Pass one of those, or leave it out.')
    l1_ratio = 0.5 if l1_ratio is None else l1_ratio
    if not isinstance(l1_ratio, numbers.Real) or not 0 <= float(l1_ratio) <= 1:
        raise InputError(f"l1_ratio must be a number from 0 (ridge) to 1 (the lasso), not {l1_ratio!r}.")
    if gamma is not None and not (
        isinstance(gamma, numbers.Real) and _LEAST_GAMMA[penalty] < float(gamma) < np.inf
    ):
        raise InputError(
            f"gamma must be a number above {_LEAST_GAMMA[penalty]} for {penalty}, not {gamma!r}."
        )
    return Settings(
        penalty, float(l1_ratio), None if gamma is None else float(gamma), standardize=bool(standardize)
    )


def _given_alpha(alpha: Any, count: int) -> np.ndarray | None:
    if isinstance(alpha, str):
        if alpha != "auto":
            raise InputError(f'alpha must be a number, one for each level, or "auto", not {alpha!r}.')
        return None
    values = frames.as_array(alpha, "alpha")
    if values.shape not in ((), (count,)):
        raise InputError(
            f"alpha has shape {values.shape} but tau has {count} level(s). "
            "Give one alpha, or one for each level. To cross-validate a grid, pass it as alphas."
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"alpha must be finite and not negative, but holds {listed(values.flat)}.")
    return np.full(count, values)


def _given_grid(alphas: Any, count: int) -> np.ndarray | None:
    if alphas is None:
        return None
    values = options.positive(alphas, "alphas")
    if values.ndim != 1 or not values.size:
        raise InputError(f"alphas must list the penalties to try, but has shape {values.shape}.")
    return np.tile(np.unique(values)[::-1], (count, 1))


def _table(
    data: Dataset, folds: Splits, levels: np.ndarray, grid: np.ndarray, fits: Candidates, rule: Rule
) -> Table:
    """Return the selection table, with each level's penalties in decreasing order."""
    tables = []
    for k, tau in enumerate(levels):
        of_level = fits._replace(working=fits.working[:, :, k : k + 1])
        residuals, weights = held_out.held_out(data, folds, of_level.predictions)
        residuals = residuals[:, 0]
        columns = {"nonzero": np.count_nonzero(fits.working[-1, :, k, 1:], axis=1)}
        columns |= loss_table(residuals * (tau - (residuals < 0)), weights)
        columns["converged"] = fits.converged[:, :, k].all(axis=0)
        tables.append(at_level(tau, select(rule, Evidence(grid[k], columns), "alpha")))
    return joined(tables)


@fitting_function
def penalized_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    penalty: str = "lasso",
    alpha: Numbers | str = "auto",
    keep: Columns | None = (),
    standardize: bool = True,
    folds: Folds = 5,
    alphas: Values | None = None,
    rule: str = "best",
    l1_ratio: float | None = None,
    gamma: float | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> PenalizedResult:
    """Fit quantile regression with a penalty that shrinks the slopes, or sets some of them to zero.

    There may be more predictors than rows, and dependent ones. At each level it minimises the mean check loss
    plus the penalty exactly, so the lasso's zeros are exact. The intercept is not penalised.
    {check_loss}

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {penalty}
    alpha : float, one for each level, or "auto"
        The size of the penalty. ``"auto"`` cross-validates each level's along a path.
    {keep}
    standardize : bool
        If true, the objective is that of predictors divided by their standard deviations, and of a response
        divided by its median distance from its median, so that no unit matters. If false, it is that of the
        data as given. The slopes are in the data's units either way.
    {folds}
    alphas : sequence of float, optional
        The path's penalties. By default 50, from one that leaves no slope to one that hardly matters.
    rule : {"best", "1se"}
        Take the penalty of least held-out loss, or the largest within one standard error of that.
    l1_ratio : float, optional
        The lasso's share of the elastic net, from 0 to 1. By default it is one half.
    gamma : float, optional
        SCAD and MCP stop penalising at gamma · alpha. By default it is 3.7 and 3.
    {weights}
    {weight_type}
    {dependence}
    {fold_seed}
    {missing}
    {dtype}

    Returns
    -------
    PenalizedResult
        The ``intercept``, the slopes ``coef`` and the ``alpha`` used, with predictions and plots. After
        ``"auto"`` it has the fits along the ``path``, and their held-out losses, as ``selection``.

    References
    ----------
    Belloni and Chernozhukov (2011), ℓ1-penalized quantile regression in high-dimensional sparse models.

    Fan, Xue and Zou (2014), Strong oracle optimality of folded concave penalized estimation.

    Examples
    --------
    {simulated}
    >>> X[:, 3] = rng.normal(size=200)  # the last column is now noise
    >>> fit = eq.penalized_qr(X, y, tau=0.5, alpha=0.1)  # leave alpha out to cross-validate it
    >>> print(fit.coef != 0)
    [ True  True  True False]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    settings = _settings(penalty, l1_ratio, gamma, standardize)
    chosen_rule = checked_rule(rule, _RULES)
    fitted = _given_alpha(alpha, len(levels))
    grid = _given_grid(alphas, len(levels))
    generator = options.generator(seed)
    dataset, keep = gather_wide(
        X, y, keep, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    settings = settings._replace(keep=keep)
    if fitted is not None and not fitted.all() and (cause := dataset.why_unidentified(dataset.row_weights)):
        raise InputError(f"alpha=0 leaves the slopes undetermined. {cause} Or give a positive alpha.")
    units = wide_units(
        dataset.X, dataset.y, dataset.row_weights, options.floating_type(dtype), standardize=True
    )
    whole = all_columns(dataset, units, keep)

    splits = table = on_grid = None
    if held_out.is_dealt(folds):
        options.whole(folds, "folds", 2)
    if fitted is None or not held_out.is_dealt(folds):
        splits = folds_to_choose("alpha", dataset, folds, generator, list(keep))
    if fitted is None:
        assert splits is not None
        points = GRID_POINTS if grid is None else grid.shape[1]
        numbers_held = points * (
            _COPIES * (len(splits.held) + 1) * len(levels) * len(dataset.names) + len(dataset.y)
        )
        options.fits_in_memory(numbers_held, "The paths", "Use fewer levels, folds or alphas.")
        paths = Paths(dataset, whole, settings)
        grid = paths.grid(levels, GRID_POINTS) if grid is None else grid
        along = paths.fits(splits.and_all(dataset), levels, grid)
        table = _table(dataset, splits, levels, grid, along, chosen_rule)
        fitted = table["alpha"][table["chosen"]]
        on_grid = whole.estimates(along.working[-1].swapaxes(0, 1))

    found = run.exact_fits(dataset, whole, dataset.row_weights[None], levels, fitted, settings)
    converged = found.converged[0, 0]
    warn_unless_converged(levels, converged, 'Give a larger alpha, and use dtype="float64".')
    assert found.effort is not None
    return PenalizedResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=whole.estimates(found.working[0, 0]),
        _units=units,
        _iterations=found.effort.iterations[0],
        _gap=found.effort.gap[0].astype(float),
        _folds=None if held_out.is_dealt(folds) else splits,
        _keep=keep,
        _selection=table,
        _settings=settings,
        _alpha=fitted,
        _grid=grid,
        _on_grid=on_grid,
    )
