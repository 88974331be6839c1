"""The decorator that makes an estimator a public function of the core."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eqrjax.core._entry.arguments import check_one_level, failed_unless, shaped, weighed
from eqrjax.core._entry.blocked_vmap import LIGHT_ROWS, in_blocks, of_arrays
from eqrjax.core._entry.meshes import on_any_mesh
from eqrjax.core._numerics.precision import exact_products

_Question = bool | Callable[[dict[str, Any]], bool]

_WEIGHT_TYPE = inspect.Parameter(
    "weight_type", inspect.Parameter.KEYWORD_ONLY, default="frequency", annotation="str"
)
# What ``jax.jit`` offers beside a call, with the same arguments.
_STAGES = "lower", "trace", "eval_shape"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Name:
    """A string where a number may also stand, as in ``alpha="auto"``."""

    text: str


def _for_jit(value: Any, is_static: bool) -> Any:
    if is_static:
        if isinstance(value, list | range):
            return tuple(each if isinstance(each, tuple) else np.asarray(each).tolist() for each in value)
        return tuple(np.asarray(value).tolist()) if getattr(value, "ndim", 0) > 0 else value
    if isinstance(value, str):
        return _Name(value)
    # JAX would take each number of a list as an argument of its own.
    is_data = hasattr(value, "to_numpy") or (
        isinstance(value, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(value))
    )
    return np.asarray(value) if is_data and np.asarray(value).dtype != object else value


def _jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    """Do as ``jax.jit``, but take lists and frames too."""
    compiled = jax.jit(function, static_argnames=static)
    names = list(inspect.signature(function).parameters)

    def call(target: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        padded = zip(arguments, names + [""] * len(arguments), strict=False)
        return target(
            *(_for_jit(value, name in static) for value, name in padded),
            **{name: _for_jit(value, name in static) for name, value in options.items()},
        )

    @functools.wraps(function)
    def entry(*arguments: Any, **options: Any) -> Any:
        return call(compiled, *arguments, **options)

    vars(entry).update({name: functools.partial(call, getattr(compiled, name)) for name in _STAGES})
    vars(entry)["clear_cache"] = compiled.clear_cache  # type: ignore[attr-defined]
    return entry


def _with_weight_type(signature: inspect.Signature) -> inspect.Signature:
    if "weight_type" in signature.parameters:
        return signature
    return signature.replace(parameters=[*signature.parameters.values(), _WEIGHT_TYPE])


def public(
    *static: str,
    rows: int = LIGHT_ROWS,
    own_blocks: _Question = False,
    needs_counts: _Question = True,
    one_level: bool = True,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate an estimator, which then gets checked arrays and weights that count rows.

    The result is compiled, runs on any mesh, and takes ``weight_type`` whether or not the estimator does.

    ``static`` names the static arguments. ``rows`` and ``own_blocks`` are those of `in_blocks`. An estimator
    ``needs_counts`` if it depends on the scale of the weights. Either question may be a function of the
    arguments.
    """

    def decorate(estimator: Callable[..., Any]) -> Callable[..., Any]:
        own = inspect.signature(estimator)
        signature = _with_weight_type(own)

        def checked(**given: Any) -> Any:
            counts = needs_counts(given) if callable(needs_counts) else needs_counts
            given, is_valid = weighed(given, given.get("weight_type", "frequency"), counts)
            found = estimator(**{name: value for name, value in given.items() if name in own.parameters})
            return failed_unless(is_valid, found)

        @exact_products
        @functools.wraps(estimator)
        def traced(*arguments: Any, **options: Any) -> Any:
            try:
                given = signature.bind(*arguments, **options).arguments
            except TypeError as error:
                raise TypeError(f"{estimator.__name__}() {error}") from None
            given = {name: v.text if isinstance(v, _Name) else v for name, v in given.items()}
            if one_level and "tau" in given:
                check_one_level(given["tau"])

            def on_plain_mesh(**given: Any) -> Any:
                given = shaped(given)
                is_own = own_blocks(given) if callable(own_blocks) else own_blocks
                return in_blocks(rows, is_own)(exact_products(checked))(**given)

            return of_arrays(on_any_mesh, on_plain_mesh, **given)

        vars(traced)["__signature__"] = signature
        return _jitted(traced, (*static, "weight_type"))

    return decorate
