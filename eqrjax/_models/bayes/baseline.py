"""The unrestricted fit of a Bayesian model, where the smoothed one will not do."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.baseline import Baseline, Unrestricted
from eqrjax._inference.censored import baseline_of
from eqrjax._inference.fitted import sample_of
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import checks
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import Table
from eqrjax._models.bayes import chains, jackknife
from eqrjax._models.bayes.chains import Schedule
from eqrjax._models.bayes.posterior import Posterior
from eqrjax._run.units import plain_units
from eqrjax.core._bayes.hmc import HMC
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence, covariance

# The plain model that other fits are compared with always has this many chains, and this seed.
_CHAINS = 4
_SEED = 0


class _PlainPosterior(Baseline):
    """The posterior mean under a flat prior, with its jackknife."""

    @cached_property
    def _linearised(self) -> Linearised:
        data, levels = self.data, self.levels
        units = plain_units(data, self.dtype)
        drawn: Any = chains.sample_levels(
            HMC,
            chains.working_data(data, levels[0], units, Prior()),
            levels,
            np.zeros(len(levels)),
            Schedule(_CHAINS, *HMC.lengths),
            np.random.default_rng(_SEED),
            width=len(data.names),
            label="sampling the plain model",
        )
        draws, scales = (
            units.estimates(drawn.intercept, drawn.coef),
            drawn.scale.astype(float) * units.y_scale,
        )
        influences = [
            Posterior(data, *level).influences() for level in zip(levels, draws, scales, strict=True)
        ]
        sample = sample_of(data, units)
        return jackknife.linearise(draws.mean(axis=(1, 2)), np.stack(influences), sample, sample.whitened())

    def _unrestricted(self, dependence: Dependence | None) -> Unrestricted:
        sample = sample_of(self.data, plain_units(self.data, self.dtype))
        return Unrestricted(self._linearised.estimates, covariance(self._linearised, sample, dependence))

    def score_test(self, hypothesis: Hypothesis) -> Test | None:
        """Test on the rows whose unrestricted quantiles lie within the limits, if there are enough.

        Censoring leaves those rows' quantiles as they are (Powell, 1986).
        """
        data = self.data
        quantiles = self.independent.estimates[hypothesis.involved] @ data.design.T
        weights = data.row_weights * ((quantiles > data.lower) & (quantiles < data.upper)).all(axis=0)
        telling = replace(data, weights=weights, lower=None, upper=None)
        try:
            telling.require_enough_weight()
            checks.columns(Table(data.X, data.names, True), weights)
        except InputError:
            return None
        return Baseline(telling, self.levels, self.dtype).score_test(hypothesis)

    def joint_test(self, hypothesis: Hypothesis) -> Test:
        return (None if self.dependence else self.score_test(hypothesis)) or self._wald_test(hypothesis)


def baseline_for(
    data: Dataset, levels: np.ndarray, dtype: str, jackknifed: Dependence | None = None
) -> Baseline:
    """Return the smoothed fit or, under the Tobit likelihood or after `jackknife`, the plain posterior."""
    data = replace(data, dependence=jackknifed or data.dependence)
    if data.censored is not None or (data.side is None and jackknifed is None):
        return baseline_of(data, levels, dtype)
    return _PlainPosterior(data, levels, dtype)
