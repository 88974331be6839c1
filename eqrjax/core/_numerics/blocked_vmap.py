"""Making a caller's large ``vmap`` run a block at a time on a CPU.

One batch of thousands of fits falls out of the cache, and iterates for as long as its slowest member.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

_Fit = TypeVar("_Fit", bound=Callable[..., Any])

# The rows in a block: for one linear fit, and for a fit that works on several levels or starts at once.
LIGHT_ROWS, HEAVY_ROWS = 40_000, 2_000
# Fits that share their predictors share work too, which a smaller block would repeat too often.
_SMALLEST_BLOCK = 8


def _blocked(function: Callable[..., Any], room: float) -> Callable[..., Any]:
    """Return a function of arrays whose ``vmap`` takes about ``room`` items at a time."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if b else None for b in is_batched])
        size = max(int(room), _SMALLEST_BLOCK)
        # A loop over blocks would gather a batch that is sharded. An exported one may have no fixed size.
        if not isinstance(count, int) or jax.device_count() > 1:
            found = together(*arrays)
        elif count <= 2 * size:
            found = _blocked(jax.jit(together), room / max(count, 1))(*arrays)
        else:
            blocks = -(-count // size)
            rows = jnp.minimum(jnp.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)

            def in_turn(*arrays: jax.Array) -> Any:
                def one(rows: jax.Array) -> Any:
                    return together(*(a[rows] if b else a for a, b in zip(arrays, is_batched, strict=True)))

                return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:count], lax.map(one, rows))

            found = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def _differentiable(function: Callable[..., Any], room: float) -> Callable[..., Any]:
    """A custom ``vmap`` has no reverse mode, so derivatives go through the function as it is."""
    wrapped = jax.custom_jvp(_blocked(function, room))

    def jvp(primals: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        return jax.jvp(
            lambda moved: function(*(moved.get(i, value) for i, value in enumerate(primals))),
            ({i: primals[i] for i in moving},),
            (moving,),
        )

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def in_blocks(rows: int) -> Callable[[_Fit], _Fit]:
    """Decorate a fit of (X, y, ...), under its ``jit``, so that a block holds about this many rows."""

    def decorate(fit: _Fit) -> _Fit:
        @functools.wraps(fit)
        def blocked(*arguments: Any, **options: Any) -> Any:
            leaves, tree = jax.tree.flatten((arguments, options))
            dynamic = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

            @jax.jit
            def of_arrays(*arrays: jax.Array) -> Any:
                given = dict(enumerate(leaves)) | dict(zip(dynamic, arrays, strict=True))
                arguments, options = jax.tree.unflatten(tree, given.values())
                return fit(*arguments, **options)

            n = jnp.shape(arguments[0] if arguments else options["X"])[:1]
            if not dynamic or not n or not isinstance(n[0], int):
                return fit(*arguments, **options)
            return _differentiable(of_arrays, rows / max(n[0], 1))(*(leaves[i] for i in dynamic))

        return cast(_Fit, blocked)

    return decorate
