"""Thousands of median fits with their default errors, beside a loop of quantreg's with kernel errors."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import eqrjax as eq
from experiments.benchmark import measure, workloads


class Case(NamedTuple):
    p: int
    responses: int
    groups: int
    methods: tuple[str, ...]  # quantreg's


CASES = {
    **{f"5,000 responses, p={p}": Case(p, 5000, 1, ("br", "fn", "pfn")) for p in (3, 10)},
    **{f"2,000 groups, p={p}": Case(p, 1, 2000, ("br", "fn")) for p in (3, 10)},
}


def _data(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the groups, the responses and the predictors: 1,000 rows, or 50 to 500 in each group."""
    generator = np.random.default_rng(0)
    sizes = generator.integers(50, 501, case.groups) if case.groups > 1 else np.array([1000])
    X, _ = workloads.regression_data(int(sizes.sum()), case.p)
    Y = X @ generator.normal(size=(case.p, case.responses)) + generator.standard_t(
        4, (len(X), case.responses)
    )
    return np.repeat(np.arange(case.groups), sizes), Y, X


def _work(name: str, _: str) -> workloads.Work:
    group, Y, X = _data(CASES[name])

    def work() -> tuple[np.ndarray, float]:
        fits = eq.fit_many(X, Y, by=group if group.any() else None)
        return np.stack([fits.coef, fits.se]), 1

    return work


def _in_r(case: Case, method: str) -> np.ndarray:
    """Return the wall and CPU seconds, and then the slopes."""
    data = np.column_stack(_data(case))
    with tempfile.TemporaryDirectory() as folder:
        data.tofile(Path(folder) / "data")
        measure.run_r("many.R", folder, method, *data.shape, case.responses)
        return np.fromfile(Path(folder) / "found")


def rows(name: str, without: Sequence[str]) -> Iterator[dict[str, Any]]:
    case, own = CASES[name], measure.in_python(_work, name, "eqrjax")
    times = {"wall s": own.wall, "cpu s": own.cpu, "first call s": own.first_call}
    yield {"case": name, "contender": "eqrjax"} | times
    coef, errors = own.estimates
    for method in (method for method in case.methods if method not in without):
        row = {"case": name, "contender": f"quantreg {method}"}
        try:
            wall, cpu, *slopes = _in_r(case, method)
        except measure.NotTimed as reason:
            yield row | {"agrees": f"skipped: {reason}"}
            continue
        distance = np.abs(np.reshape(slopes, coef.shape) - coef) / errors
        yield row | own.against(wall, cpu) | {"agrees": f"within {distance.max():.1g} se"}
