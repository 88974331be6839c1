"""Censored fits with their default errors, beside quantreg's ``crq`` with its own."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.benchmark import measure, workloads

_ROWS = 5000
_POWELL = "Powell xy", "Powell pwxy", "Powell mcmb"
_RANDOM = "Portnoy jack", "PengHuang jack"


class Case(NamedTuple):
    p: int
    levels: np.ndarray
    peers: tuple[str, ...]  # each is a method, and a way to resample


CASES = {
    f"{name} p={p}, {len(levels)} level(s)": Case(p, levels, peers)
    for name, peers in (("top-coded", _POWELL), ("survival", _RANDOM))
    for p, levels in ((2, np.array([0.5])), (10, np.array([0.5])), (10, np.arange(1, 8) / 10))
}


def _data(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the predictors, the response and the events: the top 15% coded, or about 40% censored."""
    X, y = workloads.regression_data(_ROWS, case.p)
    limit = np.quantile(y, 0.85)
    if case.peers == _RANDOM:
        limit = y.mean() + y.std() * np.random.default_rng(1).normal(0.5, 2, _ROWS)
    return X, np.minimum(y, limit), y < limit


def _work(name: str, _: str) -> workloads.Work:
    case = CASES[name]
    X, y, event = _data(case)
    censoring: dict[str, Any] = {"event": event} if case.peers == _RANDOM else {"censor": (None, y.max())}

    def work() -> tuple[np.ndarray, float]:
        fit = eq.censored_qr(X, y, case.levels, **censoring)
        return np.stack([fit.coef, fit.se]), 1

    return work


def _in_r(case: Case, peer: str) -> np.ndarray:
    """Return the wall and CPU seconds, and then the estimates."""
    X, y, event = _data(case)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(np.column_stack([y, event, X])).to_csv(Path(folder) / "data.csv", index=False)
        measure.run_r("crq.R", folder, *peer.split(), *case.levels)
        return np.fromfile(Path(folder) / "found")


def rows(name: str, without: Sequence[str]) -> Iterator[dict[str, Any]]:
    case, own = CASES[name], measure.in_python(_work, name, "eqrjax")
    yield {
        "case": name,
        "contender": "eqrjax",
        "wall s": own.wall,
        "cpu s": own.cpu,
        "first call s": own.first_call,
    }
    coef, errors = own.estimates
    for peer in (peer for peer in case.peers if not any(text in peer for text in without)):
        row = {"case": name, "contender": f"quantreg {peer}"}
        try:
            wall, cpu, *estimates = _in_r(case, peer)
        except measure.NotTimed as reason:
            yield row | {"agrees": f"skipped: {reason}"}
            continue
        distance = np.abs(np.reshape(estimates, (len(coef), -1))[:, 1:] - coef) / errors
        yield row | own.against(wall, cpu) | {"agrees": f"within {distance.max():.2f} se"}
