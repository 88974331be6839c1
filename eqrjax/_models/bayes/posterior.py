"""One level's posterior, and what its draws say about each row."""

import numpy as np

from eqrjax._inference.fitted import sample_of
from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes import jackknife
from eqrjax._models.bayes.likelihood import Likelihood
from eqrjax._models.bayes.loo import MOST_SMOOTHED, Loo, leave_out
from eqrjax._run.units import plain_units
from eqrjax.core._censored.inference import through_shares


class Posterior:
    """The draws, pooled over chains, in the caller's units."""

    def __init__(self, data: Dataset, tau: float, estimates: np.ndarray, scales: np.ndarray) -> None:
        # Leaving out one observation takes away a whole row, unless its weight counts several.
        self.removed = data.row_weights if data.sampled else np.minimum(data.row_weights, 1)
        self.data, self.rows = data, data.rows_at(tau)
        self.shares = np.ones(len(data.y)) if self.rows is None else np.asarray(self.rows.shares)
        own = data.at_level(tau)
        self.likelihood = Likelihood(
            data.design, own.y, tau, own.side, estimates.reshape(scales.size, -1), scales.ravel()
        )

    def log_likelihood(self, rows: slice, score: str = "conditional") -> np.ndarray:
        """Return (draws, rows) log densities of y given x. A model of x also has ``score="joint"``."""
        return self.shares[rows] * self.likelihood.of_rows(rows)

    def influences(self) -> np.ndarray:
        """Return the (terms, n) derivatives of the posterior mean in the rows' weights."""
        direct = self.shares * jackknife.row_influences(self.likelihood)
        if self.rows is None:
            return direct
        # A censored row's log-likelihood is linear in the coefficients, and falls with σ.
        design, _, _, _, draws, scales = self.likelihood
        deviation = draws - draws.mean(axis=0)
        by_scores = deviation.T / scales @ deviation / len(scales)
        sample = sample_of(self.data, plain_units(self.data, "float64"))
        return direct + through_shares(sample, self.rows, by_scores @ design.T)

    def loo(self, score: str, smooth_all: bool = False) -> Loo:
        share = 1 if smooth_all else MOST_SMOOTHED / len(self.removed)
        pieces = [
            leave_out(self.log_likelihood(rows, score), self.removed[rows], share)
            for rows in self.likelihood.pieces()
        ]
        return Loo._make(map(np.concatenate, zip(*pieces, strict=True)))
