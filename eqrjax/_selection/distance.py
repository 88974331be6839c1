"""The warning that a structured fit lies too far from the unrestricted one."""

from collections.abc import Callable

import numpy as np

from eqrjax._errors import listed, warn
from eqrjax._inference.baseline import Baseline, Unrestricted
from eqrjax._input.dataset import Dataset
from eqrjax.core._selection.distance import Distance, Yardstick

# A dimension or rank that the user gave is tested, and draws a warning if its p-value is below this.
_SIGNIFICANCE = 0.01


def p_values(distance: Distance, unevenness: np.ndarray | float) -> np.ndarray:
    """Refer the statistic to the scaled χ² that has its mean, and this many times its variance."""
    from scipy.special import chdtrc

    return np.where(distance.df > 0, chdtrc(distance.df / unevenness, distance.statistic / unevenness), 1)


def yardstick_of(
    data: Dataset, levels: np.ndarray, unrestricted: Unrestricted, keep: tuple[int, ...] = ()
) -> Yardstick:
    return Yardstick(data.X, data.row_weights, levels, unrestricted.covariance, keep)


def warn_if_rejected(
    baseline: Baseline,
    estimates: np.ndarray,
    measure: Callable[[Yardstick, np.ndarray], Distance],
    structure: str | None,
    remedy: str,
    keep: tuple[int, ...] = (),
) -> None:
    """Warn if the data reject a structure. ``measure`` gives each level a distance, or all of them one."""
    if structure is None or not baseline.data.names or not np.isfinite(estimates).all():
        return
    unrestricted = baseline.to_test_against()
    yardstick = yardstick_of(baseline.data, baseline.levels, unrestricted, keep)
    distance = measure(yardstick, estimates - unrestricted.estimates)
    by_level = len(distance.df) == len(yardstick.levels)
    unevenness = yardstick.unevenness if by_level else yardstick.unevenness.mean()
    found = p_values(distance, unevenness) * max(np.count_nonzero(distance.df > 0), 1)
    rejected = found < _SIGNIFICANCE
    if rejected.any():
        where = f" at tau = {listed(yardstick.levels[rejected])}" if by_level else ""
        warn(
            f"The data reject {structure}{where} (p = {max(found[rejected].min(), 1e-99):.1g}): "
            "the slopes are far from the unrestricted ones, and the default intervals leave that bias out. "
            f'{remedy}, or ask for kind="robust".'
        )
