"""The tests, uniform bands, bootstraps and confidence sets of the results for effects on quantiles."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.evidence import effects
from experiments.evidence.effects import LEVELS, Rows

_ROWS = 1000
_REPLICATES = 50


def _fitted(model: str, rows: Rows, **options: Any) -> Any:
    given: Any = rows | options | {"tau": LEVELS, "weight_type": "sampling"}
    if model == "iv":
        return eq.iv_qr(**{"endogenous": -1, "grid": False} | given)
    return (eq.unconditional_qr if model == "unconditional" else eq.treatment_effects)(**given)


def _shares(of_sample: Callable[[np.random.Generator], dict[str, Any]], replications: int) -> pd.Series:
    return pd.DataFrame(of_sample(np.random.default_rng([1, index])) for index in range(replications)).mean()


def bands(model: str, name: str, replications: int) -> pd.Series:
    """Return how often a 95% band misses, or a 5% test rejects the true differences between levels."""
    design = effects.MODELS[model][1][name]
    truth, differences = design.truth(), np.diff(np.eye(len(LEVELS)), axis=0)

    def misses(limits: np.ndarray) -> np.ndarray:
        return (limits[:, -1, 0] > truth) | (limits[:, -1, 1] < truth)

    def of_sample(generator: np.random.Generator) -> dict[str, Any]:
        fit = _fitted(model, design.draw(generator, _ROWS), **design.options or {})
        across = np.kron(differences, np.eye(len(fit.names))[-1])
        return {
            "uniform band": misses(fit.conf_int(uniform=True)).any(),
            "test across levels": fit.wald_test(across, differences @ truth)["p_value"].item() < 0.05,
            "bootstrap interval": misses(fit.bootstrap(_REPLICATES).conf_int()).mean(),
        }

    return _shares(of_sample, replications)


def instruments(strength: float, leak: float, replications: int) -> pd.Series:
    """Return the J test's rejections and the sets' misses. One instrument acts on y by ``leak``."""
    truth = effects.INSTRUMENTED["price"].truth()

    def of_sample(generator: np.random.Generator) -> dict[str, Any]:
        rows = effects.price(generator, _ROWS, strength)
        fit = _fitted("iv", rows | {"y": rows["y"] + leak * rows["instruments"][:, 0]}, grid=None)
        sets = fit.confidence_set()
        own = truth[np.searchsorted(LEVELS, sets["tau"])]
        lower, upper = fit.conf_int()[:, -1].T
        return {
            "J test": (fit.overidentification_test()["p_value"] < 0.05).mean(),
            "set": 1 - ((sets["lower"] <= own) & (own <= sets["upper"])).sum() / len(LEVELS),
            "interval": ((lower > truth) | (upper < truth)).mean(),
            "unbounded": np.isinf(sets["upper"]).sum() / len(LEVELS),
            "called weak": fit.first_stage()["F"].item() < 10,
        }

    return _shares(of_sample, replications)


def band_sizes(replications: int, _: Path | None) -> pd.DataFrame:
    cells = (
        *(("iv", name) for name in ("price", "clustered")),
        *(("unconditional", name) for name in ("union", "panel")),
        *(("treatment", name) for name in ("everyone", "clustered")),
    )
    return pd.DataFrame({cell: bands(*cell, replications) for cell in cells}).T


def instrument_sizes(replications: int, _: Path | None) -> pd.DataFrame:
    cells = {"strong": (0.7, 0.0), "useless": (0.0, 0.0), "one invalid": (0.7, 0.3)}
    return pd.DataFrame({name: instruments(*cell, replications) for name, cell in cells.items()}).T
