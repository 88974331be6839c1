"""The rule that finds the true dimension or rank: the smallest that a test does not reject.

The test's significance falls as the rows grow, so the true size is rejected ever less often. It falls slowly
enough that every smaller size is rejected in the end.
"""

from collections.abc import Iterable

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._fit import selection
from eqrjax._inference.dimension import DimensionTests
from eqrjax._inference.rank import rank_tests
from eqrjax._inference.unrestricted import Smoothed, Unrestricted
from eqrjax._inference.wald import Test
from eqrjax._input.dataset import Dataset
from eqrjax._run.units import Units
from eqrjax.core._numerics.subspace import split_columns

# A size is plausible if the rule would choose it at some significance within this factor of its own.
_DOUBT = 10.0
_MOST_SIGNIFICANCE = 0.9
# Sizes up to this are always shown. Beyond it the search ends with the plausible ones.
_ALWAYS_TESTED = 4


def significance(count: float) -> float:
    """Return 7% at 50 rows, and 1.6% at 1,000."""
    return 0.5 / np.sqrt(count)


def _most_lenient(count: float) -> float:
    return min(significance(count) * _DOUBT, _MOST_SIGNIFICANCE)


def columns(
    statistic: np.ndarray, df: np.ndarray, p_value: np.ndarray, count: float
) -> dict[str, np.ndarray]:
    """Choose among increasing sizes, from the test that each is large enough."""
    positions = np.arange(len(df))
    limit = significance(count)

    def first_above(least: float) -> int:
        return positions[p_value > least].min(initial=positions[-1])

    smallest = first_above(limit / _DOUBT)
    largest = first_above(_most_lenient(count))
    return {
        "statistic": statistic,
        "df": df,
        "p_value": p_value,
        "significance": np.full(len(df), limit),
        "plausible": (smallest <= positions) & (positions <= largest),
        "chosen": positions == first_above(limit),
    }


def _warn_if_untried(table: dict[str, np.ndarray], size: str) -> None:
    """Warn where the choice may be too large only because the sizes just below it were not candidates."""
    sizes = table[size]
    follows_gap = np.diff(sizes, prepend=sizes[0]) > 1
    rows = np.flatnonzero(table["chosen"] & follows_gap)
    if len(rows):
        where = f"At tau = {listed(table['tau'][rows])}, the" if "tau" in table else "The"
        warn(
            f"{where} true {size} may be smaller than the {sizes[rows[0]]} that was chosen: "
            f"{sizes[rows[0] - 1]} was rejected, and none between them was tried. List those in {size}s=."
        )


def _tested(tests: Iterable[Test], name: str, candidates: np.ndarray, count: float) -> dict[str, np.ndarray]:
    """Tabulate the candidates, given the tests from size 0 on. The last is full, and nothing rejects it."""
    found = {}
    for size, test in zip(range(candidates[:-1].max(initial=-1) + 1), tests, strict=False):
        if size in candidates:
            found[size] = test
        if size >= _ALWAYS_TESTED and any(each.p_value > _most_lenient(count) for each in found.values()):
            break
    found[candidates[-1]] = Test(0.0, 0, 1.0)
    statistic, df, p_value = map(np.array, zip(*found.values(), strict=True))
    return {name: np.array(list(found))} | columns(statistic, df, p_value, count)


def _require_covariance(factor: np.ndarray, tau: float, name: str) -> None:
    sds = np.linalg.norm(factor, axis=1, keepdims=True)
    if not (sds > 0).all() or np.linalg.matrix_rank(factor / sds) < len(factor):
        raise InputError(
            f"At tau = {tau:g} the slopes have no covariance, as when the fit is perfect, "
            f"so no {name} can be tested. Give {name}, or use another rule."
        )


def of_ranks(smoothed: Smoothed, candidates: np.ndarray) -> dict[str, np.ndarray]:
    """Return the selection table of the reduced-rank model."""
    unrestricted = smoothed.unrestricted()
    for factor, tau in zip(unrestricted.covariance.factor, smoothed.fitted.levels, strict=True):
        _require_covariance(factor[1:], tau, "rank")
    table = _tested(rank_tests(smoothed, unrestricted), "rank", candidates, smoothed.fitted.data.count)
    _warn_if_untried(table, "rank")
    return table


def of_dimensions(
    data: Dataset,
    units: Units,
    keep: tuple[int, ...],
    levels: np.ndarray,
    candidates: np.ndarray,
    unrestricted: Unrestricted,
) -> dict[str, np.ndarray]:
    """Return the selection table of either envelope."""
    _, inside = split_columns(len(data.names), keep)
    tables = []
    for tau in dict.fromkeys(levels):
        k = np.argmax(levels == tau)
        factor = unrestricted.covariance.factor[k, 1 + inside]
        _require_covariance(factor, tau, "dim")
        tests = DimensionTests(data, units, inside, unrestricted.estimates[k, 1 + inside], factor)
        of_level = _tested(tests, "dim", candidates, data.count)
        tables.append({"tau": np.full(len(of_level["dim"]), tau)} | of_level)
    table = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    _warn_if_untried(table, "dim")
    selection.warn_if_empty(table)
    return table
