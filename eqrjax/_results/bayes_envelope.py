"""The result of the Bayesian envelope."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import options
from eqrjax._results.bayes import BayesResult
from eqrjax._results.enveloped import Enveloped
from eqrjax._results.posterior import Posterior, Predictors
from eqrjax._results.saved import saved_as
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._numerics.subspace import split_columns


def _nearest_in(projection: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the orthonormal basis of each projection's range that lies nearest to the given axes."""
    left, _, right = np.linalg.svd(projection @ axes, full_matrices=False)
    return left @ right


@saved_as("bayes_envelope_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesEnvelopeResult(Enveloped, BayesResult):
    """The result of `eqrjax.bayes_envelope_qr`. ``basis`` is the subspace nearest to all the drawn ones."""

    _bases: tuple[np.ndarray, ...]  # for each level, (chains, draws, enveloped, width) in working units
    _keep: tuple[int, ...] = ()

    _title: ClassVar[str] = "Bayesian envelope quantile regression"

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
        bases = self._bases[k].astype(float)
        return np.linalg.eigh(np.tensordot(bases, bases, ((0, 1, 3), (0, 1, 3))))[1][:, ::-1][
            :, : self._dims[k]
        ]

    def _single_dimension(self, k: int) -> np.ndarray:
        bases = self._drawn_bases(k)
        if (bases.any(axis=2).sum(axis=2) != self._dims[k]).any():
            raise InputError(
                "A stacked fit mixes dimensions, so it has no one model. Fit with a single dim, or "
                "another rule."
            )
        return bases[..., : self._dims[k]]

    def _starts(self, k: int, count: int) -> Position:
        bases, prior = self._single_dimension(k), self._prior
        if prior.center_sd is not None or any(
            map(np.ndim, (prior.eta_precision, prior.material_scale, prior.immaterial_scale))
        ):
            raise InputError(
                "The mode and the NUTS check take no prior that only the published sampler does. For a "
                "check, pass nuts=False."
            )
        chosen = np.unravel_index(
            np.linspace(0, self._scales[k].size - 1, count).astype(int), self._scales[k].shape
        )
        return super()._starts(k, count)._replace(basis=self._units.cast(bases[chosen]))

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
        k, generator, model = self._level_index(tau), options.generator(seed), self._predictors
        if self._prior.center_sd is not None:
            raise InputError(
                "These draws assume a flat prior on the predictors' mean. Use eqrjax.core.kernel, whose "
                "state holds them."
            )
        bases = self._single_dimension(k).astype(float)
        p, dim = bases.shape[2:]
        options.fits_in_memory(8 * self._scales[k].size * p**2, "These draws", "Fit with fewer draws.")
        projection, scatter = (
            bases @ bases.swapaxes(2, 3),
            model.rotation * model.eigenvalues @ model.rotation.T,
        )
        found = {
            "basis": _nearest_in(projection, np.eye(p)[:, :dim]),
            "complement": _nearest_in(np.eye(p) - projection, np.eye(p)[:, dim:]),
        }
        roots = []
        for name, basis in ("omega1", found["basis"]), ("omega2", found["complement"]):
            order = basis.shape[3]
            scale, dof = model.wishart(name == "omega1", order)
            scale = (scale if scale.ndim == 2 else np.eye(order) * scale) + basis.swapaxes(
                2, 3
            ) @ scatter @ basis
            squares = generator.chisquare(dof + model.count - 1 - np.arange(order), scale.shape[:3])
            bartlett = (
                np.tril(generator.normal(size=scale.shape), -1) + np.eye(order) * np.sqrt(squares)[..., None]
            )
            root = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett).swapaxes(2, 3)
            found[name] = root @ root.swapaxes(2, 3)
            roots.append(basis @ root)
        inside = split_columns(len(self.names), self._keep)[1]
        root = np.concatenate(roots, axis=3) * self._units.x_scale[inside, None]
        shift = (root @ generator.normal(size=(*root.shape[:3], 1)))[..., 0] / np.sqrt(model.count)
        return found | {
            "mean": self._units.x_center[inside] + shift,
            "covariance": root @ root.swapaxes(2, 3),
        }
