"""The codes by which a caller of the core gives each row's fixed effects."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqrjax.core._panel.effects import MOST_OTHER_LEVELS, Effects


def _sets(effects: Any) -> tuple[Any, ...]:
    """Return the codes of each set. Those on the host stay there, so that their levels can be counted."""
    if not (isinstance(effects, tuple | list) and len(effects) and np.ndim(effects[0])):
        effects = effects if isinstance(effects, jax.Array) else np.asarray(effects)
        effects = [effects[:, j] for j in range(effects.shape[1])] if effects.ndim == 2 else [effects]
    found = tuple(codes if isinstance(codes, jax.Array) else np.asarray(codes) for codes in effects)
    if not found or any(codes.dtype.kind not in "iub" for codes in found):
        raise ValueError("effects must hold integer codes from 0. pandas.factorize makes them.")
    return found


def _counts(codes: tuple[Any, ...], given: Any) -> tuple[int, ...]:
    if given is not None:
        counts = (given,) if isinstance(given, Integral) else tuple(given)
        if len(counts) != len(codes) or not all(isinstance(c, Integral) and int(c) > 0 for c in counts):
            raise ValueError(
                f"effect_counts must be a positive whole number for each of the {len(codes)} sets."
            )
        return tuple(map(int, counts))
    is_traced = [isinstance(each, jax.core.Tracer) for each in codes]
    if any(is_traced) and len(codes) > 1:
        raise ValueError("With several sets of traced codes, give their numbers of levels as effect_counts.")
    if is_traced[0]:
        return (codes[0].size,)
    counts = tuple(int(np.asarray(each).max(initial=0)) + 1 for each in codes)
    if max(counts) > 2 * codes[0].size:
        raise ValueError(
            f"effects must hold codes from 0, but has {max(counts) - 1:,} in {codes[0].size:,} rows. "
            "pandas.factorize makes them. If so many levels are meant, give effect_counts."
        )
    return counts


def counted_sets(effects: Any, effect_counts: Any) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    """Return each set's codes and its number of levels. Call it before ``jit`` hides the codes' values."""
    codes = _sets(effects)
    counts = _counts(codes, effect_counts)
    if sum(counts) - max(counts) > MOST_OTHER_LEVELS:
        raise ValueError(
            f"The sets of effects have {counts} levels. All but the largest may have {MOST_OTHER_LEVELS:,} "
            "in all."
        )
    return codes, counts


def effects_of(codes: tuple[Array, ...], counts: tuple[int, ...], n: int) -> tuple[Effects, Array]:
    """Return the effects, and which rows have all their codes in range."""
    for each in codes:
        if each.shape != (n,):
            raise ValueError(f"effects must have a value for each of the {n} rows, not {each.shape}.")
    given = jnp.stack([each.astype(int) for each in codes])
    effects = Effects(jnp.clip(given, 0, np.array(counts)[:, None] - 1).astype(jnp.int32), counts)
    return effects, (given == effects.codes.astype(int)).all(axis=0)
