"""Sampling the Bayesian models, at any mix of levels and dimensions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, listed, warn
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._results.diagnostics import diagnose
from eqrjax._run import batch
from eqrjax._run.chains import Schedule, chain_bytes, sample_levels, working_data
from eqrjax._run.units import Units
from eqrjax.core._bayes.prior import Prior

# (draws, warm-up) for each chain. Gibbs gives about a tenth of the effective draws a sweep that HMC does.
DEFAULT_LENGTHS = {
    "hmc": (1000, 150),
    "gibbs": (3000, 500),
    "collapsed": (1500, 500),
    "published": (5000, 5000),
}
# A level has converged if every coefficient is within these.
HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
# When the caller leaves the length to us, a level above this R-hat is run again this many times longer.
_RERUN_RHAT = 1.015
_RERUN_THINNING = 4


class Drawn(NamedTuple):
    """The draws of one level: the caller's units for the first two, and working units for the bases."""

    estimates: np.ndarray  # (chains, draws, 1 + p)
    scales: np.ndarray
    bases: np.ndarray  # (chains, draws, enveloped, dim), or (1, 1, enveloped, enveloped)


def checked_schedule(sampler: str, chains: Any, draws: Any, warmup: Any) -> Schedule:
    default = DEFAULT_LENGTHS[sampler]
    return Schedule(
        options.whole(chains, "chains", 1),
        options.whole(default[0] if draws is None else draws, "draws", 8),
        options.whole(default[1] if warmup is None else warmup, "warmup", 0, 10**9),
    )


def check_data(data: Dataset, sampler: str) -> None:
    checks.frequency_weights(data.count, len(data.names))
    if np.ptp(data.y[data.row_weights > 0]) == 0:
        raise InputError(
            f"The response {data.responses[0]!r} is constant, so it has no posterior. Check the column."
        )
    side = data.side
    if sampler in ("gibbs", "published") and side is not None and (data.row_weights[side != 0] % 1).any():
        raise InputError(
            f"The {sampler} sampler needs whole-number weights on censored rows. Use the default sampler."
        )


@dataclass(frozen=True)
class Sampling:
    """One model and data set, ready to be sampled."""

    data: Dataset
    units: Units
    prior: Prior
    sampler: str
    keep: tuple[int, ...]
    generator: np.random.Generator
    chains_in_fit: int  # sets the block size, so that every run of a fit shares its programs
    widths: tuple[int, ...] = ()  # a dimension is padded to the first of these that holds it

    @property
    def enveloped(self) -> int:
        return len(self.data.names) - len(self.keep)

    def _route(self, dim: int) -> tuple[str, int]:
        """Return the sampler and the width that serve a dimension."""
        if self.sampler != "collapsed":
            return self.sampler, dim
        return (
            ("hmc", dim) if dim == self.enveloped else (self.sampler, min(w for w in self.widths if w >= dim))
        )

    def check_memory(self, dims: np.ndarray, schedule: Schedule) -> None:
        """Refuse at once a run whose draws cannot be held, with the copy made in gathering them."""
        bases = sum(self.enveloped * self._route(int(dim))[1] for dim in dims if dim < self.enveloped)
        held = 2 * (len(dims) * (len(self.data.names) + 2) + bases) * schedule.chains * schedule.draws
        options.fits_in_memory(held, "The draws", "Ask for fewer draws, chains or levels.")

    def run(
        self, levels: np.ndarray, dims: np.ndarray, schedule: Schedule, label: str = "sampling"
    ) -> list[Drawn]:
        """Sample each pair of a level and a dimension."""
        routes = [self._route(int(dim)) for dim in dims]
        self.check_memory(dims, schedule)
        found: dict[int, Drawn] = {}
        for sampler, width in dict.fromkeys(routes):
            chosen = np.flatnonzero([route == (sampler, width) for route in routes])
            working = working_data(
                self.data, self.units, self.prior, self.keep, sampler in ("gibbs", "published")
            )
            block = batch.block_size(self.chains_in_fit, chain_bytes(working[0], width))
            drawn: Any = sample_levels(
                sampler,
                working,
                levels[chosen],
                dims[chosen],
                schedule,
                self.generator,
                width=width,
                keep=self.keep,
                label=label,
                block=block,
            )
            for row, index in enumerate(chosen):
                is_full = dims[index] == self.enveloped
                bases = (
                    np.eye(self.enveloped)[None, None]
                    if is_full
                    else drawn.basis[row, ..., : dims[index]].copy()
                )
                estimates = self.units.estimates(drawn.intercept[row], drawn.coef[row])
                found[int(index)] = Drawn(
                    estimates, drawn.scale[row].astype(float) * self.units.y_scale, bases
                )
        return [found[index] for index in range(len(levels))]

    def converge(
        self, levels: np.ndarray, dims: np.ndarray, schedule: Schedule, may_lengthen: bool
    ) -> tuple[list[Drawn], np.ndarray, np.ndarray]:
        """Do as `run`, and also return R-hat and ESS. Slow levels get a second, longer run if allowed."""
        found = self.run(levels, dims, schedule)
        rhat, ess = diagnose(np.stack([drawn.estimates for drawn in found]))
        slow = np.flatnonzero(rhat.max(axis=1) > _RERUN_RHAT)
        if may_lengthen and self.sampler != "published" and len(slow):
            longer = schedule._replace(warmup=2 * schedule.warmup, thin=_RERUN_THINNING)
            again = self.run(levels[slow], dims[slow], longer, "sampling slow levels for longer")
            rhat[slow], ess[slow] = diagnose(np.stack([drawn.estimates for drawn in again]))
            for index, drawn in zip(slow, again, strict=True):
                found[index] = drawn
        return found, rhat, ess


def judge(
    levels: np.ndarray, rhat: np.ndarray, ess: np.ndarray, sampler: str, schedule: Schedule
) -> np.ndarray:
    """Return whether each level has converged, and warn if one has not. The level is the first axis."""
    worst, least = rhat.reshape(len(levels), -1).max(axis=1), ess.reshape(len(levels), -1).min(axis=1)
    converged = (worst <= HIGHEST_RHAT) & (least >= LOWEST_ESS)
    if not converged.all():
        draws, warmup = max(10 * schedule.draws, 2000), max(2 * schedule.warmup, 1000)
        remedy = f"Run longer, for example with draws={draws}, warmup={warmup}."
        if sampler == "published":
            remedy = 'The published sampler mixes slowly; sampler="collapsed" has the same posterior.'
        elif sampler == "collapsed":
            remedy += (
                " If R-hat stays high, the posterior has several modes, and a larger dim usually merges them."
            )
        warn(
            f"The chains have not converged at tau = {listed(levels[~converged])}: the largest R-hat is "
            f"{worst.max():.3f} (limit {HIGHEST_RHAT}) "
            f"and the smallest ESS is {least.min():.0f} (limit {LOWEST_ESS}). {remedy}",
            ConvergenceWarning,
        )
    return converged


def _warn_if_mostly_censored(data: Dataset, levels: np.ndarray, estimates: np.ndarray) -> None:
    if data.lower is None or data.upper is None:
        return
    design = data.design
    for where, beyond in (
        ("below the lower", lambda q: q < data.lower),
        ("above the upper", lambda q: q > data.upper),
    ):
        shares = np.array([data.row_weights @ beyond(design @ row) for row in estimates]) / data.count
        if (shares > 0.5).any():
            warn(
                f"At tau = {listed(levels[shares > 0.5])}, most fitted quantiles (up to "
                f"{shares.max():.0%}) lie {where} censoring limit. "
                "The fit there rests on few rows and on the working likelihood; prefer a level further "
                "from the censored side."
            )


def result_fields(
    sampling: Sampling,
    levels: np.ndarray,
    found: list[Drawn],
    rhat: np.ndarray,
    ess: np.ndarray,
    schedule: Schedule,
) -> dict[str, Any]:
    """Give the warnings that the draws call for, and return the fields of a Bayesian result."""
    draws = np.stack([drawn.estimates for drawn in found])
    estimates = draws.mean(axis=(1, 2))
    _warn_if_mostly_censored(sampling.data, levels, estimates)
    return {
        "_data": sampling.data,
        "_levels": levels,
        "_converged": judge(levels, rhat, ess, sampling.sampler, schedule),
        "_estimates": estimates,
        "_units": sampling.units,
        "_prior": sampling.prior,
        "_sampler": sampling.sampler,
        "_draws": draws,
        "_scales": np.stack([drawn.scales for drawn in found]),
        "_rhat": rhat,
        "_ess": ess,
    }
