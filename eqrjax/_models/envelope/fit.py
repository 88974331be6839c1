"""The fitting function of the envelope by the generalised method of moments (GMM)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.censored import baseline_of
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.estimable import with_rows
from eqrjax._inference.held_out import is_dealt
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds as Splits
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.envelope import cross_validation, dimensions
from eqrjax._models.envelope.cross_validation import Fitting
from eqrjax._models.envelope.dimensions import Mixture
from eqrjax._models.envelope.result import EnvelopeResult
from eqrjax._models.envelope.run import Settings
from eqrjax._run.units import choose_units
from eqrjax._selection.averaging import Average
from eqrjax._selection.evidence import Table, folds_to_choose
from eqrjax._selection.rules import checked_rule
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Folds,
    Formula,
    Frame,
    Integers,
    Levels,
    Limits,
    Optimizer,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._gmm.envelope_average import Candidates
from eqrjax.core._numerics.subspace import split_columns

_MOST_STARTS = 48
# The GMM weights take this many numbers for each row and moment, and for each pair of moments.
_NUMBERS_A_ROW = 2
_NUMBERS_A_PAIR = 12
# The predictors' products are dependent if a singular value is below this share of the largest.
_DEPENDENT = 1e-7


def _check_full_moments(data: Dataset, keep: tuple[int, ...], share_of_rows: float) -> None:
    _, inside = split_columns(len(data.names), keep)
    X = data.X[data.row_weights > 0][:, inside]
    count = len(data.names) + 1 + X.shape[1] * (X.shape[1] + 3) // 2
    if share_of_rows * len(X) <= count + 1:
        raise InputError(
            f'moments="full" has {count} moments, and too few rows to weight them. Use moments="profiled".'
        )
    white = np.linalg.qr(X - X.mean(axis=0)).Q * np.sqrt(len(X))
    first, second = np.triu_indices(X.shape[1])
    products = np.column_stack([np.ones(len(X)), white, white[:, first] * white[:, second]])
    if np.linalg.matrix_rank(products, rtol=_DEPENDENT) < products.shape[1]:
        raise InputError(
            'moments="full" needs the predictors\' squares and products to be linearly independent, '
            'which rules out binary columns. Name those in keep, or use moments="profiled".'
        )


def _result(
    fitting: Fitting,
    levels: np.ndarray,
    single: bool,
    mixtures: list[Mixture],
    table: Table | None,
    own_folds: Splits | None,
) -> EnvelopeResult:
    (dims, standardized), shares, fits = cross_validation.fit_mixtures(fitting, levels, mixtures)
    converged = np.asarray(fits.converged.all(axis=0))
    warn_unless_converged(
        levels, converged, "Try a larger dim or a larger bandwidth; heavy ties in y call for qr."
    )
    averaged = fitting.baseline is not None
    average = Average(dims, shares, fits.estimates, fits.bases, fits.bandwidth, standardized)
    return EnvelopeResult(
        _data=fitting.data,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=average.mean,
        _units=fitting.units,
        _default_kind=None if table is None else "robust",
        _folds=own_folds,
        _dims=dims[0],
        _keep=fitting.settings.keep,
        _selection=table,
        _averaged=averaged,
        _average=average if averaged else None,
        _settings=fitting.settings_for(dims),
        _bases=fits.bases[0],
        _objective=fits.objective[0],
        _bandwidth=fits.bandwidth[0],
    )


@fitting_function
def envelope_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    dim: Integers | str = "auto",
    keep: Columns | None = (),
    standardize: bool | str = "auto",
    censor: Limits | None = None,
    event: PerRow | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    bandwidth: float | None = None,
    moments: str = "profiled",
    starts: int = 3,
    optimizer: Optimizer | None = None,
    rule: str = "average",
    folds: Folds = 5,
    dims: Sequence[int] | np.ndarray | None = None,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> EnvelopeResult:
    """Fit quantile regression whose slopes lie in an envelope, to make them more precise.

    The envelope is the part of the predictors' variation that matters to the quantile, and that is
    uncorrelated with the rest. Leaving the rest out removes noise from the slopes. It helps most when the
    predictors are strongly correlated.

    The slopes are Γη, where cov(x) = ΓΩΓᵀ + Γ₀Ω₀Γ₀ᵀ. The ``dim`` columns of Γ span the envelope, and those of
    Γ₀ the rest. They are estimated by the generalised method of moments (GMM), smoothed and in two steps;
    `eqrjax.core.envelope_qr` states the objective.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    dim : int, sequence of int, or "auto"
        The envelope's dimension, for all levels or for each. At 0 the fit has only the intercept and the
        kept predictors. At the full dimension, the number of predictors not kept, it is plain quantile
        regression. ``"auto"`` compares dimensions level by level, by cross-validated check loss. A given
        dimension is an assumption: the default intervals then rest on it, and the fit warns if the data
        reject it.
    {envelope_keep}
    {envelope_standardize}
    {censor}
    {event}
    {weights}
    {weight_type}
    {dependence}
    {fold_seed}
    {bandwidth}
    moments : {"profiled", "full"}
        The conditions that the GMM matches. ``"profiled"`` solves beforehand for the predictors' mean, Ω and
        Ω₀. ``"full"`` is the paper's whole set, which needs many more rows than p²/2, and no censoring.
    starts : int
        The number of subspaces that the search starts from, at most 48.
    {optimizer}
    rule : {"average", "consistent", "guarded", "1se", "best"}
        What ``dim="auto"`` does. ``"average"`` takes a weighted average over dimensions, always with the
        full one, which it smooths as it does the others. The rest choose one dimension, and can bias the
        slopes on real data:

        - ``"best"`` takes the one of least held-out loss.
        - ``"1se"``, the paper's, takes the smallest whose loss is within one standard error of the least.
        - ``"guarded"`` uses the much smaller standard error of the paired difference. It also passes over a
          dimension that predicts clearly worse than the full model, or whose ``misfit`` in the result's
          ``selection`` is above 2.
        - ``"consistent"`` seeks the true one. It takes the smallest that a test does not reject at the
          significance 1/(2√n), and ``selection`` marks all that are plausible.
    {folds}
    {dims}
    {missing}
    {dtype}

    Returns
    -------
    EnvelopeResult
        The ``intercept`` and the slopes ``coef``, with intervals, tests, predictions and plots. It also has
        the envelope's ``dim`` and ``basis``, and after ``"auto"`` the comparison, as ``selection``.

    Notes
    -----
    It departs from the paper in these ways:

    - The residuals' signs are smoothed, so that gradients can replace a Nelder–Mead search. Smoothing biases
      the intercept in the tails, so that is reset to the residuals' τ-quantile.
    - The moments are profiled, since the whole set's weight matrix is singular in a small sample.
    - The first step is weighted, since identity weights depend on the units.
    - A penalty keeps the fit near the data, since the moments are bounded and a far plane can score well.
    - The search starts from partial least squares, and another start must beat that by 2 log n.
    - The default standard errors allow for the smoothing and the standardising.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression, Statistica Sinica 31.

    Examples
    --------
    {simulated}
    >>> fit = eq.envelope_qr(X, y, tau=0.5, dim=1)  # leave dim out if it is not known
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    >>> fit.basis.shape
    (4, 1)
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    chosen_rule = checked_rule(rule, cross_validation.RULES)
    options.choice(moments, "moments", ("profiled", "full"))
    options.optimizer(optimizer)
    generator = options.generator(seed)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        censor=censor,
        event=event,
        cluster=cluster,
        lags=lags,
        missing=missing,
    )
    dataset.require_enough_weight()
    keep = options.kept_columns(keep, dataset.names, dataset.categorical)
    enveloped = len(dataset.names) - len(keep)
    fixed = options.dimensions(dim, len(levels), enveloped)
    if moments == "full" and dataset.side is not None:
        raise InputError('A censored response needs moments="profiled".')
    dataset, estimable = with_rows(dataset, levels, dtype)
    levels, fixed = levels[estimable], None if fixed is None else fixed[estimable]
    candidates = dimensions.candidate_dims(dims, enveloped, chosen_rule) if fixed is None else fixed
    averaged = fixed is None and rule == "average"
    scaling = dimensions.scaling(standardize, averaged)
    units = choose_units(dataset.X, dataset.y, dataset.weights, options.floating_type(dtype), bool(scaling))
    table = None
    if fixed is None and rule == "consistent":
        table = dimensions.by_tests(
            chosen_rule, baseline_of(dataset, levels, units.dtype), units, keep, candidates
        )
        candidates = fixed = dimensions.chosen_dims(table, levels)
    widths = dimensions.widths_for(candidates, enveloped, fixed is None)
    width = widths[-1]
    settings = Settings(
        keep, width, options.bandwidth(bandwidth), moments, options.whole(starts, "starts", 1, _MOST_STARTS)
    )
    options.fits_in_memory(
        enveloped * width * (_NUMBERS_A_ROW * len(dataset.y) + _NUMBERS_A_PAIR * enveloped * width),
        "The GMM weights",
        "Try a smaller dim, or fewer dims.",
    )
    splits = None
    if fixed is None or not is_dealt(folds):
        splits = folds_to_choose("dim", dataset, folds, generator)
    own_folds = None if is_dealt(folds) else splits
    if moments == "full":
        _check_full_moments(
            dataset, keep, 1 if splits is None else splits.train.sum(axis=1).min() / dataset.count
        )

    baseline = baseline_of(dataset, levels, units.dtype, settings.bandwidth) if averaged else None
    fitting = Fitting(dataset, units, settings, widths, optimizer, baseline)
    if fixed is None:
        assert splits is not None
        tried = Candidates.of(candidates, enveloped, scaling)
        table = cross_validation.compare(fitting, levels, tried, chosen_rule, dims is None, splits)
        return _result(
            fitting, levels, single, dimensions.mixtures_in(table, levels, units), table, own_folds
        )
    result = _result(fitting, levels, single, dimensions.at_given(fixed, units), table, own_folds)
    if table is None:
        result._envelope.warn_if_rejected(result._baseline, result._estimates)
    return result
