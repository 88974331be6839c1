"""Whether a panel is long enough for its levels, and whether the location–scale model holds."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import wald
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input.dataset import Dataset
from eqrjax._results.printing import evenly_chosen
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._panel.estimate import Panel, parts_of, whitened_within
from eqrjax.core._panel.moments import Moments

# Let N units have T rows each, and let t = T τ(1 − τ). A slope's bias falls as 1/t, and its standard error
# as 1/√(Nt). So their ratio is set by N/t or, once the jackknife has left a bias of order 1/t², by N/t³.
# These bounds on the two were tuned on the panel trial's first designs, for a bias under 0.7 errors.
_UNITS_A_ROW = 25
_UNITS_A_CUBED_ROW = 80
# The jackknife is pointed out as costly if it makes a standard error this many times as large.
_COSTLY = 4
# The location–scale model is rejected at this significance level, shared among the levels that are tested.
_SIGNIFICANCE = 0.01
_MOST_TESTED_LEVELS = 5


def _shape(unit: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """Return the number of units that have several rows, and the mean number of those."""
    rows = np.bincount(unit, weights > 0)
    return int((rows > 1).sum()), float(rows[rows > 1].mean())


def too_short(unit: np.ndarray, weights: np.ndarray, levels: np.ndarray, is_jackknifed: bool) -> str:
    """Name any levels at which the bias may be large enough to spoil an interval."""
    count, length = _shape(unit, weights)
    enough = (count / _UNITS_A_CUBED_ROW) ** (1 / 3) if is_jackknifed else count / _UNITS_A_ROW
    needed = max(enough, 1) / (levels * (1 - levels))
    if not (is_short := length < needed).any():
        return ""
    return (
        f"The panel is too short for tau = {listed(levels[is_short])}: its {count:,} units have {length:.3g} "
        f"rows on average, and would need about {np.ceil(needed[is_short].max()):,.0f}"
    )


def warn_if_short(unit: np.ndarray, weights: np.ndarray, levels: np.ndarray, is_jackknifed: bool) -> None:
    if message := too_short(unit, weights, levels, is_jackknifed):
        remedy = (
            "The jackknife may leave some of that. Use levels nearer the middle."
            if is_jackknifed
            else "The jackknife of panel_qr, which is its default, removes most of that."
        )
        warn(
            f"{message}. Effects that are fitted to few rows bias the slopes, most in the tails, so "
            f"that intervals can miss. {remedy}"
        )


def warn_if_sorted(data: Dataset) -> None:
    """The order of the rows cannot stand for time if they have been sorted by the response."""
    assert data.effects is not None
    if data.effects.time is not None:
        return
    order = np.argsort(unit := data.effects.sets[0].codes, kind="stable")
    changes = np.diff(data.y[order])[np.diff(unit[order]) == 0]
    if (changes >= 0).all() or (changes <= 0).all():
        warn(
            f"Each unit's rows are in the order of {data.responses[0]}, and the jackknife takes that for "
            "their order in time. If it is not, the slopes are wrong: give time=."
        )


def warn_if_costly(fitted: Fitted, panel: Panel) -> None:
    """Name the slopes that a half knows little of, as it does of a policy that began in the other half."""
    whole, *halves = (np.square(within.transform).sum(axis=1) for _, within in parts_of(fitted.sample, panel))
    # For least squares on independent rows, the jackknife has a quarter of the sum of the halves' variances.
    ratios = np.sqrt(sum(halves) / 4 / whole)
    if (is_costly := ratios > _COSTLY).any():
        warn(
            f"The jackknife makes the slope of {listed(np.array(fitted.data.names, object)[is_costly])} up "
            f"to {ratios.max():.0f} times as noisy, since its variation lies mostly in one half of the "
            "periods. Compare with jackknife=False."
        )


def location_scale_tests(fitted: Fitted, panel: Panel) -> list[Test]:
    """Test at each level that the share of rows below the fitted quantile does not vary with the predictors.

    With a panel that has halves, the jackknife keeps its shortness from passing for a wrong model.
    """
    sample = fitted.sample
    parts = [(part, Moments(within, sample.y)) for part, within in parts_of(sample, panel)]
    design = whitened_within(parts[0][1].within)
    zero_slopes = Hypothesis.on_slopes(np.eye(sample.X.shape[1]), np.zeros(1), 1)

    def at_level(tau: np.ndarray) -> Test:
        each: Any = zip(*(moments.misfit(part, tau) for part, moments in parts), strict=True)
        slopes, influences = map(panel.combined, each)
        estimates = np.append(0, slopes)[None]
        found = Linearised(estimates, lambda _: design.inverse[:, 1:] @ influences, design.transform, design)
        # Shares have no units, and so none of the response's rounding.
        unitless = fitted.units._replace(y_center=0.0, y_scale=1.0)
        misfit = fitted._replace(levels=tau[None], estimates=estimates, units=unitless)
        return wald.test(misfit, covariance(found, sample, fitted.data.dependence), zero_slopes)

    return [at_level(np.asarray(tau)) for tau in fitted.levels]


def warn_unless_location_scale(fitted: Fitted, panel: Panel) -> None:
    sample = fitted.sample
    moments = Moments(parts_of(sample, panel)[0][1], sample.y)
    if not moments.mean_sigma > sample.resolution:
        return
    if count := np.count_nonzero((moments.sigma < 0) & moments.is_telling & (sample.weights > 0)):
        warn(
            f"The fitted scale is not positive in {count:,} of {len(sample.y):,} rows, whose quantiles "
            "therefore cross. If they are more than a few, the scale is not linear in the predictors: use "
            'method="exact".'
        )
    tested = fitted.at_levels(evenly_chosen(fitted.levels, _MOST_TESTED_LEVELS))
    try:
        p_values = np.array([test.p_value for test in location_scale_tests(tested, panel)])
    except InputError:
        # There are too few units to test so many slopes.
        return
    if (is_rejected := p_values < _SIGNIFICANCE / len(p_values)).any():
        warn(
            f"The data reject the location–scale model at tau = {listed(tested.levels[is_rejected])} "
            f"(p = {np.nanmin(p_values):.1g}): the predictors seem to change the shape of the distribution "
            'too, so these slopes are biased. Use method="exact".'
        )
