"""What the papers' studies share."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqrjax._results import plots
from experiments import real_data

Products = Iterator[tuple[str, Any]]

_RESAMPLES = 500


class Context(NamedTuple):
    folder: Path
    data: Path | None

    @property
    def chunks(self) -> Path:
        return self.folder / "chunks"

    def standardised(self, name: str) -> tuple[pd.DataFrame, pd.Series]:
        X, y = real_data.load(name, self.data)
        return (X - X.mean()) / X.std(), (y - y.mean()) / y.std()


def wide(rows: pd.DataFrame, estimator: str, column: str = "estimate") -> np.ndarray:
    """Return one estimator's values as (replications, terms)."""
    return (
        rows[rows["estimator"] == estimator]
        .pivot(index="replication", columns="term", values=column)
        .to_numpy()
    )


def errors_of(rows: pd.DataFrame, estimator: str) -> np.ndarray:
    """Return (replications, terms) errors. Unconverged fits stay in, as they would in the papers."""
    return wide(rows, estimator) - wide(rows, estimator, "truth")


def not_converged(rows: pd.DataFrame, *settings: str) -> pd.DataFrame:
    """Return each estimator's share of fits that did not converge."""
    return rows.groupby([*settings, "estimator"], sort=False)["failed"].mean().reset_index()


def compared(name: str, plain: np.ndarray, reduced: np.ndarray, measure: Any) -> dict[str, float]:
    """Return the median and range over terms of ``measure(plain) / measure(reduced)``.

    The median's Monte Carlo standard error is from resampling the replications.
    """
    ratios = measure(plain) / measure(reduced)
    picks = np.random.default_rng(0).integers(len(plain), size=(_RESAMPLES, len(plain)))
    with np.errstate(all="ignore"):
        error = np.nanstd([np.median(measure(plain[pick]) / measure(reduced[pick])) for pick in picks])
    return {
        name: np.median(ratios),
        f"{name}_mcse": error,
        f"{name}_min": ratios.min(),
        f"{name}_max": ratios.max(),
    }


def variance(errors: np.ndarray) -> np.ndarray:
    return errors.var(axis=0, ddof=1)


def mse(errors: np.ndarray) -> np.ndarray:
    return np.square(errors).mean(axis=0)


def curves(table: pd.DataFrame, columns: Sequence[str], label: str, by: str = "tau") -> Any:
    """Plot columns against n on log scales, with one panel for each value of ``by``."""
    groups = list(table.groupby(by))
    figure, axes = plots.panels(len(groups), (3.6, 3))
    for panel, (value, rows) in zip(axes, groups, strict=True):
        for column in columns:
            panel.loglog(rows["n"], rows[column], marker="o", markersize=3, label=column.replace("_", " "))
        panel.set(title=f"{'τ' if by == 'tau' else by} = {value}", xlabel="n", ylabel=label)
        panel.set_xticks(sorted(set(rows["n"])), sorted(set(rows["n"])))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    plots.add_legend(figure, axes[0])
    return figure
