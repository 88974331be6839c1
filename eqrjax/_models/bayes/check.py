"""Checks on a Bayesian fit: against another sampler, and against the data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eqrjax._inference import goodness
from eqrjax._inference.fitted import Fitted
from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes.diagnostics import diagnose
from eqrjax._models.bayes.likelihood import Likelihood
from eqrjax._results.base import INTERCEPT
from eqrjax._results.docstrings import documented

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Two estimates of one mean agree if they are within this many Monte Carlo standard errors.
_AGREEMENT = 4.0
_REPLICATED_DATA_SETS = 30
# A data set is kept as its quantiles at these levels.
_GRID = np.linspace(0.005, 0.995, 199)


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorCheck:
    """What `BayesResult.check` found.

    Attributes
    ----------
    nuts : frame or None
        For each level and term: the mean and sd by both samplers, their difference ``z`` in Monte Carlo
        standard errors, and NUTS's own R-hat.
    calibration : frame
        The share of rows below the fitted quantile, with its binomial standard error: overall (``bin`` is
        0), and in equal bins of the fitted value. Rows whose fitted quantile is beyond a censoring limit
        say nothing of it, and are left out.
    """

    nuts: pd.DataFrame | None
    calibration: pd.DataFrame
    _observed: np.ndarray
    _replicated: np.ndarray  # (K, data sets, quantiles)

    @property
    def agrees(self) -> bool | None:
        """Whether every mean is within four Monte Carlo errors of NUTS's; None if that was skipped."""
        return None if self.nuts is None else bool((self.nuts["z"].abs() < _AGREEMENT).all())

    def __repr__(self) -> str:
        overall = self.calibration[self.calibration["bin"] == 0].drop(columns=["bin", "fitted"])
        lines = [
            "Share of rows below the fitted quantile",
            overall.to_string(index=False, float_format="{:.3g}".format),
        ]
        if self.nuts is not None:
            lines.append(
                f"NUTS {'agrees' if self.agrees else 'DISAGREES'}: "
                f"the largest |z| is {self.nuts['z'].abs().max():.1f}, "
                f"and its own largest R-hat {self.nuts['nuts_rhat'].max():.3f}."
            )
        return "\n".join(lines)

    @documented
    def plot(self) -> Figure:
        """For each level, plot the share below along the fit, and y beside data sets drawn from the model.

        The asymmetric Laplace is a working likelihood, so its data sets need not look like y away from the
        level. The shares should stay near τ.

        {figure}
        """
        from eqrjax._results.plots.figure import BLUE, GREY, ORANGE, add_legend, panels

        figure, axes = panels(2 * len(self._replicated), columns=2 if len(self._replicated) < 5 else 4)
        by_level = self.calibration.groupby((self.calibration["bin"] == 0).cumsum())
        for k, (_, rows) in enumerate(by_level):
            tau = rows["tau"].iloc[0]
            bins = rows.iloc[1:]
            shares, spread = axes[2 * k : 2 * k + 2]
            shares.errorbar(bins["fitted"], bins["below"], 2 * bins["se"], fmt="o", color=BLUE)
            shares.axhline(tau, color="black", linewidth=0.8)
            shares.set(title=f"τ = {tau:g}", xlabel="fitted quantile", ylabel="share below ± 2 se")
            drawn = spread.plot(self._replicated[k].T, _GRID, color=GREY, alpha=0.3, linewidth=0.7)
            drawn[0].set_label("Drawn from the model")
            spread.plot(self._observed, _GRID, color=ORANGE, label="Observed")
            spread.set(title=f"τ = {tau:g}", xlabel="response", ylabel="share of rows")
        add_legend(figure, axes[1])
        return figure


def _on_grid(y: np.ndarray, data: Dataset) -> np.ndarray:
    return np.quantile(y, _GRID, weights=data.row_weights, method="inverted_cdf")


def _replicated(data: Dataset, likelihood: Likelihood, generator: np.random.Generator) -> np.ndarray:
    """Return the quantiles of responses drawn from the model, as (data sets, grid)."""
    tau = likelihood.tau
    quantiles = []
    for draw in generator.integers(len(likelihood.scales), size=_REPLICATED_DATA_SETS):
        above, below = generator.exponential(size=(2, len(data.y)))
        noise = above / tau - below / (1 - tau)
        y = likelihood.design @ likelihood.draws[draw] + likelihood.scales[draw] * noise
        quantiles.append(_on_grid(y if data.lower is None else np.clip(y, data.lower, data.upper), data))
    return np.array(quantiles)


def against_nuts(
    fitted: Fitted, own: list[np.ndarray], own_ess: np.ndarray, other: np.ndarray
) -> pd.DataFrame:
    """Compare each level's (draws, 1 + p) draws with NUTS's (K, chains, draws, 1 + p)."""
    rhat, ess = diagnose(other)
    mean = other.mean(axis=(1, 2))
    sd = other.std(axis=(1, 2))
    own_mean = np.array([draws.mean(axis=0) for draws in own])
    own_sd = np.array([draws.std(axis=0) for draws in own])
    error = np.sqrt(own_sd**2 / own_ess + sd**2 / ess)
    z = (own_mean - mean) / np.where(error > 0, error, 1)
    columns = {"mean": own_mean, "nuts_mean": mean, "sd": own_sd, "nuts_sd": sd, "z": z, "nuts_rhat": rhat}
    terms = (INTERCEPT, *fitted.data.names)
    labels = {"tau": np.repeat(fitted.levels, len(terms)), "term": terms * len(fitted.levels)}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def against_data(
    fitted: Fitted, likelihoods: Iterable[Likelihood], bins: int, generator: np.random.Generator
) -> PosteriorCheck:
    drawn = np.stack([_replicated(fitted.data, likelihood, generator) for likelihood in likelihoods])
    return PosteriorCheck(
        None,
        goodness.calibration(fitted, fitted.quantiles, bins),
        _on_grid(fitted.data.y, fitted.data),
        drawn,
    )
