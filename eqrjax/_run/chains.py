"""Running many chains as one batch, in chunks of sweeps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch
from eqrjax._run.units import Units
from eqrjax.core._bayes import chain
from eqrjax.core._bayes.functions import SAMPLERS, at_level, build_model
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior

# A chunk is at most this many sweeps, and fewer if it would touch more rows than this: about a second.
_LONGEST_CHUNK = 50
_ROWS_IN_CHUNK = 2 * 10**7
# This far into warm-up, a collapsed chain whose log density trails the best of its level by more than
# `_HOPELESS` restarts from that chain. Its mode holds no mass to speak of; closer modes are left alone,
# for R-hat to see.
_RESTART_AT = 0.65
_HOPELESS = 7.0


class Schedule(NamedTuple):
    chains: int
    draws: int
    warmup: int
    thin: int = 1


def chain_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def _key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _start(shared: Any, item: Any, *, sampler: chain.Sampler, specialise: Callable) -> chain.State:
    return chain.start(sampler, _key(item[0]), specialise(shared, *item[1]))


def _advance(shared: Any, item: Any, *, sampler: chain.Sampler, specialise: Callable, length: int) -> Any:
    (model, first, warmup), ((key, setting), state) = shared, item
    state, (positions, info) = chain.advance(
        sampler, _key(key), state, specialise(model, *setting), first, length, warmup
    )
    # Only the collapsed sampler's density is read, and leaving the others' out spares them a pass over the
    # rows.
    return state, positions, info.log_density if sampler is SAMPLERS["collapsed"] else None


def _restart_hopeless(states: chain.State, scores: np.ndarray, chains: int) -> chain.State:
    scores = np.nan_to_num(scores, nan=-np.inf).reshape(-1, chains)
    index = np.arange(scores.size).reshape(scores.shape)
    best = np.take_along_axis(index, scores.argmax(axis=1)[:, None], axis=1)
    source = np.where(scores < scores.max(axis=1, keepdims=True) - _HOPELESS, best, index).ravel()
    return jax.tree.map(lambda values: values[source], states)


def run_chains(
    sampler: chain.Sampler,
    specialise: Callable,
    shared: Any,
    settings: tuple,
    schedule: Schedule,
    generator: np.random.Generator,
    *,
    rows: int,
    item_bytes: int,
    label: str,
    block: int | None = None,
) -> Position:
    """Run chains on the model ``specialise(shared, *setting)`` for each setting.

    The draws come back with leading axes (setting, chain, draw).
    """
    count, total = len(settings[0]) * schedule.chains, schedule.warmup + schedule.draws * schedule.thin
    items = (
        chain_keys(generator, count),
        jax.tree.map(lambda v: np.repeat(v, schedule.chains, axis=0), settings),
    )
    size = block or batch.block_size(count, item_bytes)
    blocks, shared = batch.blocks_of(items, size), batch.on_device(shared)
    length = max(1, min(_LONGEST_CHUNK, _ROWS_IN_CHUNK // (rows * size)))
    static, warmup = {"sampler": sampler, "specialise": specialise}, np.int32(schedule.warmup)

    # The two programs compile side by side.
    state = _state_shapes(shared, blocks[0], **static)
    jobs = (
        (_start, (shared, blocks[0]), static),
        (_advance, ((shared, warmup, warmup), (blocks[0], state)), static | {"length": length}),
    )
    lean = sampler in (SAMPLERS["collapsed"], SAMPLERS["published"])
    start, advance = batch.in_parallel(lambda job, _: batch.program(*job, lean=lean), jobs)

    chunks = range(0, total, length)
    pause = (
        min(math.ceil(_RESTART_AT * schedule.warmup / length), schedule.warmup // length)
        if sampler is SAMPLERS["collapsed"]
        else 0
    )

    def search(block: Any, tick: Callable[[int], None]) -> tuple[chain.State, np.ndarray]:
        state, scores = start(shared, block), [np.zeros((size, 0))]
        for first in chunks[:pause]:
            state, _, log_density = advance((shared, np.int32(first), warmup), (block, state))
            # The first half of warm-up goes on trial runs, which say nothing of where the chain settles.
            scores.append(np.asarray(log_density)[:, max(schedule.warmup // 2 - first, 0) :])
            tick(1)
        settled = np.concatenate(scores, axis=1)
        return jax.device_get(state), settled.sum(axis=1) / max(settled.shape[1], 1)

    def draw(task: Any, tick: Callable[[int], None]) -> Position:
        (block, state), kept = task, []
        for first in chunks[pause:]:
            state, positions, _ = advance((shared, np.int32(first), warmup), (block, state))
            sweeps = np.arange(first, first + length)
            wanted = (sweeps >= schedule.warmup) & (sweeps < total) & (sweeps % schedule.thin == 0)
            kept.append(jax.tree.map(lambda v, wanted=wanted: np.asarray(v)[:, wanted], positions))
            tick(1)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)

    searched = batch.in_parallel(search, blocks, item_bytes, f"{label} (search)" if pause else None, pause)
    states, scores = batch.joined(searched, count)
    states = batch.blocks_of(_restart_hopeless(states, scores, schedule.chains), size)
    tasks = list(zip(blocks, states, strict=True))
    draws = batch.joined(batch.in_parallel(draw, tasks, item_bytes, label, len(chunks) - pause), count)
    return jax.tree.map(lambda v: v.reshape(len(settings[0]), schedule.chains, *v.shape[1:]), draws)


@partial(jax.jit, static_argnames=("sampler", "specialise"))
def _start_all(shared: Any, block: Any, **static: Any) -> chain.State:
    return jax.vmap(lambda item: _start(shared, item, **static))(block)


def _state_shapes(shared: Any, block: Any, **static: Any) -> Any:
    return _start_all.eval_shape(shared, block, **static)


def _build(data: tuple, *, sampler: str, width: int, keep: tuple[int, ...]) -> Any:
    return build_model(sampler, *data, width=width, keep=keep)


def chain_bytes(X: np.ndarray, width: int) -> int:
    """Estimate the working memory of one chain."""
    n, p = X.shape
    return 8 * (6 * n + 20 * (p + 1) * (p + 1 + width))


def sample_levels(
    sampler: str,
    data: tuple,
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
    """Sample each pair of a level and a dimension. ``data`` is (X, y, weights, censor, prior)."""
    X, y, *rest = data
    with batch.precision(X.dtype):
        model = batch.call(_build, (X, y, X.dtype.type(0.5), *rest), sampler=sampler, width=width, keep=keep)
        return run_chains(
            SAMPLERS[sampler],
            at_level,
            model,
            (levels.astype(X.dtype), dims.astype(np.int32)),
            schedule,
            generator,
            rows=len(y) + X.shape[1] ** 2 * (1 + width),
            item_bytes=chain_bytes(X, width),
            label=label,
            block=block,
        )


def working_data(
    data: Dataset, units: Units, prior: Prior, keep: tuple[int, ...] = (), repeat_censored: bool = False
) -> tuple:
    """Return (X, y, weights, censor, prior) in working units.

    A Gibbs sampler imputes one response for each row, so ``repeat_censored`` writes a censored row of
    weight w as w rows.
    """
    weights, rows = data.row_weights, np.arange(len(data.y))
    side = data.side
    if repeat_censored and side is not None:
        rows = np.repeat(rows, np.where(side == 0, 1, weights).astype(int))
        weights = np.where(side == 0, weights, 1)
    y, censor = units.response(data.y[rows]), None
    if side is not None:
        # Which rows are censored is settled before rounding can blur it.
        censor = (
            units.cast(np.where(side[rows] < 0, y, -np.inf)),
            units.cast(np.where(side[rows] > 0, y, np.inf)),
        )
    return units.predictors(data.X[rows]), y, units.cast(weights[rows]), censor, units.prior(prior, keep)
