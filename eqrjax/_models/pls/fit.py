"""The fitting function of the envelope by partial least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.held_out import is_dealt
from eqrjax._input import options
from eqrjax._input.gather import gather_wide, second_argument
from eqrjax._models.auto import candidates
from eqrjax._models.auto.run import Library, Table
from eqrjax._models.auto.stacking import REMEDY, stack
from eqrjax._models.entry import fitting_function
from eqrjax._models.pls.result import PLSResult
from eqrjax._run.units import wide_units
from eqrjax._selection.evidence import candidate_sizes, folds_to_choose
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Folds,
    Formula,
    Frame,
    Integers,
    Levels,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._numerics.loss import weighted_quantile


def _at_given_dims(
    library: Library, table: Table, dims: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the estimates, whether they converged, and the shares that pick each level's candidate."""
    data = library.data
    shares = (table.dim[:, None] == dims).astype(float)
    fitted = library.fit(table, data.row_weights[None])
    estimates = fitted.combined(shares)[0]
    for row, tau in zip(estimates, library.levels, strict=True):
        row[0] = weighted_quantile(data.y - data.X @ row[1:], data.row_weights, tau)
    return estimates, fitted.has_converged(shares)[0], shares


@fitting_function
def pls_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    dim: Integers | str = "auto",
    shared: bool = True,
    keep: Columns | None = (),
    standardize: bool = True,
    folds: Folds = 5,
    dims: Sequence[int] | np.ndarray | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> PLSResult:
    """Fit quantiles on a few combinations of many predictors, which partial least squares (PLS) finds.

    It suits strongly correlated predictors, such as spectra. There may be more predictors than rows, and
    dependent ones. The slopes lie in the span of those combinations, the envelope. Its directions follow both
    the location and the spread of the response, and the response's outliers do not move them.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    dim : int or "auto"
        The envelope's dimension; with ``shared=False``, also one for each level. ``"auto"`` averages over
        dimensions by their held-out loss, and moves each intercept so that a share τ of the held-out rows
        lies below the fit. A given one is the fit of `eqrjax.core.pls_qr`, with no randomness.
    shared : bool
        If true, all levels have one envelope, and slopes b₀ + Φ⁻¹(τ) b₁ within it, where Φ⁻¹ is the normal
        quantile function. ``dim="auto"`` then also averages over penalties on b₁, and slopes that are free at
        each level. If false, each level is fitted alone.
    {keep}
    {standardize}
    {folds}
    dims : sequence of int, optional
        The dimensions that ``"auto"`` tries: by default a range from 0 up to 30, or to 0.4 n if that is less.
    {weights}
    {weight_type}
    {dependence}
    {fold_seed}
    {missing}
    {dtype}

    Returns
    -------
    PLSResult
        The ``intercept`` and the slopes ``coef``, with predictions and plots. It also has the envelope's
        ``dim`` and ``basis``, each row's ``scores``, and after ``"auto"`` the comparison, as ``selection``.

    References
    ----------
    Cook, Helland and Su (2013), Envelopes and partial least squares regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.pls_qr(X, y, tau=0.5, dim=1)  # leave dim out if it is not known
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    >>> fit.scores.shape  # each row's place in the envelope
    (200, 1)
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    generator = options.generator(seed)
    dataset, keep = gather_wide(
        X, y, keep, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    shrunk = len(dataset.names) - len(keep)
    most = min(shrunk, int(np.count_nonzero(dataset.row_weights)) - len(keep) - 2)
    fixed = options.dimensions(
        dim, len(levels), most, "the fewer of the enveloped predictors and the spare rows"
    )
    if fixed is not None:
        tried = np.unique(fixed)
    elif dims is None:
        tried = candidates.default_dims(most, dataset.count)
    else:
        tried = candidate_sizes(dims, "dims", 0, most, most)
    if shared and fixed is not None and len(tried) > 1:
        raise InputError("A shared envelope has one dimension. Give one dim, or pass shared=False.")
    units = wide_units(dataset.X, dataset.y, dataset.row_weights, options.floating_type(dtype), standardize)
    library = Library(dataset, units, keep, levels, tried.max(), own=not shared)

    splits = stacked = None
    if fixed is None or not is_dealt(folds):
        splits = folds_to_choose("dim", dataset, folds, generator, list(keep))
    if fixed is None:
        assert splits is not None
        table = candidates.table_of(candidates.envelopes(tried, shared, dataset.count))
        stacked = stack(library, table, splits)
        estimates, converged, shares = stacked.estimates, stacked.converged, stacked.shares
    else:
        table = candidates.table_of(
            ("envelope", "tied" if shared else "own", size, 0.0, 0.0) for size in tried
        )
        estimates, converged, shares = _at_given_dims(library, table, fixed)
    warn_unless_converged(levels, converged, REMEDY)
    heaviest = tried[((table.dim == tried[:, None]) @ shares).argmax(axis=0)]
    return PLSResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=estimates,
        _units=units,
        _folds=None if is_dealt(folds) else splits,
        _held_out=stacked and stacked.held_out,
        _keep=keep,
        _selection=stacked and stacked.selection,
        _table=table,
        _shares=shares,
        _dims=heaviest,
        _directions=tuple(library.bases(heaviest[:1] if shared else heaviest)),
    )
