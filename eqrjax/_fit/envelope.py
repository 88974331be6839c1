"""Envelope quantile regression by GMM."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._fit import cross_validation, selection
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset, gather
from eqrjax._results.envelope import EnvelopeResult
from eqrjax._results.frequentist import warn_unless_converged
from eqrjax._run.envelope import Settings, envelope_fits
from eqrjax._run.units import Units, choose_units
from eqrjax.core._subspace import split_columns

RULES = ("guarded", "1se", "best")
# The guarded rule gives up at most this share of the full model's cross-validated loss.
_ALLOWANCE = 0.0


def index_by_rule(rule: str, losses: np.ndarray, weights: np.ndarray) -> int:
    """Return the candidate that a rule chooses, from their (candidates, rows) held-out losses."""
    if rule == "guarded":
        return selection.smallest_within(-losses, weights, 1, _ALLOWANCE * (losses[-1] @ weights))
    table = cross_validation.loss_table(losses, weights)
    return int(np.argmax(table["loss_diff"] <= (rule == "1se") * table["se"][table["loss"].argmin()]))


def candidate_losses(
    data: Dataset,
    held: np.ndarray,
    levels: np.ndarray,
    dims: np.ndarray,
    units: Units,
    settings: Settings,
    optimizer: Any,
) -> np.ndarray:
    """Return the held-out loss of each level, dimension and row."""
    pairs = np.repeat(levels, len(dims)), np.tile(dims, len(levels))
    fits = envelope_fits(
        data, data.row_weights - held, *pairs, units, settings, optimizer, "comparing dimensions"
    )
    return cross_validation.row_losses(data, held, pairs[0], fits.estimates).reshape(
        len(levels), len(dims), -1
    )


def _check_full_moments(data: Dataset, keep: tuple[int, ...], rows: float) -> None:
    X = data.X[data.row_weights > 0][:, split_columns(len(data.names), keep)[1]]
    count = len(data.names) + 1 + X.shape[1] * (X.shape[1] + 3) // 2
    if rows * len(X) <= count + 1:
        raise InputError(
            f'moments="full" has {count} moments, and too few rows to weight them. Use moments="profiled".'
        )
    white, (first, second) = (
        np.linalg.qr(X - X.mean(axis=0))[0] * np.sqrt(len(X)),
        np.triu_indices(X.shape[1]),
    )
    products = np.column_stack([np.ones(len(X)), white, white[:, first] * white[:, second]])
    if np.linalg.matrix_rank(products, rtol=1e-7) < products.shape[1]:
        raise InputError(
            'moments="full" needs the predictors\' squares and products to be linearly independent, which rules out '
            'binary columns. Name those in keep, or use moments="profiled".'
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
        difference, and never takes a dimension that predicts worse than the full model.
    folds : int
    dims : sequence of int, optional
        The dimensions that ``"auto"`` tries: by default 0 to 12, and p.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression, Statistica Sinica 31.
    """
    levels, single = options.levels(tau)
    options.choice(rule, "rule", RULES)
    options.choice(moments, "moments", ("profiled", "full"))
    options.optimizer(optimizer)
    generator, data = options.generator(seed), gather(X, y, weights=weights, missing=missing)
    checks.frequency_weights(data.count, len(data.names))
    keep = options.kept_columns(keep, data.names, data.categorical)
    enveloped = len(data.names) - len(keep)
    chosen, table = options.dimensions(dim, len(levels), enveloped), None
    candidates = selection.candidate_dims(dims, enveloped) if chosen is None else chosen
    width = int(candidates[candidates < enveloped].max(initial=0))
    settings = Settings(
        keep, width, options.bandwidth(bandwidth), moments, options.whole(starts, "starts", 1, 48)
    )
    options.fits_in_memory(
        enveloped * width * (2 * len(data.y) + 12 * enveloped * width),
        "The GMM weights",
        "Try a smaller dim, or fewer dims.",
    )
    if moments == "full":
        _check_full_moments(data, keep, 1 if chosen is not None else 1 - 1 / options.whole(folds, "folds", 2))
    units = choose_units(data.X, data.y, data.weights, options.floating_type(dtype), standardize)

    if chosen is None:
        held = cross_validation.held_out_weights(data, folds, generator, "dim")
        losses, scored = (
            candidate_losses(data, held, levels, candidates, units, settings, optimizer),
            held.sum(axis=0),
        )
        chosen = candidates[[index_by_rule(rule, level_losses, scored) for level_losses in losses]]
        table = selection.stacked_columns(
            [
                {
                    "tau": np.full(len(candidates), tau),
                    "dim": candidates,
                    **cross_validation.loss_table(level_losses, scored),
                    "chosen": candidates == pick,
                }
                for tau, level_losses, pick in zip(levels, losses, chosen, strict=True)
            ]
        )
        selection.warn_if_empty(list(levels[chosen == 0]))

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
