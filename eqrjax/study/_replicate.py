"""Running every replication of a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eqrjax import _former_paths
from eqrjax._errors import InputError
from eqrjax._input import options
from eqrjax._run import batch
from eqrjax._types import ArrayObject, FilePath, FloatType, Numbers, Seed
from eqrjax.core import Draws
from eqrjax.study._cells import Cell, run_missing
from eqrjax.study._entries import documented
from eqrjax.study._grid import settings_of
from eqrjax.study._store import Columns, Store

if TYPE_CHECKING:
    import pandas as pd

__getattr__ = _former_paths.forwarder(__name__)

# An estimator is taken to need this many times the memory of its data.
_WORKING_COPIES = 32
# On a CPU, a block of fits runs as long as its slowest, and little is gained beyond this many.
_LARGEST_BLOCK = 4


@documented
class Estimate(NamedTuple):
    """What an estimator returns to a study, if it has an interval or can fail.

    Coverage needs either ``se`` or the two limits.

    Attributes
    ----------
    value : float or array
        The estimate, with the shape of the truth.
    se : float or array, optional
        Its standard error, which gives a normal interval at the study's ``level``, in place of the limits.
    lower, upper : float or array, optional
        The limits of an interval.
    converged : bool
        If false, the replication counts as failed, and is left out of the other measures.
    truth : float or array, optional
        Replaces the data's own ``"truth"``, for an estimator of something else.

    Examples
    --------
    {sample_mean}
    >>> def mean(key, data):
    ...     return eq.study.Estimate(data["y"].mean(), se=data["n"] ** -0.5)
    >>> table = eq.study.run(generate, {"mean": mean}, {"n": [25]}, replications=200)
    >>> print(table["coverage"].between(0.9, 1).all())
    True
    """

    value: Numbers
    se: Numbers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    converged: bool | ArrayObject = True
    truth: Numbers | None = None


@documented
class OnHost(NamedTuple):
    """Marks an estimator that JAX cannot trace, such as `eqrjax.qr` or any NumPy code.

    A study calls it one replication at a time. A data set that it refuses with `eqrjax.InputError` counts as
    a failed fit. If it refuses every one in a setting, the study stops with that error.

    Attributes
    ----------
    function : function
        ``function(key, data)`` gets a JAX key and a dict of NumPy arrays. It returns a fitting function's
        result, an array, or an `Estimate`.

    Examples
    --------
    {sample_mean}
    >>> import numpy as np
    >>> median = eq.study.OnHost(lambda key, data: np.median(data["y"]))
    >>> table = eq.study.run(generate, {"median": median}, {"n": [25]}, replications=20)
    >>> print(table[["estimator", "failed", "replications"]])
      estimator  failed  replications
    0    median     0.0            20
    """

    function: Callable[[jax.Array, dict[str, np.ndarray]], Any]


Generate: TypeAlias = Callable[..., Mapping[str, Any]]
# Each is a function or an `OnHost`. Type checkers infer `object` for a dict of both, which a union refuses.
Estimators: TypeAlias = Mapping[str, Any]
Grid: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def _as_estimate(found: Any, confidence: float, xp: Any) -> Estimate:
    """Return whatever an estimator returned as an `Estimate`. ``xp`` is NumPy or its JAX twin."""
    if isinstance(found, Draws):
        tail = (1 - confidence) / 2
        lower, upper = xp.quantile(found.coef, xp.asarray([tail, 1 - tail]), axis=0)
        return Estimate(found.coef.mean(axis=0), None, lower, upper, found.converged)
    if hasattr(found, "conf_int"):
        limits = found.conf_int(confidence)
        return Estimate(found.coef, None, limits[..., 0], limits[..., 1], found.converged)
    if isinstance(found, Estimate):
        return found
    return Estimate(getattr(found, "coef", found), converged=getattr(found, "converged", True))


def _columns(found: Any, data: Mapping[str, Any], confidence: float, xp: Any) -> Columns:
    """Return flat columns for whatever an estimator returned."""
    from scipy.special import ndtri

    estimate = _as_estimate(found, confidence, xp)
    # The product makes floats of integers and booleans, and leaves a float's precision alone.
    value = xp.asarray(estimate.value) * 1.0
    truth = data.get("truth") if estimate.truth is None else estimate.truth
    truth_shape = None if truth is None else np.shape(truth)
    if truth_shape not in ((), value.shape):
        raise InputError(
            f'The data must hold "truth" with the shape of the estimate, {value.shape}, not {truth_shape}.'
        )
    lower, upper = estimate.lower, estimate.upper
    if estimate.se is not None:
        tail = (1 - confidence) / 2
        lower, upper = (value + ndtri(share) * estimate.se for share in (tail, 1 - tail))
    usable = xp.isfinite(value).all() & xp.asarray(estimate.converged).all()
    if lower is not None:
        usable = usable & ~xp.isnan(lower + 0 * value).any()

    def flat(part: Any) -> Any:
        values = xp.asarray(np.nan if part is None else part, dtype=value.dtype)
        return xp.broadcast_to(values, value.shape).ravel()

    parts = {"estimate": value, "truth": truth, "lower": lower, "upper": upper, "failed": ~usable}
    return {name: flat(part) for name, part in parts.items()}


def _key(words: Any) -> jax.Array:
    """Name the generator, so that a study's numbers do not depend on JAX's default one."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _generated(
    seed: jax.Array, index: jax.Array, *, generate: Callable, setting: tuple
) -> tuple[jax.Array, Any]:
    """Return the estimator's key and the data. They depend on the seed and the replication's index alone."""
    data_key, fit_key = jax.random.split(jax.random.fold_in(_key(seed), index))
    data = generate(data_key, **dict(setting))
    if not isinstance(data, Mapping):
        raise InputError(
            'generate must return a dict such as {"X": X, "y": y, "truth": coef}, '
            f"not {type(data).__name__}."
        )
    return jax.random.key_data(fit_key), data


def _fitted(
    seed: jax.Array,
    index: jax.Array,
    *,
    estimator: Callable,
    confidence: float,
    generate: Callable,
    setting: tuple,
) -> Columns:
    words, data = _generated(seed, index, generate=generate, setting=setting)
    return _columns(estimator(_key(words), dict(setting) | data), data, confidence, jnp)


def _fitted_on_host(
    seed: np.ndarray,
    indexes: np.ndarray,
    *,
    estimator: OnHost,
    confidence: float,
    generate: Callable,
    setting: tuple,
) -> Columns:
    """A data set that the estimator refuses is a failed fit."""
    rows: list[Columns | None] = []
    refusal: Any = "The estimator returned None. It must return a result, an array or an Estimate."
    for index in indexes:
        words, data = jax.device_get(batch.call(_generated, seed, index, generate=generate, setting=setting))
        try:
            found = estimator.function(_key(words), dict(setting) | data)
        except InputError as error:
            found = None
            refusal = error
        rows.append(None if found is None else _columns(found, data, confidence, np))
    if not any(rows):
        return {"refusal": np.array(str(refusal))}
    example = next(filter(None, rows))
    failure = {name: values * np.nan for name, values in example.items()}
    failure["failed"] = np.ones_like(failure["failed"])
    return jax.tree.map(lambda *values: np.stack(values), *(row or failure for row in rows))


@lru_cache
def _data_bytes(generate: Callable, setting: tuple) -> int:
    shapes = jax.eval_shape(
        lambda seed: _generated(seed, jnp.uint32(0), generate=generate, setting=setting),
        np.zeros(2, np.uint32),
    )
    return options.BYTES_PER_NUMBER * sum(leaf.size for leaf in jax.tree.leaves(shapes))


def _run_chunk(
    cell: Cell, indexes: np.ndarray, *, seed: np.ndarray, generate: Callable, confidence: float
) -> Columns:
    setting = tuple(cell.setting.items())
    item_bytes = _WORKING_COPIES * _data_bytes(generate, setting)
    static = {"estimator": cell.estimator, "confidence": confidence, "generate": generate, "setting": setting}
    if isinstance(cell.estimator, OnHost):
        columns = _fitted_on_host(seed, indexes, **static)
    else:
        columns = batch.map_batch(
            _fitted, seed, indexes, item_bytes=item_bytes, most=_LARGEST_BLOCK, lean=True, **static
        )
    if "refusal" not in columns:
        columns = {name: values.astype(float) for name, values in columns.items()}
    return {"replication": indexes} | columns


def _check_estimators(estimators: Any) -> None:
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(callable(estimator) or isinstance(estimator, OnHost) for estimator in estimators.values())
    ):
        raise InputError(
            'estimators must map names to functions of (key, data), as in {"qr": lambda key, data: ...}.'
        )


def _fresh(function: Any) -> Any:
    """Programs are cached by function. A wrapper keeps one from outliving the globals it was traced with."""
    return function if isinstance(function, OnHost) else partial(function)


def _cells(settings: list[dict[str, Any]], estimators: Mapping[str, Any], store: Store) -> list[Cell]:
    wrapped = {name: _fresh(estimator) for name, estimator in estimators.items()}
    cells = []
    for i, setting in enumerate(settings):
        for j, (name, estimator) in enumerate(wrapped.items()):
            label = f"{i}-{j}"
            chunks = store.read(label)
            # If every data set was refused, the cause may have lain outside the study, and been mended.
            is_spoilt = all("refusal" in chunk for chunk in chunks)
            cells.append(Cell(label, setting, name, estimator, [] if is_spoilt else chunks))
    return cells


def _frame(cell: Cell, count: int) -> pd.DataFrame:
    import pandas as pd

    columns = cell.joined(count)
    replication, term = np.indices(columns["estimate"].shape).reshape(2, -1)
    labels: dict[str, Any] = {name: [value] * len(term) for name, value in cell.setting.items()}
    labels |= {"estimator": cell.name, "term": term, "replication": replication}
    frame = pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})
    return frame.astype({"failed": bool})


@documented
def replicate(
    generate: Generate,
    estimators: Estimators,
    grid: Grid | None = None,
    *,
    replications: int,
    seed: Seed = 0,
    level: float = 0.95,
    folder: FilePath | None = None,
    chunk: int = 64,
    dtype: FloatType = "float64",
) -> pd.DataFrame:
    """Run a simulation study, and return every replication's estimates.

    It draws many data sets in each setting, and gives each to every estimator. Replications are vmapped, and
    spread over all local devices. After ``jax.distributed.initialize``, call this on every process: they
    share the chunks, and each returns the whole frame.

    Parameters
    ----------
    {study}

    Returns
    -------
    pandas.DataFrame
        A row for each setting, estimator, replication and term, a term being one element of the estimate.
        The columns are the settings, ``estimator``, ``term``, ``replication``, ``estimate``, ``truth``, the
        interval's ``lower`` and ``upper``, and ``failed``. `summarise` reduces it to a table.

    Examples
    --------
    {sample_mean}
    >>> estimators = {"mean": lambda key, data: data["y"].mean()}
    >>> rows = eq.study.replicate(generate, estimators, {"n": [25]}, replications=3)
    >>> print(rows[["n", "estimator", "replication", "truth", "failed"]])
        n estimator  replication  truth  failed
    0  25      mean            0    0.0   False
    1  25      mean            1    0.0   False
    2  25      mean            2    0.0   False
    """
    import pandas as pd

    settings = settings_of(grid or [{}])
    count = options.whole(replications, "replications", 1)
    chunk = options.whole(chunk, "chunk", 1)
    _check_estimators(estimators)
    words = options.generator(seed).integers(2**32, size=2, dtype=np.uint32)
    confidence = options.probability(level, "level")
    dtype = options.floating_type(dtype)
    config = {
        "generate": generate,
        "estimators": dict(estimators),
        "grid": settings,
        "seed": words,
        "level": confidence,
        "dtype": dtype,
    }
    store = Store(folder, config)
    run_chunk = partial(_run_chunk, seed=words, generate=_fresh(generate), confidence=confidence)
    cells = _cells(settings, estimators, store)
    with batch.precision(dtype):
        run_missing(cells, count, chunk, run_chunk, store)
    return pd.concat([_frame(cell, count) for cell in cells], ignore_index=True)
