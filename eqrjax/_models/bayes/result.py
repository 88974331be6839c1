"""The result of Bayesian quantile regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from eqrjax._errors import warn
from eqrjax._inference.baseline import Baseline
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._input import options
from eqrjax._input.dependence import checked_dependence
from eqrjax._models.bayes import jackknife
from eqrjax._models.bayes.baseline import baseline_for
from eqrjax._models.bayes.credible import Credible
from eqrjax._models.bayes.loo import HIGH_PARETO_K
from eqrjax._models.bayes.modes import highest_modes
from eqrjax._models.bayes.nuts import nuts_draws
from eqrjax._models.bayes.posterior import Posterior
from eqrjax._results.base import counted
from eqrjax._results.docstrings import documented
from eqrjax._results.regression import RegressionResult
from eqrjax._results.saved import saved_as
from eqrjax._run.units import Units
from eqrjax._selection.evidence import total_and_error
from eqrjax._types import Clusters, Seed
from eqrjax.core._bayes.mode import Mode
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence

if TYPE_CHECKING:
    import pandas as pd

    from eqrjax._models.bayes.check import PosteriorCheck

# The search for the mode starts from this many draws of each level, spread over all chains.
_MODE_STARTS = 16


@documented
@saved_as(
    "bayes_qr", _draws="K chains draws terms", _scales="K chains draws", _rhat="K terms", _ess="K terms"
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesResult(RegressionResult):
    """A Bayesian quantile regression, as `eqrjax.bayes_qr` returns it.

    ``coef`` is the posterior mean.

    The likelihood is only a working one, so the posterior's own spread is not that of repeated samples.
    ``kind="posterior"`` gives that sd, and the equal-tailed credible interval. ``"jackknife"`` corrects it
    from the draws, and is the default with a prior or the Tobit likelihood. Otherwise the default is
    ``"robust"``, which covers better in a small sample, and rests on neither the likelihood nor a prior.

    {barro}
    >>> fit = eq.bayes_qr("y.net ~ .", barro, tau=[0.25, 0.5, 0.75])
    >>> fit.draws["coef"].shape, bool(fit.rhat.max() < 1.05)
    ((3, 4, 1000, 13), True)
    """

    _prior: Prior  # in the caller's units
    _sampler: str
    _draws: np.ndarray  # (K, chains, draws, 1 + p)
    _scales: np.ndarray  # (K, chains, draws)
    _rhat: np.ndarray  # (K, 1 + p)
    _ess: np.ndarray
    _keep: tuple[int, ...] = ()

    _title: ClassVar[str] = "Bayesian quantile regression"
    _has_baseline: ClassVar[bool] = True
    _loo_scores: ClassVar[tuple[str, ...]] = ("conditional",)
    _own_kinds: ClassVar[tuple[str, ...]] = "jackknife", "posterior", "robust"

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """``"coef"``, (K, chains, draws, p); ``"intercept"`` and ``"scale"`` (σ), (K, chains, draws)."""
        parts = {"intercept": self._draws[..., 0], "coef": self._draws[..., 1:], "scale": self._scales}
        return MappingProxyType({name: self._shaped(values) for name, values in parts.items()})

    @property
    def rhat(self) -> np.ndarray:
        """Each slope's rank-normalised split R-hat: (K, p)."""
        return self._shaped(self._rhat[:, 1:])

    @property
    def ess(self) -> np.ndarray:
        """Each slope's bulk effective sample size: (K, p)."""
        return self._shaped(self._ess[:, 1:])

    def _posterior(self, k: int) -> Posterior:
        return Posterior(self._data, self._levels[k], self._draws[k], self._scales[k])

    def _influences(self, k: int) -> np.ndarray:
        return self._posterior(k).influences()

    @cached_property
    def _baseline(self) -> Baseline:
        return baseline_for(self._data, self._levels, self._units.dtype, self._dependence)

    def _dependence_of(self, kind: str) -> Dependence | None:
        return None if kind == "posterior" else self._dependence or self._data.dependence

    def _linearise(self, kind: str) -> Linearised:
        influences = np.stack([self._influences(k) for k in range(len(self._levels))])
        sample = self._fitted.sample
        return jackknife.linearise(self._estimates, influences, sample, sample.whitened())

    def _measure(self, kind: str) -> Uncertainty:
        return Credible(self._fitted, self._draws) if kind == "posterior" else super()._measure(kind)

    @documented
    def jackknife(self, *, cluster: Clusters | None = None, block: int | None = None) -> Self:
        """Return this fit with errors, intervals and tests that allow for dependent rows.

        The draws stay as they are, and so does ``kind="posterior"``.

        Parameters
        ----------
        {dependence}

        Returns
        -------
        Result
            A new result of the same class, with the same estimates.
        """
        dependence = checked_dependence(self._data, cluster, block)
        return replace(self, _dependence=dependence, _default_kind=self._jackknifed_kind)

    @property
    def _jackknifed_kind(self) -> str:
        return "jackknife"

    def _heading(self) -> list[str]:
        chains, draws = self._scales.shape[1:]
        return [
            *super()._heading(),
            f"{counted(chains, 'chain')} of {draws:,} draws by the {self._sampler} sampler",
        ]

    def _listed_table(self) -> pd.DataFrame:
        rhat = [f"{value:.3f}" for value in self._rhat.flat]
        return super()._listed_table().assign(rhat=rhat, ess=self._ess.ravel().astype(int))

    def _footnotes(self) -> list[str]:
        mixing = f"The largest R-hat is {self._rhat.max():.3f}, and the smallest ESS {self._ess.min():,.0f}."
        return [*super()._footnotes(), *([mixing] if self._prints_by_level else [])]

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        figure = self.check(nuts=False).plot()
        return [("Posterior check", figure, "Shares of rows below the fit, and replicated data")]

    def _warn_of_own_rows(self) -> None:
        if self._data.censored is not None:
            warn(
                "A censored fit is scored on the rows and shares that its own predictors lead to. So compare "
                "this score only with those of fits to the same predictors."
            )

    def loo(self, score: str = "conditional", *, pointwise: bool = False) -> pd.DataFrame:
        """Estimate how well the fit predicts a row that it has not seen.

        The measure is the expected log predictive density (elpd) with each row left out in turn, found by
        Pareto-smoothed importance sampling. Higher is better.

        Parameters
        ----------
        score : {"conditional", "joint"}
            Whether to score y given x or, for an envelope, the pair (x, y).
        pointwise : bool
            Whether to give each row's own figures.

        Returns
        -------
        pandas.DataFrame
            Columns tau, elpd_loo, se, p_loo, the largest pareto_k, and high_k, the number of rows with k
            above 0.7. With ``pointwise`` they are tau, row, elpd_loo and pareto_k. There ``row`` is the
            position in the data as given, and k is NaN for a row of no weight, which has no tail to fit.
        """
        import pandas as pd

        options.choice(score, "score", self._loo_scores)
        self._warn_of_own_rows()
        weights = self._data.row_weights
        tables = []
        for k, tau in enumerate(self._levels):
            found = self._posterior(k).loo(score, smooth_all=pointwise)
            columns: dict[str, Any]
            if pointwise:
                columns = {"row": self._data.kept, "elpd_loo": found.elpd, "pareto_k": found.pareto_k}
            else:
                total, error = total_and_error(found.elpd, weights, self._data.variance_weights)
                columns = {
                    "elpd_loo": [total],
                    "se": error,
                    "p_loo": weights @ found.within_sample - total,
                    "pareto_k": np.fmax.reduce(found.pareto_k),
                    "high_k": (found.pareto_k > HIGH_PARETO_K).sum(),
                }
            tables.append(pd.DataFrame({"tau": tau} | columns))
        return pd.concat(tables, ignore_index=True)

    def to_arviz(self, *, log_likelihood: bool = True) -> Mapping[str, Any]:
        """Return the draws in ArviZ's form, for its plots and diagnostics.

        Parameters
        ----------
        log_likelihood : bool
            Whether to include each row's log-likelihood, which can be large.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1 on
            Its coordinates are tau, term and row.
        """
        import arviz

        def arranged(values: np.ndarray) -> np.ndarray:
            return values[0] if self._single else np.moveaxis(values, 0, 2)

        draws = {"intercept": self._draws[..., 0], "coef": self._draws[..., 1:], "scale": self._scales}
        groups: Any = {"posterior": {name: arranged(values) for name, values in draws.items()}}
        leading = [] if self._single else ["tau"]
        n = len(self._data.y)
        if log_likelihood and self._data.weights is not None:
            warn(
                "ArviZ counts each row once, so its LOO would ignore this fit's weights. Use .loo() instead."
            )
        if log_likelihood:
            self._warn_of_own_rows()
            options.fits_in_memory(
                self._scales.size * n,
                "The pointwise log-likelihood",
                "Pass log_likelihood=False, and use .loo().",
            )
            pointwise = np.stack(
                [self._posterior(k).log_likelihood(slice(None)) for k in range(len(self._levels))]
            )
            groups["log_likelihood"] = {"y": arranged(pointwise.reshape(*self._scales.shape, n))}
        groups["observed_data"] = {
            "y": self._data.y if self._single else np.tile(self._data.y, (len(self._levels), 1))
        }
        labels: Any = {
            "coords": {"tau": self._levels, "term": list(self.names), "row": self._data.kept},
            "dims": {
                "intercept": leading,
                "scale": leading,
                "coef": [*leading, "term"],
                "y": [*leading, "row"],
            },
        }
        takes_keywords = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups, **labels) if takes_keywords else arviz.from_dict(groups, **labels)

    def _evenly_spaced(self, k: int, count: int) -> tuple[np.ndarray, ...]:
        """Return the chain and the draw of this many positions, spread through all the chains."""
        positions = np.flatnonzero(self._in_one_model(k))
        chosen = positions[np.linspace(0, len(positions) - 1, count).astype(int)]
        return np.unravel_index(chosen, self._scales[k].shape)

    def _in_one_model(self, k: int) -> np.ndarray:
        """Return which of a level's (chains, draws) are from the model that the mode and NUTS are for."""
        return np.ones(self._scales[k].shape, bool)

    def _units_at(self, k: int) -> Units:
        """Return the working units of that model."""
        return self._units

    def _starts(self, k: int, count: int) -> Position:
        """Return draws of one level, in working units."""
        chosen = self._evenly_spaced(k, count)
        intercept, coef = self._units_at(k).working(self._draws[k][chosen])
        scale = self._units.cast(self._scales[k][chosen] / self._units.y_scale)
        return Position._make([intercept, coef, scale, None])

    def mode(self) -> Mode:
        """Return the most probable coefficients at each level: the posterior mode.

        L-BFGS climbs from several draws, and the highest point is kept. With a flat prior and neither
        envelope nor censoring, the mode is exact quantile regression.

        Returns
        -------
        eqrjax.core.Mode
            It has ``intercept``, ``coef``, ``scale`` and ``converged``. Its ``basis`` is None, and its
            ``log_density`` is up to a constant.
        """
        starts = [self._starts(k, _MODE_STARTS) for k in range(len(self._levels))]
        units = list(map(self._units_at, range(len(self._levels))))
        found: Any = highest_modes(self._data, units, self._prior, self._keep, self._levels, starts)
        warn_unless_converged(
            self._levels, found.converged, "The mode is approximate; use the posterior mean."
        )
        return Mode._make(None if values is None else self._shaped(values) for values in found)

    @documented
    def check(self, *, nuts: bool = True, bins: int = 5, draws: int = 1000, seed: Seed = 0) -> PosteriorCheck:
        """Check the sampler against another, and the fitted quantiles against the data.

        Parameters
        ----------
        nuts : bool
            Whether to run NumPyro's No-U-Turn sampler (NUTS) on a separately written model, and compare.
        bins : int
            The rows are cut into this many equal groups by their fitted quantile.
        draws : int
            The length of each of NUTS's two chains.
        {seed}

        Returns
        -------
        PosteriorCheck
            Print it, or call its ``plot()``. It has the frames ``nuts`` and ``calibration``, and ``agrees``.
        """
        from eqrjax._models.bayes import check

        bins, draws = options.whole(bins, "bins", 1), options.whole(draws, "draws", 20)
        generator = options.generator(seed)
        each = range(len(self._levels))
        found = check.against_data(
            self._fitted, (self._posterior(k).likelihood for k in each), bins, generator
        )
        if not nuts:
            return found
        models = [(self._data, self._units_at(k), self._prior, self._keep) for k in each]
        other = np.stack(
            [nuts_draws(*models[k], self._levels[k], self._starts(k, 1), draws, generator) for k in each]
        )
        compared = [self._in_one_model(k) for k in each]
        own = [self._draws[k][compared[k]] for k in each]
        own_ess = self._ess * np.mean(compared, axis=(1, 2))[:, None]
        return replace(found, nuts=check.against_nuts(self._fitted, own, own_ess, other))
