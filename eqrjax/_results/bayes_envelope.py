"""The result of the Bayesian envelope."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.posterior import Posterior
from eqrjax._inference.predictors import Predictors, mean_subspace
from eqrjax._input import options
from eqrjax._results.bayes import BayesResult
from eqrjax._results.enveloped import Enveloped
from eqrjax._results.saved import saved_as
from eqrjax.core._bayes.posterior import Position


@saved_as("bayes_envelope_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesEnvelopeResult(Enveloped, BayesResult):
    """The result of `eqrjax.bayes_envelope_qr`. ``basis`` is the subspace nearest to all the drawn ones."""

    _bases: tuple[np.ndarray, ...]  # for each level, (chains, draws, enveloped, width) in working units
    _keep: tuple[int, ...] = ()

    _title: ClassVar[str] = "Bayesian envelope quantile regression"
    _loo_scores: ClassVar[tuple[str, ...]] = "conditional", "joint"

    @cached_property
    def _predictors(self) -> Predictors:
        return Predictors(self._data, self._units, self._keep, self._prior)

    def _drawn_bases(self, k: int) -> np.ndarray:
        """Return a level's bases. Those of the full dimension are all the identity, and are stored once."""
        return np.broadcast_to(self._bases[k], self._scales[k].shape + self._bases[k].shape[2:])

    def _posterior(self, k: int) -> Posterior:
        return Posterior(
            self._data,
            self._levels[k],
            self._draws[k],
            self._scales[k],
            self._drawn_bases(k),
            self._predictors,
        )

    def _working_basis(self, k: int) -> np.ndarray:
        return mean_subspace(self._bases[k], self._dims[k])

    def _single_dimension(self, k: int) -> np.ndarray:
        bases = self._drawn_bases(k)
        if (bases.any(axis=2).sum(axis=2) != self._dims[k]).any():
            raise InputError(
                "A stacked fit mixes dimensions, so it has no one model. "
                "Fit with a single dim, or another rule."
            )
        return bases[..., : self._dims[k]]

    def _starts(self, k: int, count: int) -> Position:
        bases = self._single_dimension(k)
        prior = self._prior
        has_matrices = any(map(np.ndim, (prior.eta_precision, prior.material_scale, prior.immaterial_scale)))
        if has_matrices or prior.center_sd is not None:
            raise InputError(
                "The mode and the NUTS check take no prior that only the published sampler does. "
                "For a check, pass nuts=False."
            )
        return super()._starts(k, count)._replace(basis=self._units.cast(bases[self._evenly_spaced(count)]))

    def predictor_draws(self, tau: float | None = None, *, seed: Any = 0) -> dict[str, np.ndarray]:
        """Draw the parameters that the sampler integrates out, one set for each of a level's draws.

        All have leading axes (chains, draws), and cover the enveloped predictors.

        Returns
        -------
        dict
            ``mean`` (μ_X) and ``covariance`` (Σ_X), in the caller's units. ``basis`` and ``complement``
            (the paper's Γ₁(A) and Γ₂(A)), and ``omega1`` and ``omega2`` in those bases, for the predictors
            as the model sees them: scaled, if ``standardize`` was on.
        """
        k = self._level_index(tau)
        generator = options.generator(seed)
        if self._prior.center_sd is not None:
            raise InputError(
                "These draws assume a flat prior on the predictors' mean. "
                "Use eqrjax.core.kernel, whose state holds them."
            )
        return self._predictors.draw(self._single_dimension(k).astype(float), generator)
