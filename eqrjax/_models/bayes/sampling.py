"""Sampling the Bayesian models, at any mix of levels and dimensions."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, listed, warn
from eqrjax._inference.estimable import with_rows
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes.chains import Schedule, chain_bytes, sample_levels, working_data
from eqrjax._models.bayes.diagnostics import diagnose
from eqrjax._run import batch
from eqrjax._run.units import Units
from eqrjax.core._bayes.chain import Sampler
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._bayes.samplers import SAMPLERS

# Split R-hat and ESS need a few draws in each half of a chain.
_FEWEST_DRAWS = 8
# Sweeps are counted in 32 bits.
_LONGEST_WARMUP = 10**9
# The draws are held twice while they are gathered.
_COPIES_OF_DRAWS = 2
# A level has converged if every coefficient is within these.
HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
# When the caller leaves the length to us, a level above this R-hat is run again this many times longer.
_RERUN_RHAT = 1.015
_RERUN_THINNING = 4
RERUN_LABEL = "sampling slow levels for longer"
# A longer run, whether made or advised, has this many times the warm-up.
_LONGER_WARMUP = 2
# Chains that have not converged are advised to take this many times the draws, and at least these lengths.
_ADVISED_FACTOR = 10
_FEWEST_ADVISED_DRAWS = 2000
_SHORTEST_ADVISED_WARMUP = 1000


class Drawn(NamedTuple):
    """The draws of one level: the caller's units for the first two, and working units for the bases."""

    estimates: np.ndarray  # (chains, draws, 1 + p)
    scales: np.ndarray
    bases: np.ndarray  # (chains, draws, enveloped, dim), or (1, 1, enveloped, enveloped)


class Diagnosed(NamedTuple):
    """The draws of several levels, and the R-hat and ESS of their estimates."""

    drawn: list[Drawn]
    rhat: np.ndarray  # (levels, 1 + p)
    ess: np.ndarray


class _Route(NamedTuple):
    """The sampler and the width of basis that serve a dimension."""

    sampler: Sampler
    width: int


def checked_sampler(name: Any, *, has_envelope: bool) -> Sampler:
    names = tuple(sampler.name for sampler in SAMPLERS.values() if sampler.has_envelope == has_envelope)
    return SAMPLERS[options.choice(name, "sampler", names)]


def checked_schedule(sampler: Sampler, chains: Any, draws: Any, warmup: Any) -> Schedule:
    default = sampler.lengths
    return Schedule(
        options.whole(chains, "chains", 1),
        options.whole(default.draws if draws is None else draws, "draws", _FEWEST_DRAWS),
        options.whole(default.warmup if warmup is None else warmup, "warmup", 0, _LONGEST_WARMUP),
    )


def longer(schedule: Schedule) -> Schedule:
    return schedule._replace(warmup=_LONGER_WARMUP * schedule.warmup, thin=_RERUN_THINNING)


def as_sampled(data: Dataset, levels: np.ndarray, censoring: Any, dtype: Any) -> tuple[Dataset, np.ndarray]:
    """Return the data with any rows that ``censoring`` calls for, and which levels can be estimated."""
    if options.choice(censoring, "censoring", ("weights", "tobit")) == "tobit":
        return data, np.ones(len(levels), bool)
    return with_rows(data, levels, dtype)


def check_data(data: Dataset, sampler: Sampler) -> None:
    data.require_enough_weight()
    if np.ptp(data.y[data.row_weights > 0]) == 0:
        raise InputError(
            f"The response {data.responses[0]!r} is constant, so it has no posterior. Check the column."
        )
    side = data.tobit_side
    if sampler.imputes_censored and side is not None and (data.row_weights[side != 0] % 1).any():
        raise InputError(
            f"The {sampler.name} sampler needs whole-number weights on censored rows. "
            "Use the default sampler."
        )


@dataclass(frozen=True)
class Sampling:
    """One model and data set, ready to be sampled."""

    data: Dataset
    units: Units
    prior: Prior
    sampler: Sampler
    keep: tuple[int, ...]
    generator: np.random.Generator
    chains_in_fit: int  # sets the block size, so that every run of a fit shares its programs
    widths: tuple[int, ...] = ()  # a dimension is padded to the first of these that holds it

    @property
    def enveloped(self) -> int:
        return len(self.data.names) - len(self.keep)

    def _route(self, dim: int) -> _Route:
        if dim == self.enveloped:
            return _Route(self.sampler.at_full_dimension or self.sampler, dim)
        if self.sampler.pads_dimensions:
            return _Route(self.sampler, min(width for width in self.widths if width >= dim))
        return _Route(self.sampler, dim)

    def check_memory(self, dims: np.ndarray, schedule: Schedule) -> None:
        """Refuse at once a run whose draws cannot be held."""
        bases = sum(self.enveloped * self._route(int(dim)).width for dim in dims if dim < self.enveloped)
        # Beside its slopes, a draw has an intercept and σ.
        in_one_draw = len(dims) * (len(self.data.names) + 2) + bases
        held = _COPIES_OF_DRAWS * in_one_draw * schedule.chains * schedule.draws
        options.fits_in_memory(held, "The draws", "Ask for fewer draws, chains or levels.")

    def _run_route(
        self, route: _Route, levels: np.ndarray, dims: np.ndarray, schedule: Schedule, label: str
    ) -> list[Drawn]:
        """Do as `run`, for dimensions that one program serves, and levels that have the same rows."""
        working = working_data(
            self.data, levels[0], self.units, self.prior, self.keep, route.sampler.imputes_censored
        )
        together = self.chains_in_fit if self.data.censored is None else schedule.chains
        positions: Any = sample_levels(
            route.sampler,
            working,
            levels,
            dims,
            schedule,
            self.generator,
            width=route.width,
            keep=self.keep,
            label=label,
            block=batch.block_size(together, chain_bytes(working.X, route.width)),
        )
        found = []
        for row, dim in enumerate(dims):
            estimates = self.units.estimates(positions.intercept[row], positions.coef[row])
            scales = positions.scale[row].astype(float) * self.units.y_scale
            if dim == self.enveloped:
                bases = np.eye(self.enveloped)[None, None]
            else:
                bases = positions.basis[row, ..., :dim].copy()
            found.append(Drawn(estimates, scales, bases))
        return found

    def run(
        self, levels: np.ndarray, dims: np.ndarray, schedule: Schedule, label: str = "sampling"
    ) -> list[Drawn]:
        """Sample each pair of a level and a dimension."""
        routes = [self._route(int(dim)) for dim in dims]
        self.check_memory(dims, schedule)
        found: dict[int, Drawn] = {}
        for route, alike in itertools.product(dict.fromkeys(routes), self.data.by_rows(levels)):
            if chosen := [index for index, other in enumerate(routes) if other == route and alike[index]]:
                drawn = self._run_route(route, levels[chosen], dims[chosen], schedule, label)
                found.update(zip(chosen, drawn, strict=True))
        return [found[index] for index in range(len(levels))]

    def is_worth_a_rerun(self, rhat: np.ndarray) -> np.ndarray:
        return self.sampler.may_rerun_longer & (rhat.max(axis=-1) > _RERUN_RHAT)

    def converge(
        self, levels: np.ndarray, dims: np.ndarray, schedule: Schedule, may_lengthen: bool
    ) -> Diagnosed:
        """Do as `run`, and also return R-hat and ESS. Slow levels get a second, longer run if allowed."""
        found = self.run(levels, dims, schedule)
        rhat, ess = diagnose(np.stack([drawn.estimates for drawn in found]))
        slow = np.flatnonzero(may_lengthen & self.is_worth_a_rerun(rhat))
        if len(slow):
            again = self.run(levels[slow], dims[slow], longer(schedule), RERUN_LABEL)
            rhat[slow], ess[slow] = diagnose(np.stack([drawn.estimates for drawn in again]))
            for index, drawn in zip(slow, again, strict=True):
                found[index] = drawn
        return Diagnosed(found, rhat, ess)


def _remedy(sampler: Sampler, schedule: Schedule) -> str:
    draws = max(_ADVISED_FACTOR * schedule.draws, _FEWEST_ADVISED_DRAWS)
    warmup = max(_LONGER_WARMUP * schedule.warmup, _SHORTEST_ADVISED_WARMUP)
    return sampler.advice.format(run_longer=f"Run longer, for example with draws={draws}, warmup={warmup}.")


def judge(
    levels: np.ndarray, rhat: np.ndarray, ess: np.ndarray, sampler: Sampler, schedule: Schedule
) -> np.ndarray:
    """Return whether each level has converged, and warn if one has not. The level is the first axis."""
    worst = rhat.reshape(len(levels), -1).max(axis=1)
    least = ess.reshape(len(levels), -1).min(axis=1)
    converged = (worst <= HIGHEST_RHAT) & (least >= LOWEST_ESS)
    if not converged.all():
        warn(
            f"The chains have not converged at tau = {listed(levels[~converged])}: "
            f"the largest R-hat is {worst.max():.3f} (limit {HIGHEST_RHAT}) "
            f"and the smallest ESS is {least.min():.0f} (limit {LOWEST_ESS}). "
            f"{_remedy(sampler, schedule)}",
            ConvergenceWarning,
        )
    return converged


def _warn_if_mostly_censored(data: Dataset, levels: np.ndarray, estimates: np.ndarray) -> None:
    if data.tobit_side is None:
        return
    design = data.design
    for where, beyond in (
        ("below the lower", lambda quantiles: quantiles < data.lower),
        ("above the upper", lambda quantiles: quantiles > data.upper),
    ):
        shares = np.array([data.row_weights @ beyond(design @ row) for row in estimates]) / data.count
        mostly = shares > 0.5
        if mostly.any():
            warn(
                f"At tau = {listed(levels[mostly])}, "
                f"most fitted quantiles (up to {shares.max():.0%}) lie {where} censoring limit. "
                "The fit there rests on few rows and on the working likelihood; "
                "prefer a level further from the censored side."
            )


def result_fields(
    sampling: Sampling, levels: np.ndarray, found: Diagnosed, schedule: Schedule
) -> dict[str, Any]:
    """Give the warnings that the draws call for, and return the fields of a Bayesian result."""
    draws = np.stack([drawn.estimates for drawn in found.drawn])
    estimates = draws.mean(axis=(1, 2))
    _warn_if_mostly_censored(sampling.data, levels, estimates)
    return {
        "_data": sampling.data,
        "_levels": levels,
        "_converged": judge(levels, found.rhat, found.ess, sampling.sampler, schedule),
        "_estimates": estimates,
        "_units": sampling.units,
        "_prior": sampling.prior,
        "_sampler": sampling.sampler.name,
        "_draws": draws,
        "_scales": np.stack([drawn.scales for drawn in found.drawn]),
        "_rhat": found.rhat,
        "_ess": found.ess,
    }
