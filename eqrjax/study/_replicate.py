"""Running every replication of a study."""

import itertools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options
from eqrjax._run import batch
from eqrjax.core import Draws
from eqrjax.study._store import Columns, Store
from eqrjax.study._summary import MEASURED, summarise

if TYPE_CHECKING:
    import pandas as pd

# An estimator is taken to need this many times the memory of its data.
_WORKING_COPIES = 32
# On a CPU, a block of fits runs as long as its slowest, and little is gained beyond this many.
_LARGEST_BLOCK = 4


class Estimate(NamedTuple):
    """What an estimator found, with the shape of ``truth``. Coverage needs ``se`` or the two limits.

    ``truth`` replaces the data's own, for an estimator of something else.
    """

    value: Any
    se: Any = None
    lower: Any = None
    upper: Any = None
    converged: Any = True
    truth: Any = None


class OnHost(NamedTuple):
    """Marks an estimator that cannot be traced, such as a fitting function with ``dim="auto"``.

    It gets NumPy data, one replication at a time.
    """

    function: Callable[[jax.Array, dict[str, np.ndarray]], Any]


def _columns(found: Any, data: Mapping[str, Any], level: float, xp: Any) -> Columns:
    """Return flat columns for whatever an estimator returned."""
    from scipy.special import ndtri

    tail = (1 - level) / 2
    if isinstance(found, Draws):
        lower, upper = xp.quantile(found.coef, xp.asarray([tail, 1 - tail]), axis=0)
        found = Estimate(found.coef.mean(axis=0), None, lower, upper, found.converged)
    elif hasattr(found, "conf_int"):
        limits = found.conf_int(level)
        found = Estimate(found.coef, None, limits[..., 0], limits[..., 1], found.converged)
    elif not isinstance(found, Estimate):
        found = Estimate(getattr(found, "coef", found), converged=getattr(found, "converged", True))
    value, truth = xp.asarray(found.value) * 1.0, data.get("truth") if found.truth is None else found.truth
    if truth is None or np.shape(truth) not in ((), value.shape):
        raise InputError(
            f'The data must hold "truth" with the shape of the estimate, {value.shape}, not '
            f"{None if truth is None else np.shape(truth)}."
        )
    lower, upper = (
        (found.lower, found.upper)
        if found.se is None
        else (value + ndtri(q) * found.se for q in (tail, 1 - tail))
    )
    usable = (
        xp.isfinite(value).all()
        & xp.asarray(found.converged).all()
        & (lower is None or ~xp.isnan(lower + 0 * value).any())
    )
    parts = {"estimate": value, "truth": truth, "lower": lower, "upper": upper, "failed": ~usable}
    return {
        name: xp.broadcast_to(xp.asarray(np.nan if v is None else v, dtype=value.dtype), value.shape).ravel()
        for name, v in parts.items()
    }


def _generated(
    seed: jax.Array, index: jax.Array, *, generate: Callable, setting: tuple
) -> tuple[jax.Array, Any]:
    """Return the estimator's key and the data. They depend on the seed and the replication's index alone."""
    data_key, fit_key = jax.random.split(
        jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)
    )
    data = generate(data_key, **dict(setting))
    if not isinstance(data, Mapping):
        raise InputError(
            f'generate must return a dict such as {{"X": X, "y": y, "truth": coef}}, not '
            f"{type(data).__name__}."
        )
    return jax.random.key_data(fit_key), data


def _fitted(
    seed: jax.Array, index: jax.Array, *, estimator: Callable, level: float, **static: Any
) -> Columns:
    key, data = _generated(seed, index, **static)
    return _columns(
        estimator(jax.random.wrap_key_data(key, impl="threefry2x32"), dict(static["setting"]) | data),
        data,
        level,
        jnp,
    )


@lru_cache
def _data_bytes(generate: Callable, setting: tuple) -> int:
    shapes = jax.eval_shape(
        lambda seed: _generated(seed, jnp.uint32(0), generate=generate, setting=setting),
        np.zeros(2, np.uint32),
    )
    return 8 * sum(leaf.size for leaf in jax.tree.leaves(shapes))


def _run_chunk(seed: np.ndarray, indexes: np.ndarray, estimator: Any, level: float, **static: Any) -> Columns:
    sizing: Any = {"item_bytes": _WORKING_COPIES * _data_bytes(**static), "most": _LARGEST_BLOCK}
    if isinstance(estimator, OnHost):
        rows, refusal = list[Any](), None
        for index in indexes:
            key, data = jax.device_get(batch.call(_generated, seed, index, **static))
            try:
                found = estimator.function(
                    jax.random.wrap_key_data(key, impl="threefry2x32"), dict(static["setting"]) | data
                )
            except InputError as error:
                found, refusal = None, error
            rows.append(found if found is None else _columns(found, data, level, np))
        # A data set that the estimator refuses is a failed fit. If it refuses them all, the study is at
        # fault.
        if refusal is not None and not any(rows):
            raise refusal
        failure = {name: values * np.nan for name, values in next(filter(None, rows)).items()}
        failure["failed"] = np.ones_like(failure["failed"])
        columns = jax.tree.map(lambda *values: np.stack(values), *(row or failure for row in rows))
    else:
        columns = batch.map_batch(
            _fitted, seed, indexes, lean=True, estimator=estimator, level=level, **sizing, **static
        )
    return {"replication": indexes} | {name: values.astype(float) for name, values in columns.items()}


def _from_all_processes(chunks: list[Columns], count: int) -> Columns:
    """Return full columns, filled from this process's chunks and those of all others."""
    from jax.experimental.multihost_utils import process_allgather

    def gathered(values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return values[None] if jax.process_count() == 1 else np.asarray(process_allgather(values))

    terms = gathered(np.array(chunks[0]["estimate"].shape[1] if chunks else 0)).max()
    held, values = np.zeros(count), np.zeros((len(MEASURED) - 1, count, terms))
    for chunk in chunks:
        wanted = chunk["replication"] < count
        held[chunk["replication"][wanted]] = 1
        values[:, chunk["replication"][wanted]] = [chunk[name][wanted] for name in MEASURED[1:]]
    merged = gathered(values)[gathered(held).argmax(axis=0), :, np.arange(count)]
    return dict(zip(MEASURED[1:], merged.swapaxes(0, 1), strict=True))


def _settings(grid: Any) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [
            values if isinstance(values, list | tuple | range | np.ndarray) else [values]
            for values in grid.values()
        ]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if (
        not isinstance(grid, Sequence)
        or not grid
        or not all(isinstance(s, Mapping) and s.keys() == grid[0].keys() for s in grid)
    ):
        raise InputError(
            'grid must map names to lists of values, as in {"n": [50, 200]}, or list settings that have '
            "the same names."
        )
    if taken := set(grid[0]) & {*MEASURED, "estimator", "term", "bias", "variance", "mse", "coverage"}:
        raise InputError(f"grid uses the name {listed(taken)}, which the results need. Rename it.")
    return [{name: _hashable(value, name) for name, value in setting.items()} for setting in grid]


def _hashable(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _hashable(value.tolist(), name)
    if isinstance(value, list | tuple):
        return tuple(_hashable(item, name) for item in value)
    if not isinstance(value, Hashable):
        raise InputError(
            f"The values of {name!r} in grid must be numbers, text or sequences of them, not "
            f"{type(value).__name__}."
        )
    return value


def replicate(
    generate: Callable[..., Mapping[str, Any]],
    estimators: Mapping[str, Any],
    grid: Any = None,
    *,
    replications: int,
    seed: Any = 0,
    level: float = 0.95,
    folder: str | os.PathLike | None = None,
    chunk: int = 64,
    dtype: Any = "float64",
) -> "pd.DataFrame":
    """Run a study, and return one row for each setting, estimator, replication and term.

    The columns are the settings, estimator, term, replication, estimate, truth, lower, upper and failed.
    Replications are vmapped, and spread over all local devices. After ``jax.distributed.initialize``, call
    this on every process: they share the chunks, and each returns the whole frame.

    Parameters
    ----------
    generate : function
        ``generate(key, **setting)`` returns a dict of JAX arrays, with the true values as ``"truth"``.
    estimators : dict of functions
        ``estimator(key, data)`` gets that dict, with the setting's values added. It returns a fit of
        `eqrjax.core` (whose ``coef`` is the estimate), an array, or an `Estimate`. See also `OnHost`.
    grid : dict of lists, or list of dicts
        Every combination of the values is a setting. Each is compiled separately, so values may set shapes.
    seed : int or JAX key
        A replication's random stream depends only on this and on its index, so all settings and estimators
        share their random numbers.
    level : float
        The nominal coverage of intervals made from standard errors or draws.
    folder : path, optional
        Each finished chunk is saved there, and a later call resumes. It may ask for more replications, but
        any other change to the study is refused.
    chunk : int
        The replications between saves. It does not change the numbers.
    """
    import pandas as pd

    settings, count, chunk = (
        _settings(grid or [{}]),
        options.whole(replications, "replications", 1),
        options.whole(chunk, "chunk", 1),
    )
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(callable(e) or isinstance(e, OnHost) for e in estimators.values())
    ):
        raise InputError(
            'estimators must map names to functions of (key, data), as in {"qr": lambda key, data: ...}.'
        )
    words, level = (
        options.generator(seed).integers(2**32, size=2, dtype=np.uint32),
        options.probability(level, "level"),
    )
    dtype = options.floating_type(dtype)
    store = Store(
        folder,
        {
            "generate": generate,
            "estimators": dict(estimators),
            "grid": settings,
            "seed": words,
            "level": level,
            "dtype": dtype,
        },
    )
    chunks, turn, frames = (
        np.split(np.arange(count, dtype=np.uint32), range(chunk, count, chunk)),
        itertools.count(),
        [],
    )
    cells = [
        (f"{i}-{j}", setting, name) for i, setting in enumerate(settings) for j, name in enumerate(estimators)
    ]
    # Programs are cached by function. Fresh wrappers keep one from outliving the globals that it was traced
    # with.
    generate = partial(generate)
    estimators = {name: e if isinstance(e, OnHost) else partial(e) for name, e in estimators.items()}
    found = {cell: store.read(cell) for cell, _, _ in cells}
    with batch.progress("replications", len(cells) * count) as show, batch.precision(dtype):
        for cell, setting, name in cells:
            done = np.concatenate([np.zeros(0), *(part["replication"] for part in found[cell])])
            for indexes in chunks:
                left = indexes[~np.isin(indexes, done)]
                if next(turn) % jax.process_count() == jax.process_index() and len(left):
                    found[cell].append(
                        _run_chunk(
                            words,
                            left,
                            estimators[name],
                            level,
                            generate=generate,
                            setting=tuple(setting.items()),
                        )
                    )
                    store.write(cell, found[cell][-1])
                show(len(indexes))
    for cell, setting, name in cells:
        columns = _from_all_processes(found[cell], count)
        replication, term = np.indices(columns["estimate"].shape).reshape(2, -1)
        labels = {key: [value] * len(term) for key, value in setting.items()} | {
            "estimator": name,
            "term": term,
            "replication": replication,
        }
        frames.append(
            pd.DataFrame(labels | {key: values.ravel() for key, values in columns.items()}).astype(
                {"failed": bool}
            )
        )
    return pd.concat(frames, ignore_index=True)


def run(
    generate: Callable[..., Mapping[str, Any]],
    estimators: Mapping[str, Any],
    grid: Any = None,
    **options: Any,
) -> "pd.DataFrame":
    """Run a study with the arguments of `replicate`, and return the table of `summarise`."""
    return summarise(replicate(generate, estimators, grid, **options))
