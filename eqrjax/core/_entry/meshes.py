"""Running code that knows nothing of meshes on arrays whose types say how they are sharded."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

# Inside ``shard_map``, an array's type says along which axes of the mesh it varies, and the state of a loop
# may not start as a constant and then vary. No estimator talks to other devices there, so its inputs can
# pass for constants, if its outputs then vary as they did. This primitive changes the type and nothing else.
# JAX's own ``pcast`` will not do, since its transpose adds up the gradients of all the devices.
_retype = Primitive("eqrjax_retype")


def _varying(kind: Any) -> frozenset:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


@_retype.def_abstract_eval
def _retyped(kind: Any, *, axes: frozenset) -> Any:
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


_retype.def_impl(lambda value, axes: value)
mlir.register_lowering(_retype, lambda _, value, axes: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda cotangent, value, axes: [_retype.bind(cotangent, axes=_varying(value.aval))])


def _as_if_constant(function: Callable[..., Any], axes: frozenset, *arrays: jax.Array) -> Any:
    def constant(array: jax.Array) -> jax.Array:
        # An input that the devices share does get the sum of their gradients.
        shared = tuple(axes - _varying(jax.typeof(array)))
        return _retype.bind(jax.lax.pcast(array, shared, to="varying"), axes=frozenset())

    return jax.tree.map(lambda output: _retype.bind(output, axes=axes), function(*map(constant, arrays)))


def on_any_mesh(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    """Call a function inside ``shard_map`` or on a mesh with explicit axes, as on a plain one.

    On explicit axes the compiler shards the work as it sees fit, and every device gets the whole answer.
    """
    kinds = [jax.typeof(array) for array in arrays]
    if axes := frozenset().union(*map(_varying, kinds)):
        function = functools.partial(_as_if_constant, function, axes)
    for mesh in jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds):
        if mesh.explicit_axes:
            whole = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*arrays)
    return function(*arrays)
