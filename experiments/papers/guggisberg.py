"""Guggisberg, A Bayesian approach to multiple-output quantile regression."""

import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax import study
from experiments import designs
from experiments.designs import GUGGISBERG_COMPLEMENTS, GUGGISBERG_DIRECTIONS
from experiments.papers.context import Context, Products

__all__ = ["simulation", "star"]

# The paper fixes σ at 1, and runs one chain under this prior.
PAPERS_MODEL: dict[str, Any] = {
    "method": "bayes",
    "prior": eq.Prior(intercept_sd=1000**0.5, coef_cov=1000.0),
    "scale": 1.0,
    "chains": 1,
}
_YEARS = (1, 10, 20)
_TUBES: dict[str, tuple[str, dict[str, Any]]] = {
    "linear": ("experience", {}),
    "quadratic": ("experience + I(experience**2)", {}),
    "local_constant": ("experience", {"local": "constant", "at": _YEARS}),
    "local_bilinear": ("experience", {"local": "bilinear", "at": _YEARS}),
}


def generate(key: jax.Array, n: int, process: int) -> dict[str, Any]:
    return designs.guggisberg(key, n, process) | {"truth": designs.guggisberg_truth(process)}


def _fit(key: jax.Array, data: dict[str, Any], draws: int, kind: str) -> study.Estimate:
    """Return (α, β_y, β_x) under the paper's own model.

    As in the paper, every chain counts, whatever its diagnostics.
    """
    fit = eq.directional_qr(
        data["Y"], data["X"], directions=GUGGISBERG_DIRECTIONS, draws=draws, seed=key, **PAPERS_MODEL
    )
    values = np.column_stack([fit.intercept, -(fit.normal * GUGGISBERG_COMPLEMENTS).sum(axis=1), fit.coef])
    variances = np.diagonal(fit.cov(kind), axis1=1, axis2=2)
    variances = np.column_stack([variances[:, 0], variances[:, 1:3].sum(axis=1), variances[:, 3:]])
    return study.Estimate(values, np.sqrt(variances))


def simulation(
    context: Context, processes: Sequence[int], sizes: Sequence[int], replications: int, draws: int, kind: str
) -> Products:
    """Tables 1 to 5."""
    grid = {"process": processes, "n": sizes}
    table = study.run(
        generate,
        {"bayes": study.OnHost(partial(_fit, draws=draws, kind=kind))},
        grid,
        replications=replications,
        folder=context.chunks,
    )
    parameters_per_direction = np.where(table["process"] == 4, 3, 2)
    direction, parameter = np.divmod(table["term"], parameters_per_direction)
    labels = table[["process", "n", "replications"]].assign(
        direction=np.array(["diagonal", "vertical"])[direction],
        parameter=np.array(["alpha", "beta_y", "beta_x"])[parameter],
    )
    truth = [
        designs.guggisberg_truth(process).ravel()[term]
        for process, term in zip(table["process"], table["term"], strict=True)
    ]
    population = labels.assign(value=np.round(truth, 6)).drop(columns=["n", "replications"])
    yield "table_1", population.drop_duplicates()
    rmse = np.sqrt(table["mse"])
    yield "tables_2_to_4", labels.assign(rmse=rmse, rmse_mcse=table["mse_mcse"] / (2 * rmse))
    yield "table_5", pd.concat([labels, table[["coverage", "coverage_mcse", "failed"]]], axis=1)


def star(_: Context, directions: int, method: str, tube_draws: int) -> Products:
    """Figure 1, of class size, and Figures 2 and 3, of the teacher's experience."""
    pupils = eq.datasets.star()
    start = time.perf_counter()
    small, regular = (
        eq.directional_qr(
            "math + read ~ 1",
            pupils[pupils["class_size"] == size],
            tau=[0.05, 0.2, 0.4],
            directions=directions,
            method=method,
        )
        for size in ("small", "regular")
    )
    yield "figure_1", small.plot(other=regular, labels=("Small classes", "Regular classes"))
    print(f"Figure 1 took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    for name, (terms, options) in _TUBES.items():
        fit = eq.directional_qr(
            f"math + read ~ {terms}",
            pupils,
            tau=[0.05, 0.2],
            directions=directions,
            method=method,
            chains=2,
            draws=tube_draws,
            **options,
        )
        for number, tau in (2, 0.05), (3, 0.2):
            yield f"figure_{number}_{name}", fit.plot(tau, x=_YEARS)
