"""`iv_qr` at nine levels with its errors and confidence sets, beside a grid of quantreg's fits."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.benchmark import measure, workloads
from experiments.evidence.effects import take_up

_LEVELS = np.arange(1, 10) / 10
_METHODS = "br", "fn", "qfnb", "pfnb"
# As many slopes as the default grid has at each level.
_POINTS = 101
CASES = {"n=1,000": 1000, "n=5,000": 5000, "401(k)": None}


def _data(name: str) -> pd.DataFrame:
    """Return y, d and z, and then the exogenous columns."""
    if (n := CASES[name]) is None:
        frame = eq.datasets.savings().rename(columns={"assets": "y", "participates": "d", "eligible": "z"})
        return frame[["y", "d", "z", *frame.columns[3:]]]
    drawn = take_up(np.random.default_rng(0), n)
    return pd.DataFrame(
        {"y": drawn["y"], "d": drawn["X"][:, 1], "z": drawn["instruments"], "x": drawn["X"][:, 0]}
    )


def _work(name: str, _: str) -> workloads.Work:
    frame = _data(name)

    def work() -> tuple[np.ndarray, float]:
        fit = eq.iv_qr("y ~ . | d ~ z", frame, _LEVELS)
        limits = fit.confidence_set().groupby("tau").agg({"lower": "min", "upper": "max"})
        return np.column_stack([fit.coef[:, -1], limits, fit.se[:, -1]]), 1

    return work


def _agreement(own: np.ndarray, grid: np.ndarray, statistics: np.ndarray) -> str:
    accepted = np.where(statistics < 3.84, grid, np.nan)
    theirs = np.column_stack(
        [grid[statistics.argmin(axis=1)], np.nanmin(accepted, 1), np.nanmax(accepted, 1)]
    )
    gaps = np.abs(own[:, :3] - theirs) / own[:, 3:]
    return "estimates {:.2f} se apart (at most {:.2f}); the sets' ends {:.2f} ({:.2f})".format(
        *(summary(part) for part in (gaps[:, 0], gaps[:, 1:]) for summary in (np.median, np.max))
    )


def rows(name: str, without: Sequence[str]) -> Iterator[dict[str, Any]]:
    own = measure.in_python(_work, name, "eqrjax")
    yield {"case": name, "contender": "eqrjax"} | own.costs
    slopes, errors = own.estimates[:, 0], own.estimates[:, -1]
    grid = np.linspace((slopes - 4 * errors).min(), (slopes + 4 * errors).max(), _POINTS)
    for method in _METHODS:
        row = {"case": name, "contender": f"quantreg {method}"}
        if any(text in row["contender"] for text in without):
            continue
        try:
            with tempfile.TemporaryDirectory() as folder:
                _data(name).to_csv(Path(folder) / "data.csv", index=False)
                np.savetxt(Path(folder) / "grid", grid)
                measure.run_r("inverse.R", folder, method, *_LEVELS)
                wall, cpu, *statistics = np.fromfile(Path(folder) / "found")
        except measure.NotTimed as reason:
            yield row | {"agrees": f"skipped: {reason}"}
            continue
        agrees = _agreement(own.estimates, grid, np.reshape(statistics, (len(_LEVELS), -1)))
        yield row | own.against(wall, cpu) | {"agrees": agrees}
