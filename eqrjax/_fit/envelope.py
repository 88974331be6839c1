"""Envelope quantile regression by GMM."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError
from eqrjax._fit import cross_validation, selection
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset, gather
from eqrjax._results.envelope import EnvelopeResult
from eqrjax._run.envelope import Settings, envelope_fits
from eqrjax._run.units import Units, choose_units
from eqrjax.core._numerics.subspace import split_columns

RULES = ("guarded", "1se", "best")
# Under the guarded rule, the cross-validated loss may exceed the full model's by this many rows' worth.
_ALLOWED_ROWS = 4
# It also drops a dimension whose loss in the sample exceeds the full model's by more than this many times
# what its fewer parameters explain. In a tail, cross-validation alone is too noisy to notice such misfit.
_MOST_MISFIT = 2.0
_MOST_STARTS = 48
# The GMM weights take this many numbers for each row and moment, and for each pair of moments.
_NUMBERS_A_ROW = 2
_NUMBERS_A_PAIR = 12
# The predictors' products are dependent if a singular value is below this share of the largest.
_DEPENDENT = 1e-7


class _Scored(NamedTuple):
    held_out: np.ndarray  # each row's loss
    in_sample: float  # the total loss


def _tabulate(
    dims: np.ndarray,
    scores: list[_Scored],
    weights: np.ndarray,
    rule: str,
    folds: int,
    kept: int,
) -> dict[str, np.ndarray]:
    """Compare candidates by each row's held-out loss, and their total loss in the sample."""
    losses, fitted = map(np.array, zip(*scores, strict=True))
    table = cross_validation.loss_table(losses, weights)
    totals = losses @ weights
    # Each parameter lowers the loss in the sample, and raises that of a fold's fit by a little more.
    per_parameter = (totals[-1] - fitted[-1]) / (1 + folds / (folds - 1)) / (1 + kept + dims[-1])
    rounding = np.finfo(float).eps * totals.max() + np.finfo(float).tiny
    misfit = (fitted - fitted[-1]) / np.maximum(per_parameter * (dims[-1] - dims), rounding)
    if rule == "guarded":
        adequate = np.flatnonzero(misfit <= _MOST_MISFIT)
        allowance = _ALLOWED_ROWS * table["loss"][-1]
        chosen = adequate[selection.smallest_within(-losses[adequate], weights, 1, allowance)]
    else:
        allowance = table["se"][table["loss"].argmin()] if rule == "1se" else 0
        chosen = np.argmax(table["loss_diff"] <= allowance)
    return table | {"misfit": misfit, "chosen": dims == dims[chosen]}


def _sized(settings: Settings, dims: np.ndarray, widths: tuple[int, ...]) -> Settings:
    widest = dims[dims <= widths[-1]].max(initial=0)
    return settings._replace(width=min(width for width in widths if width >= widest))


def _score(
    levels: np.ndarray,
    dims: np.ndarray,
    *,
    data: Dataset,
    held: np.ndarray,
    units: Units,
    settings: Settings,
    widths: tuple[int, ...],
    optimizer: Any,
) -> list[_Scored]:
    """Fit each pair of a level and a dimension to every training fold, and to all the rows."""
    everything = data.row_weights[None]
    training = np.concatenate([everything - held, everything])
    settings = _sized(settings, dims, widths)
    fits = envelope_fits(data, training, levels, dims, units, settings, optimizer, "comparing dimensions")
    held_out = cross_validation.row_losses(data, held, levels, fits.estimates[:-1])
    in_sample = cross_validation.row_losses(data, everything, levels, fits.estimates[-1:]) @ held.sum(axis=0)
    return list(map(_Scored, held_out, in_sample))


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


def envelope_qr(
    X: Any,
    y: Any,
    tau: Any = 0.5,
    *,
    dim: Any = "auto",
    keep: Any = (),
    standardize: bool = True,
    weights: Any = None,
    seed: Any = 0,
    bandwidth: float | None = None,
    moments: str = "profiled",
    starts: int = 3,
    optimizer: Any = None,
    rule: str = "guarded",
    folds: int = 5,
    dims: Any = None,
    missing: str = "raise",
    dtype: Any = "float64",
) -> EnvelopeResult:
    """Fit quantiles with slopes Γη, where cov(x) = ΓΩΓᵀ + Γ₀Ω₀Γ₀ᵀ, by two-step smoothed GMM.

    `eqrjax.core.envelope_qr` states the objective, and docs/envelope.md how it departs from the paper's.

    Parameters
    ----------
    X, y, tau, weights, missing, dtype
        As in `qr`.
    dim, keep, standardize
        As in `bayes_envelope_qr`, but ``"auto"`` chooses by cross-validated check loss. At dimension 0 the
        fit has only the intercept and the kept predictors, and at the full dimension it is that of `qr`.
    seed : int or JAX key
        Deals the folds. With a given ``dim`` the fit has no randomness.
    bandwidth : float, optional
        The smoothing bandwidth in the units of y. By default s ((p + log n)/n)^0.4, for s a robust scale.
    moments : {"profiled", "full"}
        ``"full"`` is the paper's whole set, which needs many more rows than p²/2.
    starts : int
        The number of subspaces to start from.
    optimizer : optax.GradientTransformation, optional
        Replaces L-BFGS for this fit. The bootstrap always uses L-BFGS.
    rule : {"guarded", "1se", "best"}
        How ``"auto"`` chooses. ``"1se"``, the paper's, takes the smallest dimension whose loss is within
        one standard error of the least. ``"guarded"`` uses the much smaller standard error of the paired
        difference. It also passes over a dimension that predicts clearly worse than the full model, or whose
        ``misfit`` in ``selection`` is above 2.
    folds : int
    dims : sequence of int, optional
        The dimensions that ``"auto"`` tries: see `bayes_envelope_qr`.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression, Statistica Sinica 31.
    """
    levels, single = options.levels(tau)
    options.choice(rule, "rule", RULES)
    options.choice(moments, "moments", ("profiled", "full"))
    options.optimizer(optimizer)
    generator = options.generator(seed)
    data = gather(X, y, weights=weights, missing=missing)
    checks.frequency_weights(data.count, len(data.names))
    keep = options.kept_columns(keep, data.names, data.categorical)
    enveloped = len(data.names) - len(keep)
    chosen = options.dimensions(dim, len(levels), enveloped)
    candidates = selection.candidate_dims(dims, enveloped) if chosen is None else chosen
    widths = selection.widths_for(candidates, enveloped, chosen is None)
    width = widths[-1]
    settings = Settings(
        keep, width, options.bandwidth(bandwidth), moments, options.whole(starts, "starts", 1, _MOST_STARTS)
    )
    options.fits_in_memory(
        enveloped * width * (_NUMBERS_A_ROW * len(data.y) + _NUMBERS_A_PAIR * enveloped * width),
        "The GMM weights",
        "Try a smaller dim, or fewer dims.",
    )
    if moments == "full":
        _check_full_moments(data, keep, 1 if chosen is not None else 1 - 1 / options.whole(folds, "folds", 2))
    units = choose_units(data.X, data.y, data.weights, options.floating_type(dtype), standardize)

    table = None
    if chosen is None:
        held = cross_validation.held_out_weights(data, folds, generator, "dim")
        evaluate = partial(
            _score, data=data, held=held, units=units, settings=settings, widths=widths, optimizer=optimizer
        )
        tabulate = partial(_tabulate, weights=held.sum(axis=0), rule=rule, folds=len(held), kept=len(keep))
        table = selection.compare_dimensions(
            levels, candidates, dims is None and rule == "guarded", evaluate, tabulate
        )
        chosen = np.array([table["dim"][table["chosen"] & (table["tau"] == tau)][0] for tau in levels])

    settings = _sized(settings, chosen, widths)
    fits = envelope_fits(data, data.row_weights[None], levels, chosen, units, settings, optimizer, "fitting")
    warn_unless_converged(
        levels, fits.converged[0], "Try a larger dim or a larger bandwidth; heavy ties in y call for qr."
    )
    return EnvelopeResult(
        _data=data,
        _levels=levels,
        _single=single,
        _converged=fits.converged[0],
        _estimates=fits.estimates[0],
        _units=units,
        _dims=chosen,
        _keep=keep,
        _selection=table,
        _settings=settings,
        _bases=fits.bases[0],
        _objective=fits.objective[0],
        _bandwidth=fits.bandwidth[0],
    )
