"""Checks on the arguments that are not data."""

import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input.frames import as_array

MOST_LEVELS = 10_000
DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Levels that agree to this many digits, such as 0.3 and 3 * 0.1, are the same.
LEVEL_DIGITS = 12
MISSING_RULES = "raise", "drop"
# The share of the machine's memory that one result may take. Diagnostics need room beside it.
_MEMORY_SHARE = 0.25
# For a system that does not report its memory.
_ASSUMED_MEMORY = 16 * 2**30
BYTES_PER_NUMBER = 8


def choice(value: Any, argument: str, allowed: Sequence[Any]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise InputError(f"{argument} must be one of {listed(allowed, 20)}, not {value!r}.")
    return value


def flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def whole(value: Any, argument: str, least: int, most: int | None = None, why: str = "") -> int:
    value = value.item() if getattr(value, "shape", None) == () else value
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{argument} must be an integer {span}{why}, not {value!r}.")
    return int(value)


def positive(value: Any, argument: str) -> np.ndarray:
    values = as_array(value, argument)
    is_valid = np.isfinite(values) & (values > 0)
    if not is_valid.all():
        raise InputError(f"{argument} must be positive and finite, but holds {listed(values[~is_valid])}.")
    return values


def probability(value: Any, argument: str, example: str = "0.95") -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(
            f"{argument} must be a number strictly between 0 and 1, such as {example}, not {value!r}."
        )
    return float(value)


def levels(tau: Any) -> tuple[np.ndarray, bool]:
    """Return the levels as a vector, and whether the caller gave a single number."""
    values = as_array(tau, "tau")
    if values.ndim > 1 or not 0 < values.size <= MOST_LEVELS:
        raise InputError(
            f"tau must be a number or a flat sequence of 1 to {MOST_LEVELS:,} levels, "
            f"but has shape {values.shape}."
        )
    outside = values[~((values > 0) & (values < 1))]
    if len(outside):
        hint = " Write a percentage as a fraction: 0.9 for 90%." if (outside > 1).any() else ""
        raise InputError(f"tau must lie strictly between 0 and 1, but holds {listed(outside)}.{hint}")
    return np.array(values, ndmin=1), values.ndim == 0


def several_levels(tau: Any, model: str) -> np.ndarray:
    found, _ = levels(tau)
    if len(found) < 2:
        raise InputError(
            f"{model} ties levels together, so tau must hold at least two. For a single level, use qr."
        )
    distinct, counts = np.unique(found.round(LEVEL_DIGITS), return_counts=True)
    if (counts > 1).any():
        raise InputError(f"tau has repeated levels: {listed(distinct[counts > 1])}. Give each level once.")
    return found


def generator(seed: Any) -> np.random.Generator:
    """Return the source of all of a fit's randomness. An integer and the JAX key made from it agree."""
    is_key = isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    if is_key and seed.ndim == 0:
        return np.random.default_rng(np.asarray(jax.random.key_data(seed)))
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return np.random.default_rng(np.asarray(seed))
    return np.random.default_rng(divmod(whole(seed, "seed", 0, why=", or a JAX key"), 2**32))


def floating_type(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except (TypeError, SyntaxError, ValueError):
        name = dtype
    return choice(name, "dtype", ("float64", "float32"))


def censor_limits(censor: Any, argument: str = "censor") -> dict[str, Any]:
    if censor is None:
        return {}
    if not isinstance(censor, tuple | list) or len(censor) != 2:
        raise InputError(
            f"{argument} must be a pair (lower, upper), such as (0, None) for a response censored below at 0."
            + " A column that says which rows are not censored goes in event=." * (argument == "censor")
        )
    lower, upper = censor
    return {"censor[0]": lower, "censor[1]": upper}


def column_index(column: Any, names: Sequence[str], argument: str) -> int:
    if not isinstance(column, str):
        return whole(column, f"An index in {argument}", -len(names), len(names) - 1) % len(names)
    if column not in names:
        raise InputError(f"{argument} names {column!r}, which is not one of {listed(names, 20)}.")
    return names.index(column)


def _term_indexes(column: Any, names: tuple[str, ...]) -> list[int]:
    """Return the index of a kept column, or those of all the columns that code a categorical term."""
    if isinstance(column, str) and column not in names:
        prefixes = f"{column}[", f"C({column})["
        if indexes := [j for j, name in enumerate(names) if name.startswith(prefixes)]:
            return indexes
    return [column_index(column, names, "keep")]


def kept_columns(keep: Any, names: tuple[str, ...], categorical: tuple[int, ...]) -> tuple[int, ...]:
    """Return the columns left outside an envelope: ``keep`` and, unless it is None, categorical ones."""
    kept: set[int] = set()
    if keep is not None:
        kept.update(categorical)
        for column in [keep] if isinstance(keep, str | numbers.Integral) else keep:
            kept.update(_term_indexes(column, names))
    if len(kept) == len(names):
        raise InputError(
            "No predictor is left for the envelope or the penalty: "
            "all are categorical, named in keep, or absent. "
            "Keep fewer (keep=None keeps none), or fit qr or bayes_qr."
        )
    return tuple(sorted(kept))


def dimensions(
    dim: Any, count: int, enveloped: int, limit: str = "the number of enveloped predictors"
) -> np.ndarray | None:
    """Return one envelope dimension for each level, or None for "auto"."""
    if isinstance(dim, str) and dim == "auto":
        return None
    why = f' ({limit}), or "auto"'
    if np.ndim(dim) == 0:
        return np.full(count, whole(dim, "dim", 0, enveloped, why))
    if len(dim) != count:
        raise InputError(
            f"dim has {len(dim)} entries but tau has {count}. Give one dim, or one for each level."
        )
    return np.array([whole(value, "dim", 0, enveloped, why) for value in dim])


def _memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    import resource

    container = Path("/sys/fs/cgroup/memory.max")
    of_container = container.read_text().strip() if os.access(container, os.R_OK) else ""
    of_process = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    limits = [int(of_container) if of_container.isdigit() else total, *of_process]
    return min(total, *(limit for limit in limits if limit > 0))


def fits_in_memory(numbers_held: float, what: str, remedy: str) -> None:
    needed = BYTES_PER_NUMBER * numbers_held
    allowed = _MEMORY_SHARE * _memory()
    if needed > allowed:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {allowed / 1e9:.1f} GB. {remedy}"
        )


def bandwidth(value: Any) -> float | None:
    if value is not None and np.ndim(value):
        raise InputError(f"bandwidth must be one number in the units of y, or None, not {value!r}.")
    return None if value is None else float(positive(value, "bandwidth"))


def optimizer(value: Any) -> None:
    if value is not None and not (hasattr(value, "init") and hasattr(value, "update")):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {value!r}.")
