"""The cost of fitting curves to many rows, at three levels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import eqrjax as eq
from experiments.benchmark import measure, workloads

_LEVELS = 0.1, 0.5, 0.9
CASES = {
    f"{model}, {n:,} x 20": (model, n) for model in ("auto_qr", "additive_qr") for n in (25_000, 100_000)
}


def _work(name: str, _: str) -> workloads.Work:
    model, n = CASES[name]
    generator = np.random.default_rng(0)
    X = generator.uniform(size=(n, 20))
    # Friedman's (1991) function, with a spread that varies.
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]
    y += (0.5 + X[:, 5]) * generator.normal(size=n)

    def work() -> tuple[np.ndarray, float]:
        fit = eq.auto_qr(X, y, _LEVELS, curves=True) if model == "auto_qr" else eq.additive_qr(X, y, _LEVELS)
        # Printing an additive fit computes its errors.
        repr(fit)
        return fit.converged, 1

    return work


def rows(name: str, _: Sequence[str]) -> Iterator[dict[str, Any]]:
    own = measure.in_python(_work, name, "eqrjax")
    yield {"case": name, "contender": "eqrjax", "converged": own.estimates.all()} | own.costs
