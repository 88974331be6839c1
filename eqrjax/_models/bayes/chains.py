"""Running many chains as one batch, in chunks of sweeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes.priors import in_working_units
from eqrjax._run import batch, padding
from eqrjax._run.programs import Program, program
from eqrjax._run.units import Units
from eqrjax.core._bayes import chain
from eqrjax.core._bayes.posterior import Censor, Position
from eqrjax.core._bayes.prior import Prior

# A chunk is at most this many sweeps, and fewer if it would touch more rows than this: about a second.
_LONGEST_CHUNK = 50
_ROWS_IN_CHUNK = 2 * 10**7
# This far into warm-up, a chain that has searched for modes restarts from the best of its level, if its log
# density trails that one's by more than `_HOPELESS`. Its mode holds no mass to speak of; closer modes are
# left alone, for R-hat to see.
_RESTART_AT = 0.65
_HOPELESS = 7.0
# A chain's working memory is about this many vectors of the rows, and this many matrices of the
# coefficients by the coefficients and the basis, in double precision.
_ROW_VECTORS = 6
_MATRICES = 20


class Schedule(NamedTuple):
    chains: int
    draws: int
    warmup: int
    thin: int = 1

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin


class WorkingData(NamedTuple):
    """A data set and its prior, in working units."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    censor: Censor
    prior: Prior


class Shared(NamedTuple):
    """What all chains share. Its shapes come first, so that their programs can compile beside its own."""

    shapes: Any
    make: Callable[[], Any]


class _Setting(NamedTuple):
    """What differs between the chains of one model."""

    tau: np.ndarray
    dim: np.ndarray


class _Chain(NamedTuple):
    key: Any  # as raw integers
    setting: tuple


class _Running(NamedTuple):
    chain: _Chain
    state: chain.State


class _Chunk(NamedTuple):
    """What all chains share during one chunk of sweeps."""

    shared: Any
    first: np.int32
    warmup: np.int32


class _Advanced(NamedTuple):
    state: chain.State
    positions: Position
    log_density: Any  # None unless the sampler searches for modes


class _Searched(NamedTuple):
    state: chain.State
    score: np.ndarray  # the mean log density since the trial runs ended


def chain_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def _key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _start(shared: Any, item: _Chain, *, sampler: chain.Sampler, specialise: Callable) -> chain.State:
    return chain.start(sampler, _key(item.key), specialise(shared, *item.setting))


def _advance(
    chunk: _Chunk, item: _Running, *, sampler: chain.Sampler, specialise: Callable, length: int
) -> _Advanced:
    key = _key(item.chain.key)
    model = specialise(chunk.shared, *item.chain.setting)
    state, trace = chain.advance(sampler, key, item.state, model, chunk.first, length, chunk.warmup)
    # Leaving out a density that nothing reads spares the sampler a pass over the rows.
    return _Advanced(state, trace.position, trace.info.log_density if sampler.searches_modes else None)


@dataclass(frozen=True)
class _Runner:
    """The two compiled programs of a run, and the loops that take a block of chains through them."""

    start: Callable[[Any, _Chain], chain.State]
    advance: Callable[[_Chunk, _Running], _Advanced]
    shared: Any
    schedule: Schedule
    length: int

    def _chunk(self, first: int) -> _Chunk:
        return _Chunk(self.shared, np.int32(first), np.int32(self.schedule.warmup))

    def search(self, chunks: range, block: _Chain, tick: Callable[[int], None]) -> _Searched:
        """Start the chains, and run the chunks that come before any restart."""
        state = self.start(self.shared, block)
        scores = [np.zeros((len(block.key), 0))]
        for first in chunks:
            state, _, log_density = self.advance(self._chunk(first), _Running(block, state))
            # The first half of warm-up goes on trial runs, which say nothing of where the chain settles.
            scores.append(np.asarray(log_density)[:, max(self.schedule.warmup // 2 - first, 0) :])
            tick(1)
        settled = np.concatenate(scores, axis=1)
        return _Searched(jax.device_get(state), settled.sum(axis=1) / max(settled.shape[1], 1))

    def draw(self, chunks: range, block: _Running, tick: Callable[[int], None]) -> Position:
        """Run the remaining chunks, and keep the draws that the schedule asks for."""
        schedule = self.schedule
        state = block.state
        kept = []
        for first in chunks:
            state, positions, _ = self.advance(self._chunk(first), block._replace(state=state))
            sweeps = np.arange(first, first + self.length)
            wanted = (sweeps >= schedule.warmup) & (sweeps < schedule.sweeps) & (sweeps % schedule.thin == 0)
            kept.append(jax.tree.map(lambda v, wanted=wanted: np.asarray(v)[:, wanted], positions))
            tick(1)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)


def _programs(
    sampler: chain.Sampler, specialise: Callable, shared: Any, block: _Chain, length: int
) -> tuple[Program, Program]:
    """Return the programs that start and advance blocks like this one. They compile side by side."""
    static: dict[str, Any] = {"sampler": sampler, "specialise": specialise}
    start = program(_start, (shared, block), static, lean=True, brief=True)
    arguments = _Chunk(shared, np.int32(0), np.int32(0)), _Running(block, start.result_shapes)
    return start, program(_advance, arguments, static | {"length": length}, lean=sampler.compiles_lean)


def _chunks_before_restart(sampler: chain.Sampler, warmup: int, length: int) -> int:
    if not sampler.searches_modes:
        return 0
    return min(math.ceil(_RESTART_AT * warmup / length), warmup // length)


def _restart_hopeless(states: chain.State, scores: np.ndarray, chains: int) -> chain.State:
    scores = np.nan_to_num(scores, nan=-np.inf).reshape(-1, chains)
    index = np.arange(scores.size).reshape(scores.shape)
    best = np.take_along_axis(index, scores.argmax(axis=1)[:, None], axis=1)
    source = np.where(scores < scores.max(axis=1, keepdims=True) - _HOPELESS, best, index).ravel()
    return jax.tree.map(lambda values: values[source], states)


def run_chains(
    sampler: chain.Sampler,
    specialise: Callable,
    shared: Shared,
    settings: tuple,
    schedule: Schedule,
    generator: np.random.Generator,
    *,
    rows: int,
    item_bytes: int,
    label: str,
    block: int | None = None,
) -> Position:
    """Run chains on the model ``specialise(shared.make(), *setting)`` for each setting.

    The draws come back with leading axes (setting, chain, draw).
    """
    setting_count = len(jax.tree.leaves(settings)[0])
    count = setting_count * schedule.chains
    repeated = jax.tree.map(lambda v: np.repeat(v, schedule.chains, axis=0), settings)
    size = block or batch.block_size(count, item_bytes)
    blocks = batch.blocks_of(_Chain(chain_keys(generator, count), repeated), size)
    length = max(1, min(_LONGEST_CHUNK, _ROWS_IN_CHUNK // (rows * size)))
    start, advance = _programs(sampler, specialise, shared.shapes, blocks[0], length)
    runner = _Runner(start.ready(), advance.ready(), batch.on_device(shared.make()), schedule, length)

    chunks = range(0, schedule.sweeps, length)
    pause = _chunks_before_restart(sampler, schedule.warmup, length)
    search = partial(runner.search, chunks[:pause])
    search_label = f"{label} (search)" if pause else None
    searched = batch.joined(batch.in_parallel(search, blocks, item_bytes, search_label, pause), count)

    states = batch.blocks_of(_restart_hopeless(searched.state, searched.score, schedule.chains), size)
    running = [_Running(*pair) for pair in zip(blocks, states, strict=True)]
    draw = partial(runner.draw, chunks[pause:])
    draws = batch.joined(batch.in_parallel(draw, running, item_bytes, label, len(chunks) - pause), count)
    return jax.tree.map(lambda v: v.reshape(setting_count, schedule.chains, *v.shape[1:]), draws)


def _build(data: WorkingData, tau: Any, *, sampler: chain.Sampler, width: int, keep: tuple[int, ...]) -> Any:
    return sampler.build(data.X, data.y, tau, data.weights, data.censor, data.prior, width=width, keep=keep)


def chain_bytes(X: np.ndarray, width: int) -> int:
    """Estimate the working memory of one chain."""
    n, p = X.shape
    return batch.NUMBER_BYTES * (_ROW_VECTORS * n + _MATRICES * (p + 1) * (p + 1 + width))


def sample_levels(
    sampler: chain.Sampler,
    data: WorkingData,
    levels: np.ndarray,
    dims: np.ndarray,
    schedule: Schedule,
    generator: np.random.Generator,
    *,
    width: int = 0,
    keep: tuple[int, ...] = (),
    label: str = "sampling",
    block: int | None = None,
) -> Position:
    """Sample each pair of a level and a dimension."""
    n, p = data.X.shape
    dtype = data.X.dtype
    with batch.precision(dtype):
        # The model is built once, and each chain moves it to its own level.
        arguments = data, dtype.type(levels[0])
        static = {"sampler": sampler, "width": width, "keep": keep}
        build = program(_build, arguments, static, batched=False, lean=True, brief=True)
        return run_chains(
            sampler,
            sampler.at_level,
            Shared(build.result_shapes, lambda: build.ready()(*arguments)),
            _Setting(levels.astype(dtype), dims.astype(np.int32)),
            schedule,
            generator,
            rows=n + p**2 * (1 + width),
            item_bytes=chain_bytes(data.X, width),
            label=label,
            block=block,
        )


def working_data(
    data: Dataset,
    tau: float,
    units: Units,
    prior: Prior,
    keep: tuple[int, ...] = (),
    repeat_censored: bool = False,
) -> WorkingData:
    """Restate the data and the prior in working units, with padded rows. Censored ones are those of ``tau``.

    Under the Tobit likelihood a Gibbs sampler imputes one response for each row, so ``repeat_censored``
    writes a censored row of weight w as w rows.
    """
    weights = data.row_weights
    rows = np.arange(len(data.y))
    side = data.tobit_side
    if repeat_censored and side is not None:
        rows = np.repeat(rows, np.where(side == 0, 1, weights).astype(int))
        weights = np.where(side == 0, weights, 1)
    row_weights = padding.with_zeros(weights[rows])
    rows = padding.with_copies(rows, weights[rows])
    y = units.response(data.y[rows])
    censor: Any = units.censored(data.rows_at(tau), data.row_weights)
    if side is not None:
        # Which rows are censored is settled before rounding can blur it.
        lower = units.cast(np.where(side[rows] < 0, y, -np.inf))
        upper = units.cast(np.where(side[rows] > 0, y, np.inf))
        censor = lower, upper
    X = units.predictors(data.X[rows])
    return WorkingData(X, y, units.cast(row_weights), censor, in_working_units(prior, units, keep))
