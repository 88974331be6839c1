"""The fitting function of reduced-rank regression across levels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.censored import baseline_of
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.estimable import with_rows
from eqrjax._inference.held_out import is_dealt
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.gather import gather, second_argument
from eqrjax._input.options import DECILES
from eqrjax._models.entry import fitting_function
from eqrjax._models.reduced_rank import ranks as evidence
from eqrjax._models.reduced_rank.result import ReducedRankResult
from eqrjax._models.reduced_rank.run import Fits, Settings, numbers_needed, reduced_rank_fits
from eqrjax._run.units import plain_units
from eqrjax._selection import consistent
from eqrjax._selection.distance import warn_if_rejected
from eqrjax._selection.evidence import candidate_sizes, folds_to_choose
from eqrjax._selection.rules import checked_rule, select
from eqrjax._types import (
    Clusters,
    FloatType,
    Folds,
    Formula,
    Frame,
    Levels,
    Limits,
    Optimizer,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._gmm import reduced_rank_average
from eqrjax.core._gmm.reduced_rank import METHODS


def _given_densities(densities: Any, data: Dataset, levels: np.ndarray, method: str) -> np.ndarray | None:
    if densities is None:
        return None
    if method != "density_gmm":
        raise InputError(
            'densities weight the rows of method="density_gmm" alone. Pass that method, or leave them out.'
        )
    data.check_pairing(densities, "densities")
    values = data.per_row(options.positive(densities, "densities"), "densities")
    if values.shape[1:] != levels.shape:
        raise InputError(
            f"densities must have a column for each of the {len(levels)} levels, "
            f"but has shape {values.shape}."
        )
    return values.copy()


@fitting_function
def reduced_rank_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = DECILES,
    *,
    data: Frame | None = None,
    rank: int | str = "auto",
    method: str = "gmm",
    censor: Limits | None = None,
    event: PerRow | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    bandwidth: float | None = None,
    densities: Values | None = None,
    optimizer: Optimizer | None = None,
    rule: str = "average",
    folds: Folds = 5,
    ranks: Sequence[int] | np.ndarray | None = None,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> ReducedRankResult:
    """Fit several quantiles together, with slopes that are all mixtures of a few shared vectors.

    The levels then borrow strength from each other, which helps most in the tails. Rank 1 holds a location
    shift or a pure change of scale, and rank 2 any location–scale model.

    The slopes at the kth of K levels are β(τₖ) = D Aₖ, for a (p, rank) matrix D that all levels share.
    `eqrjax.core.reduced_rank_qr` states the objectives.

    Parameters
    ----------
    {X}
    {y}
    {several_tau}
    {data}
    rank : int or "auto"
        The number of slope vectors that the levels share. It runs from 1 to the fewer of the predictors and
        the levels, at which the slopes are unconstrained. A given rank is an assumption: the default
        intervals then rest on it, and the fit warns if the data reject it.
    method : {"gmm", "check_loss", "density_gmm"}
        What is minimised. ``"gmm"``, the generalised method of moments (GMM), makes the residuals' smoothed
        signs as nearly unrelated to the predictors as the rank allows. ``"density_gmm"`` also weights each
        row by its density. ``"check_loss"`` is the total check loss, unsmoothed, and takes neither a
        bandwidth nor an optimiser. They are the paper's equations (2.6), (2.7) and (2.5). A censored
        response cannot have ``"density_gmm"``.
    {censor}
    {event}
    {weights}
    {weight_type}
    {dependence}
    {fold_seed}
    {bandwidth}
    densities : (n, K) array, optional
        For ``"density_gmm"``: the density of each row's response at each of its quantiles. By default they
        are estimated from fits at nearby levels.
    {optimizer}
    rule : {"average", "consistent", "bic_loss", "bic_gmm", "cv"}
        What ``rank="auto"`` does. ``"average"`` takes a weighted average over ranks, always with the full
        one. The rest choose one rank:

        - ``"consistent"`` seeks the true one. It takes the smallest that a test does not reject at the
          significance 1/(2√n).
        - ``"bic_loss"`` and ``"bic_gmm"`` take the least Bayesian information criterion: the paper's (2.11),
          on each fit's check loss, and (2.12), on the GMM objective.
        - ``"cv"`` takes the smallest whose cross-validated check loss is within one standard error of the
          difference from the least, and no worse than the full rank's.
    {folds}
    ranks : sequence of int, optional
        The ranks that ``"auto"`` tries: by default 1 to 4 and the full one, or for ``"consistent"`` all.
    {missing}
    {dtype}

    Returns
    -------
    ReducedRankResult
        Each level's ``intercept`` and slopes ``coef``, with intervals, tests, predictions and plots. It also
        has the ``rank``, its ``factors`` and ``loadings``, and after ``"auto"`` the comparison, as
        ``selection``.

    Notes
    -----
    Unlike the paper's, the bandwidth scales with y, D and A are fitted together and not by turns, and the
    default is to average over ranks.

    References
    ----------
    Lian, Zhao and Ma (2019), Multiple quantile modeling via reduced-rank regression, Statistica Sinica 29.

    Examples
    --------
    {simulated}
    >>> fit = eq.reduced_rank_qr(X, y, tau=[0.25, 0.5, 0.75], rank=1)  # leave rank out if it is not known
    >>> print(fit.coef.round())
    [[1. 1. 1. 1.]
     [1. 1. 1. 1.]
     [1. 1. 1. 1.]]
    >>> print(np.linalg.matrix_rank(fit.coef, tol=1e-6))
    1
    """
    y = second_argument(X, y, data)
    levels = options.several_levels(tau, "reduced_rank_qr")
    options.choice(method, "method", METHODS)
    chosen_rule = checked_rule(rule, evidence.RULES)
    options.optimizer(optimizer)
    if method == "check_loss" and (rule == "bic_gmm" or bandwidth is not None or optimizer is not None):
        raise InputError(
            'bandwidth, optimizer and rule="bic_gmm" belong to the GMM methods. '
            'Drop them, or use method="gmm".'
        )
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
    if method == "density_gmm" and dataset.side is not None:
        raise InputError('A censored response needs method="gmm" or "check_loss".')
    dataset, estimable = with_rows(dataset, levels, dtype, fewest=2)
    levels = levels[estimable]
    full = min(len(dataset.names), len(levels))
    if full == 0:
        raise InputError("There are no predictors, so the slopes have no rank. Use qr.")
    is_auto = isinstance(rank, str) and rank == "auto"
    if is_auto:
        largest = full if rule == "consistent" else reduced_rank_average.LARGEST_DEFAULT_RANK
        candidates = candidate_sizes(ranks, "ranks", 1, largest, full)
        candidates = np.union1d(candidates, [full]) if chosen_rule.needs_full else candidates
    else:
        candidates = np.array(
            [options.whole(rank, "rank", 1, full, ' (the fewer of predictors and levels), or "auto"')]
        )
    units = plain_units(dataset, options.floating_type(dtype))
    baseline = baseline_of(dataset, levels, units.dtype)
    reads = chosen_rule.reads if is_auto else None
    table = average = splits = None
    if reads == "tests":
        table = select(chosen_rule, evidence.by_tests(baseline, candidates), "rank")
        consistent.warn_if_untried(table, "rank")
        candidates = table["rank"][table["chosen"]]
    width = int(candidates[candidates < full].max(initial=0))
    settings = Settings(
        method, width, options.bandwidth(bandwidth), _given_densities(densities, dataset, levels, method)
    )
    options.fits_in_memory(
        numbers_needed(dataset.X, len(levels), method, width),
        "This fit",
        "Use fewer levels or rows, or a smaller rank.",
    )

    def fit(weights: np.ndarray, ranks: np.ndarray = candidates) -> Fits:
        return reduced_rank_fits(dataset, weights, levels, ranks, units, settings, optimizer, "fitting")

    if reads == "pooled folds" or not is_dealt(folds):
        splits = folds_to_choose("rank", dataset, folds, generator)
    if reads == "pooled folds" and splits is not None:
        table = select(
            chosen_rule, evidence.by_folds(dataset, levels, candidates, splits, fit(splits.train)), "rank"
        )
    fitted_ranks = candidates if table is None else table["rank"][table["chosen"]]
    fits = fit(dataset.row_weights[None], fitted_ranks)
    if reads == "distance":
        table = select(chosen_rule, evidence.by_distance(baseline, candidates, fits), "rank")
        average = evidence.average_in(table, fits.estimates[0])
    elif reads == "bic":
        table = select(chosen_rule, evidence.by_bic(dataset, levels, candidates, fits, rule), "rank")
    chosen = 0 if table is None or len(fitted_ranks) == 1 else table["chosen"].argmax()

    # An average gives no weight to a rank that did not converge, unless it is the full one.
    converged = np.full(len(levels), fits.converged[0, chosen if average is None else -1])
    warn_unless_converged(
        levels,
        converged,
        'Try another rank or a larger bandwidth; heavy ties in y call for method="check_loss".',
    )
    result = ReducedRankResult(
        _data=dataset,
        _levels=levels,
        _single=False,
        _converged=converged,
        _estimates=fits.estimates[0, chosen] if average is None else average.mean,
        _units=units,
        _default_kind="robust" if is_auto else None,
        _selection=table,
        _averaged=average is not None,
        _average=average,
        _folds=None if is_dealt(folds) else splits,
        _rank=int(fitted_ranks[chosen]),
        _settings=settings,
        _objective=float(fits.objective[0, chosen]),
        _bandwidth=float(fits.bandwidth[0, chosen]),
    )
    if not is_auto:
        remedy = 'Give a larger rank, or rank="auto"'
        distance = partial(reduced_rank_average.distance, candidates)
        warn_if_rejected(result._baseline, result._estimates, distance, result._structure, remedy)
    return result
