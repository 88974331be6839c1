"""The rule that finds the true dimension or rank: the smallest that a test does not reject.

The test's significance falls as the rows grow, so the true size is rejected ever less often. It falls slowly
enough that every smaller size is rejected in the end.
"""

from collections.abc import Iterable

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference.wald import Test
from eqrjax._selection.evidence import Evidence, Table

# A dimension or rank is plausible if the rule would choose it with a significance level that is up to this
# many times higher or lower.
_DOUBT = 10.0
_MOST_SIGNIFICANCE = 0.9
# Dimensions or ranks up to this are always tested. Beyond it, testing stops after the last plausible one.
_ALWAYS_TESTED = 4


def significance(count: float) -> float:
    """Return 7% at 50 rows, and 1.6% at 1,000. The factor of one half was tuned on the papers' designs."""
    return 0.5 / np.sqrt(count)


def _most_lenient(count: float) -> float:
    return min(significance(count) * _DOUBT, _MOST_SIGNIFICANCE)


def columns(p_value: np.ndarray, count: float) -> Table:
    """Choose among increasing sizes, from the test that each is large enough."""
    positions = np.arange(len(p_value))
    limit = significance(count)

    def first_above(least: float) -> int:
        return positions[p_value > least].min(initial=positions[-1])

    smallest = first_above(limit / _DOUBT)
    largest = first_above(_most_lenient(count))
    return {
        "significance": np.full(len(p_value), limit),
        "plausible": (smallest <= positions) & (positions <= largest),
        "chosen": positions == first_above(limit),
    }


def warn_if_untried(table: Table, size: str) -> None:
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


def tested(tests: Iterable[Test], candidates: np.ndarray, weights: np.ndarray) -> Evidence:
    """Gather the candidates' tests, given those from size 0 on. The last is full, and nothing rejects it."""
    found = {}
    lenient = _most_lenient(weights.sum())
    for size, test in zip(range(candidates[:-1].max(initial=-1) + 1), tests, strict=False):
        if size in candidates:
            found[size] = test
        if size >= _ALWAYS_TESTED and any(each.p_value > lenient for each in found.values()):
            break
    found[candidates[-1]] = Test(0.0, 0, 1.0)
    table = dict(zip(Test._fields, map(np.array, zip(*found.values(), strict=True)), strict=True))
    return Evidence(np.array(list(found)), table, weights=weights)


def has_covariance(factor: np.ndarray) -> bool:
    sds = np.linalg.norm(factor, axis=1, keepdims=True)
    return bool((sds > 0).all() and np.linalg.matrix_rank(factor / sds) == len(factor))


def require_covariance(factor: np.ndarray, tau: float, name: str) -> None:
    if not has_covariance(factor):
        raise InputError(
            f"At tau = {tau:g} the slopes have no covariance, as when the fit is perfect, "
            f"so no {name} can be tested. Give {name}, or use another rule."
        )
