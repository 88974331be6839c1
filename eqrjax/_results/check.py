"""Checks on a Bayesian fit: against another sampler, and against the data."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from eqrjax._results.base import INTERCEPT
from eqrjax._results.diagnostics import diagnose
from eqrjax._run import batch
from eqrjax._run.chains import working_data
from eqrjax.core._numerics.subspace import split_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from eqrjax._results.bayes import BayesResult

# Two estimates of one mean agree if they are within this many Monte Carlo standard errors.
_AGREEMENT = 4.0
_NUTS_CHAINS = 2
_REPLICATED_DATA_SETS = 30
# Replicated data sets are kept as this many quantiles.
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
                f"NUTS {'agrees' if self.agrees else 'DISAGREES'}: the largest |z| is "
                f"{self.nuts['z'].abs().max():.1f}, "
                f"and its own largest R-hat {self.nuts['nuts_rhat'].max():.3f}."
            )
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """For each level, plot the share below along the fit, and y beside data sets drawn from the model.

        The asymmetric Laplace is a working likelihood, so its data sets need not look like y away from the
        level. The shares should stay near τ.
        """
        from eqrjax._results import plots

        figure, axes = plots.panels(2 * len(self._replicated), columns=2 if len(self._replicated) < 5 else 4)
        for k, rows in enumerate(self.calibration.groupby((self.calibration["bin"] == 0).cumsum())):
            tau, bins = rows[1]["tau"].iloc[0], rows[1].iloc[1:]
            shares, spread = axes[2 * k : 2 * k + 2]
            shares.errorbar(bins["fitted"], bins["below"], 2 * bins["se"], fmt="o", color=plots.BLUE)
            shares.axhline(tau, color="black", linewidth=0.8)
            shares.set(title=f"τ = {tau:g}", xlabel="fitted quantile", ylabel="share below ± 2 se")
            drawn = spread.plot(self._replicated[k].T, _GRID, color=plots.GREY, alpha=0.3, linewidth=0.7)
            drawn[0].set_label("Drawn from the model")
            spread.plot(self._observed, _GRID, color=plots.ORANGE, label="Observed")
            spread.set(title=f"τ = {tau:g}", xlabel="response", ylabel="share of rows")
        plots.add_legend(figure, axes[1])
        return figure


def _calibration(fit: "BayesResult", bins: int) -> pd.DataFrame:
    data, rows = fit._data, []
    for tau, fitted in zip(fit._levels, fit._quantiles(None).T, strict=True):
        telling = data.row_weights > 0
        if data.lower is not None and data.upper is not None:
            telling &= (fitted > data.lower) & (fitted < data.upper)
        order = np.flatnonzero(telling)[np.argsort(fitted[telling], kind="stable")]
        for number, part in enumerate([order, *np.array_split(order, bins)]):
            w = data.row_weights[part]
            count = w.sum() or np.nan
            if len(part) or number == 0:
                below = w @ (data.y[part] < fitted[part]) / count
                rows.append(
                    (tau, number, w @ fitted[part] / count, w.sum(), below, np.sqrt(tau * (1 - tau) / count))
                )
    return pd.DataFrame(rows, columns=["tau", "bin", "fitted", "rows", "below", "se"])


def _replicate(fit: "BayesResult", k: int, generator: np.random.Generator) -> np.ndarray:
    data, posterior, tau = fit._data, fit._posterior(k), fit._levels[k]
    quantiles = []
    for draw in generator.integers(len(posterior.scales), size=_REPLICATED_DATA_SETS):
        above, below = generator.exponential(size=(2, len(data.y)))
        y = data.design @ posterior.estimates[draw] + posterior.scales[draw] * (
            above / tau - below / (1 - tau)
        )
        y = y if data.lower is None else np.clip(y, data.lower, data.upper)
        quantiles.append(np.quantile(y, _GRID, weights=data.row_weights, method="inverted_cdf"))
    return np.array(quantiles)


def _nuts_draws(fit: "BayesResult", k: int, draws: int, generator: np.random.Generator) -> np.ndarray:
    """Return (chains, draws, 1 + p) estimates by NUTS, started from one of the fit's draws."""
    from numpyro.infer import MCMC, NUTS, init_to_value

    from eqrjax import numpyro_models

    units = fit._units._replace(dtype="float64")
    X, y, weights, censor, prior = working_data(fit._data, units, fit._prior, fit._keep)
    start = jax.tree.map(lambda values: np.asarray(values[0], float), fit._starts(k, 1))
    values = {"level": start.intercept + X.mean(axis=0) @ start.coef, "scale": start.scale, "eta": start.coef}
    model: Any = numpyro_models.quantile_model
    if start.basis is not None:
        (p, dim), (kept, inside) = start.basis.shape, split_columns(X.shape[1], fit._keep)
        frame = np.linalg.qr(start.basis, mode="complete")[0] if 0 < dim < p else np.eye(p)
        values |= {
            "tilt": np.zeros((p - dim, dim)),
            "eta": np.append(start.coef[kept], start.coef[inside] @ frame[:, :dim]),
        }
        model = partial(numpyro_models.envelope_model, dim=dim, keep=fit._keep, frame=frame)
    with batch.precision("float64"):
        kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=values), max_tree_depth=8)
        mcmc = MCMC(
            kernel,
            num_warmup=draws,
            num_samples=draws,
            num_chains=_NUTS_CHAINS,
            chain_method=_one_by_one,
            progress_bar=False,
        )
        mcmc.run(
            jax.random.key(generator.integers(2**31)),
            X,
            y,
            fit._levels[k],
            weights=weights,
            censor=censor,
            prior=prior,
        )
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return units.estimates(samples["intercept"], samples["coef"])


def _one_by_one(chain: Any) -> Any:
    """Run NumPyro's chains in one compiled loop, which keeps its LAPACK calls unbatched."""
    return partial(jax.lax.map, chain)


def _against_nuts(fit: "BayesResult", draws: int, generator: np.random.Generator) -> pd.DataFrame:
    other = np.stack([_nuts_draws(fit, k, draws, generator) for k in range(len(fit._levels))])
    rhat, ess = diagnose(other)
    mean, sd, own_sd = other.mean(axis=(1, 2)), other.std(axis=(1, 2)), fit._draws.std(axis=(1, 2))
    error = np.sqrt(own_sd**2 / fit._ess + sd**2 / ess)
    z = (fit._estimates - mean) / np.where(error > 0, error, 1)
    columns = {
        "mean": fit._estimates,
        "nuts_mean": mean,
        "sd": own_sd,
        "nuts_sd": sd,
        "z": z,
        "nuts_rhat": rhat,
    }
    terms = (INTERCEPT, *fit.names)
    labels = {"tau": np.repeat(fit._levels, len(terms)), "term": terms * len(fit._levels)}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def run(
    fit: "BayesResult", nuts: bool, bins: int, draws: int, generator: np.random.Generator
) -> PosteriorCheck:
    observed = np.quantile(fit._data.y, _GRID, weights=fit._data.row_weights, method="inverted_cdf")
    replicated = np.stack([_replicate(fit, k, generator) for k in range(len(fit._levels))])
    return PosteriorCheck(
        _against_nuts(fit, draws, generator) if nuts else None, _calibration(fit, bins), observed, replicated
    )
