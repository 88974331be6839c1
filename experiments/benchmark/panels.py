"""Exact fits with fixed effects, from a formula and a frame, beside quantreg's sparse solver."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.benchmark import measure, workloads

_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_MOST_PEER_ROWS = 100_000


class Case(NamedTuple):
    units: int
    periods: int
    p: int
    has_years: bool
    is_default: bool = False  # whether the fit has its jackknife and its errors


CASES = {
    "5,000 x 8, p=1": Case(5000, 8, 1, False),
    "5,000 x 8, p=3": Case(5000, 8, 3, False),
    "5,000 x 8, p=10": Case(5000, 8, 10, False),
    "5,000 x 8, p=3, years": Case(5000, 8, 3, True),
    "10,000 x 10, p=3, years": Case(10_000, 10, 3, True),
    "100,000 x 10, p=3, years": Case(100_000, 10, 3, True),
    "100,000 x 10, p=3, years, the default": Case(100_000, 10, 3, True, is_default=True),
}


def _data(case: Case) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(case.units * case.periods), case.periods)
    effect = generator.normal(size=case.units)[unit]
    X = generator.normal(size=(len(unit), case.p)) + effect[:, None] / 2
    y = effect + year / 10 + X.sum(axis=1) + np.exp(X[:, 0] / 4) * generator.standard_t(5, len(unit))
    return pd.DataFrame({"y": y, "unit": unit, "year": year} | {f"x{j}": x for j, x in enumerate(X.T)})


def _work(name: str, _: str) -> workloads.Work:
    case = CASES[name]
    frame = _data(case)
    formula = f"y ~ {' + '.join(frame.columns[3:])} | unit{' + year' * case.has_years}"
    warnings.filterwarnings("ignore", "The panel is too short")

    def work() -> tuple[np.ndarray, float]:
        fit = eq.panel_qr(formula, frame, _LEVELS, jackknife=case.is_default)
        return fit.se if case.is_default else fit.loss, 1

    return work


def rows(name: str, without: Sequence[str]) -> Iterator[dict[str, Any]]:
    case, own = CASES[name], measure.in_python(_work, name, "eqrjax")
    yield {"case": name, "contender": "eqrjax"} | own.costs
    row = {"case": name, "contender": "quantreg sfn"}
    if case.units * case.periods > _MOST_PEER_ROWS or any(text in row["contender"] for text in without):
        return
    try:
        with tempfile.TemporaryDirectory() as folder:
            _data(case).to_csv(Path(folder) / "data.csv", index=False)
            measure.run_r("sfn.R", folder, int(case.has_years), *_LEVELS)
            wall, cpu, *losses = np.fromfile(Path(folder) / "found")
    except measure.NotTimed as reason:
        yield row | {"agrees": f"skipped: {reason}"}
        return
    yield (
        row
        | own.against(wall, cpu)
        | {"agrees": f"losses within {np.abs(own.estimates / losses - 1).max():.0e}"}
    )
