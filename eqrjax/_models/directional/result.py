"""The result of directional quantile regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._inference import bootstrap, intervals
from eqrjax._inference.diagnostics import warn_if_extreme
from eqrjax._input import frames, new_rows, options
from eqrjax._input.dependence import checked_dependence
from eqrjax._input.rows import check_pairing, keys_of, labels_of
from eqrjax._models.bayes.credible import credible, posterior_p_values
from eqrjax._models.directional import contours, halfspaces, run
from eqrjax._models.directional.contours import Cut, Tube
from eqrjax._models.directional.inference import Working, covariances, dependent_dof
from eqrjax._models.directional.run import Geometry
from eqrjax._results.base import INTERCEPT, Result, read_only
from eqrjax._results.docstrings import documented
from eqrjax._results.saved import saved_as
from eqrjax._types import Clusters, Frame, Levels, Predictors, Seed, Values
from eqrjax.core._inference.dependence import Dependence

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


# Printing shows about this many directions, evenly spaced.
_PRINTED_DIRECTIONS = 4
_MOST_POINTS_DRAWN = 5000


@documented
@saved_as(
    "directional_qr",
    _working="K * free",
    _draws="K * chains draws free",
    _scales="K * chains draws",
    _rhat="K *",
    _ess="K *",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectionalResult(Result):
    """Quantiles of several responses, as `eqrjax.directional_qr` returns them.

    Each upper halfspace is normal·y ≥ intercept + coef·x.

    Members have leading axes (K, D), or (K, M, D) for a local model at M points, whose ``coef`` is zero.
    The default errors are ``"robust"``, or ``"jackknife"`` under a prior. Exact fits also have Powell's
    ``"kernel"``, and Bayesian ones the ``"sandwich"`` of the paper's section 2.2 and ``"posterior"``.

    {barro}
    >>> fit = eq.directional_qr("y.net + Iy2 ~ 1", barro, tau=0.2)
    >>> fit.contains([[0.02, 0.2], [0.1, 0.2]]).tolist()
    [True, False]
    """

    _geometry: Geometry
    _replicates: np.ndarray | None = None
    _bootstrap_dof: float = np.inf  # one fewer than the clusters or blocks, if there were any
    _working: np.ndarray  # (K, M, D, free)
    _draws: np.ndarray | None = None  # (K, M, D, chains, draws, free), in working units
    _scales: np.ndarray | None = None
    _rhat: np.ndarray | None = None  # (K, M, D)
    _ess: np.ndarray | None = None

    def _placed(self, estimates: np.ndarray) -> Any:
        return self._shaped(estimates if self._geometry.local else estimates[:, 0])

    @property
    def _slopes(self) -> slice:
        return slice(1 + len(self._data.responses), None)

    @property
    def directions(self) -> np.ndarray:
        """The unit directions u, in the caller's units: (D, k)."""
        return read_only(self._geometry.directions)

    @property
    def complements(self) -> np.ndarray:
        """Γ_u, an orthonormal basis across each direction: (D, k, k − 1). The paper's β_y is −Γ_uᵀ normal."""
        return read_only(run.complements(self._geometry.directions))

    @property
    def at(self) -> np.ndarray | None:
        """The (M, p) points of a local model, or None."""
        return read_only(self._geometry.points) if self._geometry.local else None

    @property
    def bandwidth(self) -> np.ndarray | None:
        """The (p,) sds of a local model's kernel, or None."""
        return read_only(self._geometry.x_scale) if self._geometry.local else None

    @property
    def intercept(self) -> np.ndarray:
        """The intercept of each halfspace: (K, D)."""
        return self._placed(self._estimates[..., 0])

    @property
    def normal(self) -> np.ndarray:
        """Each halfspace's coefficients on the responses: (K, D, k), with normal·u = 1."""
        return self._placed(self._estimates[..., 1 : self._slopes.start])

    @property
    def coef(self) -> np.ndarray:
        """Each halfspace's slopes on the predictors: (K, D, p)."""
        return self._placed(self._estimates[..., self._slopes])

    def _sampled(self, values: np.ndarray | None) -> np.ndarray:
        if values is None:
            raise AttributeError('Only a fit with method="bayes" has draws.')
        return values

    @cached_property
    def _drawn_estimates(self) -> np.ndarray:
        draws_first = np.moveaxis(self._sampled(self._draws), (3, 4), (0, 1))
        return np.moveaxis(self._geometry.estimates(draws_first), (0, 1), (3, 4))

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """``"intercept"``, ``"normal"``, ``"coef"`` and ``"scale"``, each with (chains, draws) after D."""
        values = self._drawn_estimates
        scales = self._sampled(self._scales) / self._geometry.stretch[:, None, None]
        parts = {
            "intercept": values[..., 0],
            "normal": values[..., 1 : self._slopes.start],
            "coef": values[..., self._slopes],
            "scale": scales,
        }
        return MappingProxyType({name: self._placed(part) for name, part in parts.items()})

    @property
    def rhat(self) -> np.ndarray:
        """The largest R-hat among each direction's coefficients: (K, D)."""
        return self._placed(self._sampled(self._rhat))

    @property
    def ess(self) -> np.ndarray:
        """The smallest bulk effective sample size among each direction's coefficients: (K, D)."""
        return self._placed(self._sampled(self._ess))

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        return (
            ("kernel", "robust") if self._draws is None else ("jackknife", "sandwich", "posterior", "robust")
        )

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        working, converged = run.exact_fits(self._data, weights, self._levels, self._geometry)
        return self._geometry.estimates(working), converged

    @documented
    def bootstrap(
        self,
        replicates: int = 500,
        *,
        method: str = "paired",
        cluster: Clusters | None = None,
        block: int | None = None,
        seed: Seed = 0,
    ) -> Self:
        """Return an exact fit with bootstrap standard errors and intervals as its default.

        Parameters
        ----------
        {resampling}
        {dependence}
        {seed}

        Returns
        -------
        Result
            A new result of the same class, with the same estimates.
        """
        if self._draws is not None:
            raise InputError(
                'The bootstrap is for method="exact". '
                "A Bayesian fit's default intervals are calibrated already; "
                "for dependent rows use .jackknife()."
            )
        dependence = checked_dependence(self._data, cluster, block)
        found = bootstrap.resample(
            self._refit, self._data, self._estimates.shape, dependence, replicates, method, seed
        )
        dof = np.inf if dependence is None else dependence.units(self._data.row_weights) - 1
        return replace(self, _replicates=found, _bootstrap_dof=dof, _dependence=dependence)

    @property
    def replicates(self) -> np.ndarray | None:
        """The bootstrap's estimates, (B, K, D, 1 + k + p), or None before `bootstrap`."""
        return (
            None if self._replicates is None else np.stack([self._placed(each) for each in self._replicates])
        )

    @property
    def _resampled_kinds(self) -> tuple[str, ...]:
        return () if self._replicates is None else ("bootstrap",)

    def _dependence_of(self, kind: str) -> Dependence | None:
        if kind == "posterior":
            return None
        return (self._dependence if kind in ("bootstrap", "jackknife") else None) or self._data.dependence

    @documented
    def jackknife(self, *, cluster: Clusters | None = None, block: int | None = None) -> Self:
        """Return a Bayesian fit whose errors and intervals allow for dependent rows.

        Parameters
        ----------
        {dependence}

        Returns
        -------
        Result
            A new result of the same class, with the same estimates.
        """
        if self._draws is None:
            raise InputError('The jackknife is for method="bayes". For an exact fit, use .bootstrap().')
        return replace(
            self, _dependence=checked_dependence(self._data, cluster, block), _default_kind="jackknife"
        )

    @cached_property
    def _covariances(self) -> dict[str, np.ndarray]:
        return {}

    def _covariances_of(self, kind: str | None) -> np.ndarray:
        kind = self._kind(kind)
        if kind in self._covariances:
            return self._covariances[kind]
        free = self._working.shape[-1]
        self._data.require_enough_weight(free - len(self.names))
        warn_if_extreme(self._levels, self._data.count)
        if kind == "bootstrap" and self._replicates is not None:
            deviation = np.moveaxis(self._replicates - self._replicates.mean(axis=0), 0, -1)
            found = deviation @ deviation.swapaxes(-1, -2) / (len(self._replicates) - 1)
        else:
            working = Working(self._working, self._draws, self._scales)
            found = covariances(
                self._data, self._levels, self._geometry, working, kind, self._dependence_of(kind)
            )
        if not np.isfinite(found).all():
            warn(
                f"Some {kind} standard errors are NaN, because too many rows lie exactly on a fitted plane. "
                "Use .bootstrap()."
            )
        return self._covariances.setdefault(kind, found)

    def _errors(self, kind: str | None) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self._covariances_of(kind), axis1=-2, axis2=-1), 0))

    def _dof(self, kind: str | None) -> np.ndarray:
        kind = self._kind(kind)
        dof = np.minimum(
            self._data.count - self._working.shape[-1], self._bootstrap_dof if kind == "bootstrap" else np.inf
        )
        dependence = self._dependence_of(kind)
        return (
            dof
            if dependence is None
            else np.minimum(dof, dependent_dof(self._data, self._geometry, dependence))
        )

    def _limits(self, confidence: float, kind: str | None) -> np.ndarray:
        confidence = options.probability(confidence, "level")
        if self._kind(kind) == "posterior":
            return credible(self._drawn_estimates, confidence)
        return intervals.student(self._estimates, self._errors(kind), self._dof(kind), confidence)

    def _p_values(self, kind: str | None) -> np.ndarray:
        if self._kind(kind) == "posterior":
            return posterior_p_values(self._drawn_estimates)
        return intervals.student_p_values(self._estimates, self._errors(kind), self._dof(kind))

    @property
    def se(self) -> np.ndarray:
        """The standard errors of ``coef``: (K, D, p). `summary` has those of the intercept and the normal."""
        return self._placed(self._errors(None)[..., self._slopes])

    @documented
    def cov(self, kind: str | None = None) -> np.ndarray:
        """Return the covariance of each halfspace's intercept, normal and slopes.

        Parameters
        ----------
        {kind}

        Returns
        -------
        (K, D, 1 + k + p, 1 + k + p) array
        """
        return self._placed(self._covariances_of(kind))

    @documented
    def conf_int(self, level: float = 0.95, kind: str | None = None) -> np.ndarray:
        """Return the confidence intervals of ``coef``. `summary` has those of the other terms too.

        Parameters
        ----------
        {level}
        {kind}

        Returns
        -------
        (K, D, p, 2) array
        """
        return self._placed(self._limits(level, kind)[..., self._slopes, :])

    @documented
    def summary(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return every halfspace's coefficients, with their standard errors, intervals and p-values.

        Parameters
        ----------
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns tau, direction, term, estimate, se, lower, upper and p_value, where ``direction`` indexes
            ``directions``. A local model has no slopes, and a column ``at`` that indexes its points.
        """
        import pandas as pd

        terms = np.array(
            [INTERCEPT, *(f"normal[{name}]" for name in self._data.responses), *self.names], object
        )
        k, m, d, j = np.indices(self._estimates.shape).reshape(4, -1)
        lower, upper = self._limits(level, kind).reshape(-1, 2).T
        labels = {"tau": self._levels[k], "at": m, "direction": d, "term": terms[j]}
        table = pd.DataFrame(labels).assign(
            estimate=self._estimates.ravel(),
            se=self._errors(kind).ravel(),
            lower=lower,
            upper=upper,
            p_value=self._p_values(kind).ravel(),
        )
        if self._geometry.local:
            return table[j < self._slopes.start].reset_index(drop=True)
        return table.drop(columns="at")

    def _heading(self) -> list[str]:
        geometry = self._geometry
        title = "Directional" if self._draws is None else "Bayesian directional"
        model = f", local {geometry.local} at {len(geometry.points)} points" if geometry.local else ""
        return [
            f"{title} quantiles of {', '.join(self._data.responses)}",
            f"{self._rows_line()}; {len(geometry.directions)} directions{model}; "
            f"{self.kinds[0]} standard errors, 95% intervals",
            *self._dependence_lines(),
        ]

    def _printed_table(self) -> pd.DataFrame:
        """Show a few directions, evenly spaced. `summary` has them all."""
        table = self.summary()
        return table[table["direction"] % max(1, len(self.directions) // _PRINTED_DIRECTIONS) == 0]

    @property
    def _tube(self) -> Tube:
        return Tube(self._data, self._levels, self._estimates, self._geometry)

    def _cut(self, tau: float | None, x: Any) -> Cut:
        return self._tube.cut(self._level_index(tau), x)

    @documented
    def contour_status(self, tau: float | None = None, x: float | str | Predictors | None = None) -> str:
        """Say whether a contour exists, for any number of responses.

        Parameters
        ----------
        {one_tau}
        {x}

        Returns
        -------
        str
            ``"bounded"``, ``"empty"`` or ``"unbounded"``.
        """
        return halfspaces.status(*self._tube.planes(self._cut(tau, x)))

    @documented
    def contour(self, tau: float | None = None, x: float | str | Predictors | None = None) -> np.ndarray:
        """Return the corners of a contour: the intersection of a level's upper halfspaces.

        An empty contour has no rows, and warns; an unbounded one is an error. Without predictors τ is a
        Tukey depth, not the probability inside.

        Parameters
        ----------
        {one_tau}
        {x}

        Returns
        -------
        (m, 2) or (m, 3) array
            For two responses, an anticlockwise polygon. For three, the vertices of a polytope, whose faces
            ``scipy.spatial.ConvexHull`` gives.
        """
        return self._tube.corners(self._cut(tau, x))

    @documented
    def contains(
        self, Y: Values | Frame, tau: float | None = None, x: float | str | Predictors | None = None
    ) -> np.ndarray:
        """Return whether each of some responses lies in or on a contour.

        Parameters
        ----------
        Y : (n, k) array or frame
            The responses.
        {one_tau}
        x : number, array or frame, optional
            The predictors: one point, or one for each row of ``Y``. Leave it out if the fit has none, or if
            ``Y`` is a frame that holds them.

        Returns
        -------
        (n,) array of bool
        """
        needed = set(new_rows.needed_columns(self._data))
        if x is None and needed and frames.is_frame(Y) and needed <= set(frames.as_pandas(Y, "Y").columns):
            x = Y
        values = new_rows.responses(self._data, Y)
        check_pairing(keys_of(labels_of(Y)), x, "x")
        return self._tube.contains(values, self._level_index(tau), x)

    def _band(self, cut: Cut, confidence: float, kind: str | None) -> tuple[np.ndarray, np.ndarray]:
        if len(self._data.responses) != 2:
            raise InputError("A band is drawn only for two responses.")
        corners = self._tube.corners(cut)
        if len(corners) == 0:
            return corners, corners
        planes = self._estimates[cut.level, cut.point]
        covariance = self._covariances_of(kind)[cut.level, cut.point]
        return contours.band(corners, planes, covariance, cut.x, confidence)

    @documented
    def contour_band(
        self,
        tau: float | None = None,
        x: float | str | Predictors | None = None,
        *,
        level: float = 0.95,
        kind: str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an inner and an outer polygon that hold each point of a contour with some confidence.

        Every halfspace is moved by its own uncertainty at each point. ``kind="posterior"`` gives a Bayesian
        fit's posterior band, and the default kind a calibrated one.

        Parameters
        ----------
        {one_tau}
        {x}
        {level}
        {kind}

        Returns
        -------
        inner, outer : (m, 2) arrays
            The inner polygon can be empty.
        """
        return self._band(self._cut(tau, x), level, kind)

    @documented
    def plot(
        self,
        tau: Levels | None = None,
        *,
        x: float | str | Predictors | None = None,
        band: bool = False,
        other: DirectionalResult | None = None,
        labels: Sequence[str] = ("First", "Second"),
    ) -> Figure:
        """Draw contours over the data, for two or three responses.

        Parameters
        ----------
        tau : float or sequence of float, optional
            The levels to draw; by default all.
        x : number, array or frame, optional
            The points at which to slice a tube, which are coloured in order. By default they are the points
            of a local model, or the rows at the first predictor's 10th, 50th and 90th percentiles.
        band : bool
            Shade the 95% band round each contour.
        other : DirectionalResult, optional
            A second fit to overlay, such as another group's.
        labels : pair of str
            The names of the two fits.

        {figure}
        """
        from eqrjax._models.directional import plots

        levels = self._levels if tau is None else options.levels(tau)[0]
        layers = []
        for fit, label in zip((self, other), labels, strict=False):
            if fit is None:
                continue
            slices = []
            for row, m, name in fit._tube.slices_to_draw(x):
                cuts = [Cut(fit._level_index(float(level)), m, row) for level in levels]
                bands = [fit._band(cut, 0.95, None) for cut in cuts] if band else []
                slices.append(plots.Slice(name, [fit._tube.corners(cut) for cut in cuts], bands))
            responses = fit._data.y[:: 1 + len(fit._data.y) // _MOST_POINTS_DRAWN]
            layers.append(plots.Layer("" if other is None else label, responses, slices))
        return plots.draw(layers, levels, self._data.responses)

    @documented
    def plot_calibration(
        self, Y: Values | Frame | None = None, X: Predictors | None = None, *, missing: str | None = None
    ) -> Figure:
        """Plot the share of rows outside each direction's halfspace, which should be τ.

        A local model has a curve for each of its points, with the rows weighted by its kernel.

        Parameters
        ----------
        Y : (n, k) array or frame, optional
            New rows' responses, or one frame with their predictors too. By default the fitted rows.
        X : (n, p) array or frame, optional
            Their predictors, unless ``Y`` holds them.
        missing : {"raise", "drop"}, optional
            Whether a new row with a missing value is an error, or is left out. By default the fit's own rule.

        {figure}
        """
        from eqrjax._models.directional import plots

        is_one_frame = (
            X is None and frames.is_frame(Y) and (bool(self.names) or self._data.coding is not None)
        )
        predictors, responses = (Y, None) if is_one_frame else (X, Y)
        rows = new_rows.with_responses(self._data, predictors, responses, missing)
        points = range(len(self._geometry.points))
        shares = [[self._tube.shares_outside(rows, k, m) for m in points] for k in range(len(self._levels))]
        return plots.calibration(self._levels, shares, "Fitted rows" if rows is self._data else "New rows")
