"""A ``while`` loop whose ``vmap`` works only on the members that have not finished.

JAX's own steps the whole batch for as long as any member needs it, so all pay for one hard problem.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from eqrjax.core._numerics.precision import exact_products

_State = TypeVar("_State")

# Saying that indexes are valid spares XLA a kernel to check them.
_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LONGEST_PACKED = 4096


def is_one_cpu() -> bool:
    """Whether small blocks pay. An accelerator wants a whole batch, and blocks would gather a sharded one."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _packed(state: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """Return a state as a vector of floats, one of integers and any long arrays; and the way back.

    XLA compiles a gather and a scatter for each array that is kept for a batch. A long one may be sharded,
    and joining it to others would gather it.
    """
    leaves, tree = jax.tree.flatten(state)
    homes = [
        2 + i if leaf.size > _LONGEST_PACKED else int(not jnp.issubdtype(leaf.dtype, jnp.floating))
        for i, leaf in enumerate(leaves)
    ]
    groups = {home: [v for v, own in zip(leaves, homes, strict=True) if own == home] for home in homes}
    vectors, unravels = zip(*map(ravel_pytree, groups.values()), strict=True)

    def unpack(vectors: list[Array]) -> Any:
        parts = {home: iter(unravel(v)) for home, unravel, v in zip(groups, unravels, vectors, strict=True)}
        return jax.tree.unflatten(tree, [next(parts[home]) for home in homes])

    return list(vectors), unpack


def _while_loop(unfinished: Callable, advance: Callable, first: Any) -> Any:
    """XLA moves work that does not depend on the state out of a loop, even out of one that never starts."""
    return lax.cond(unfinished(first), partial(lax.while_loop, unfinished, advance), lambda same: same, first)


def _axes(is_batched: Any) -> Any:
    return jax.tree.map(lambda batched: 0 if batched else None, is_batched)


def _in_blocks(
    steps_left: Callable, step: Callable, most: int, is_batched: Any, states: Any, data: Any
) -> Any:
    """Step the members with the most steps left, in blocks of at most ``most``, until none has any."""
    count = len(states[0])
    size = math.ceil(count / math.ceil(count / most))
    step_block = step if size == 1 else jax.vmap(step, (0, _axes(is_batched)))

    def next_block(states: Any) -> tuple[Array, Array]:
        left, members = lax.top_k(jax.vmap(steps_left)(states).astype(jnp.float32), size)
        # The first member fills any gap.
        return members[0] if size == 1 else jnp.where(left > 0, members, members[0]), left[0] > 0

    def advance(carried: tuple) -> tuple:
        states, members, _ = carried

        def of_members(values: Array) -> Array:
            return values.at[members].get(**_VALID)

        own_data = jax.tree.map(lambda batched, v: of_members(v) if batched else v, is_batched, data)
        stepped = step_block(jax.tree.map(of_members, states), own_data)
        states = jax.tree.map(lambda values, new: values.at[members].set(new, **_VALID), states, stepped)
        return states, *next_block(states)

    return _while_loop(lambda carried: carried[2], advance, (states, *next_block(states)))[0]


def repeat(
    step: Callable[[_State, Any], _State],
    steps_left: Callable[[_State], Array],
    first: _State,
    data: Any,
    block: int | None,
) -> _State:
    """Apply ``step(state, data)`` for as long as ``steps_left(state)`` is positive. It has no derivative.

    Under ``vmap`` it takes at most ``block`` members at a time or, if that is None, all of them as JAX does.
    The two functions must not close over arrays: pass those in ``data``.
    """
    if block is None:
        return _while_loop(lambda state: steps_left(state) > 0, lambda state: step(state, data), first)
    vectors, unpack = _packed(first)

    @jax.jit
    def packed_step(state: Any, data: Any) -> Any:
        return _packed(step(unpack(state), data))[0]

    def packed_left(state: Any) -> Array:
        return steps_left(unpack(state))

    def alone(state: Any, data: Any) -> Any:
        return repeat(packed_step, packed_left, state, data, block=None)

    loop = custom_vmap(alone)

    @loop.def_vmap
    @exact_products
    def rule(count: Any, is_batched: list[Any], state: Any, data: Any) -> tuple[Any, Any]:
        pairs = zip(state, is_batched[0], strict=True)
        states = [v if batched else jnp.broadcast_to(v, (count, *v.shape)) for v, batched in pairs]
        # An exported batch may have no fixed size.
        if not isinstance(count, int) or count == 0:
            return jax.vmap(alone, (0, _axes(is_batched[1])))(states, data), [True] * len(state)
        run = partial(_in_blocks, packed_left, packed_step, block, is_batched[1])
        # A further vmap, as over data sets, takes these batches in turn.
        return (sequential_vmap(run) if is_one_cpu() else run)(states, data), [True] * len(state)

    return unpack(loop(vectors, data))


def by_size_of_batch(few: Callable, many: Callable, least: float) -> Callable:
    """Return a function that is ``few``, or ``many`` once its ``vmap``s make ``least`` members in all."""
    if least <= 1:
        return many
    function = custom_vmap(few)

    @function.def_vmap
    @exact_products
    def rule(count: Any, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(_axes(is_batched))
        left = least / max(count, 1) if isinstance(count, int) else 0
        found = by_size_of_batch(jax.vmap(few, axes), jax.vmap(many, axes), left)(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return function
