"""Guggisberg, A Bayesian approach to multiple-output quantile regression."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax import study
from eqrjax._results.plots.figure import LEVEL_COLOURS, add_legend, panels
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
_DEPTHS = (0.05, 0.2, 0.4)
_YEARS = (1, 10, 20)
_TUBES: dict[str, tuple[str, dict[str, Any]]] = {
    "Linear": ("experience", {}),
    "Quadratic": ("experience + I(experience**2)", {}),
    "Local constant": ("experience", {"local": "constant", "at": _YEARS}),
    "Local bilinear": ("experience", {"local": "bilinear", "at": _YEARS}),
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


def _slices(fits: dict[str, eq.DirectionalResult], tau: float) -> Any:
    """Draw each fit's contours at three lengths of experience, in a panel of its own."""
    figure, axes = panels(len(fits), (4.2, 3.8))
    for panel, (title, fit) in zip(axes, fits.items(), strict=True):
        for years, colour in zip(_YEARS, LEVEL_COLOURS(np.linspace(0, 1, len(_YEARS))), strict=True):
            panel.fill(*fit.contour(tau, years).T, fill=False, color=colour, label=f"Experience {years}")
        panel.set(title=title, xlabel="math", ylabel="read", aspect="equal")
        panel.sharex(axes[0])
        panel.sharey(axes[0])
    add_legend(figure, axes[0])
    return figure


def star(_: Context, directions: int, draws: int, warmup: int) -> Products:
    """Figure 1, of class size, and Figures 2 to 4, of the teacher's experience, under the paper's model."""
    pupils = eq.datasets.star()
    model: dict[str, Any] = PAPERS_MODEL | {"directions": directions, "draws": draws, "warmup": warmup}
    small, regular = (
        eq.directional_qr("math + read ~ 1", pupils[pupils["class_size"] == size], tau=_DEPTHS, **model)
        for size in ("small", "regular")
    )
    yield "figure_1", small.plot(other=regular, labels=("Small classes", "Regular classes"))

    def tube(name: str, **options: Any) -> eq.DirectionalResult:
        terms, local = _TUBES[name]
        return eq.directional_qr(f"math + read ~ {terms}", pupils, tau=_DEPTHS[:2], **local, **options)

    tubes = {name: tube(name, **model) for name in _TUBES}
    yield "figure_2", _slices(tubes, _DEPTHS[0])
    yield "figure_3", _slices(tubes, _DEPTHS[1])
    compared = "Quadratic", "Local constant"
    bayesian = {f"{name}, Bayesian": tubes[name] for name in compared}
    exact = {f"{name}, frequentist": tube(name, directions=directions) for name in compared}
    yield "figure_4", _slices(bayesian | exact, _DEPTHS[0])
