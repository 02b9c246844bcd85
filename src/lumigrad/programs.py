"""`jax.jit` for the functions that every run needs, whose traces are then kept in the cache.

JAX caches what it has compiled, but has to trace a function again to find it there, and that is
most of a command's start-up.
"""

import ast
import functools
import io
import pickle
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from lumigrad import cache

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FEWER_PASSES = {"xla_backend_optimization_level": 1}
"""This saves a third of the time to compile, and our loops run as fast."""
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_KNOWN_PACKAGES = {"lumigrad", "builtins", "copyreg", "equinox", "jax", "jaxlib", "numpy"}
"""A class from anywhere else is the user's, who may edit it between runs."""
_SETTINGS = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
)

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `jax.jit`, for a function whose arguments are pytrees of arrays and numbers.

    It may depend on nothing but those arguments and the package's source, and its result may hold
    no Equinox module. Under `jit`, `grad` or `vmap` it is an ordinary jitted function.
    """
    return _kept(function, _FEWER_PASSES)


def minor_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A `program` that does little work. It compiles sooner, and runs a little slower."""
    return _kept(function, _FEWER_PASSES | _OLDER_GENERATOR)


def _kept(function: Callable, options: dict[str, Any]) -> Callable:
    plain = jax.jit(function)

    @functools.wraps(function)
    def from_cache(*arguments: Any, **named: Any) -> Any:
        return _cached_call(function, arguments, named)

    # Options are asked for late, because trying them starts JAX's back end.
    outermost = functools.cache(lambda: jax.jit(from_cache, compiler_options=_known(options)))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        is_transformed = get_opaque_trace_state() != _UNTRANSFORMED
        return (plain if is_transformed else outermost())(*arguments, **named)

    return call


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those compiler options that this version of XLA has."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _cached_call(function: Callable, arguments: tuple, named: dict) -> Any:
    """Call a function through its trace, which is made now unless the cache has it."""
    leaves, structure = jax.tree.flatten((arguments, named))
    description = _described(structure)
    if description is None or not cache.is_on() or _setting("disable_jit"):
        return function(*arguments, **named)

    def trace() -> dict[str, np.ndarray]:
        result_structures = []

        def flat(*leaves: Any) -> list[Any]:
            arguments, named = jax.tree.unflatten(structure, leaves)
            results, result_structure = jax.tree.flatten(function(*arguments, **named))
            result_structures.append(result_structure)
            return results

        flat.__name__ = function.__name__
        exported = jax.export.export(jax.jit(flat))(*types)
        return {
            "trace": np.frombuffer(exported.serialize(), np.uint8),
            "outline": np.array(repr(_outline(*result_structures))),
        }

    avals = [jax.typeof(leaf) for leaf in leaves]
    types = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in avals]
    settings = list(map(_setting, _SETTINGS))
    context = function.__module__, jax.__version__, jax.default_backend(), settings, avals
    stored = cache.remembered(function.__qualname__, [description, repr(context)], trace)
    results = jax.export.deserialize(bytearray(stored["trace"])).call(*leaves)
    return _structure(ast.literal_eval(str(stored["outline"]))).unflatten(results)


def _setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


def _outline(structure: Any) -> Any:
    """The structure of a pytree in Python's literals: a class's name, its keys and its children."""
    if (node := structure.node_data()) is None:
        return None
    kind, keys = node
    name = "types:NoneType" if kind is type(None) else f"{kind.__module__}:{kind.__qualname__}"
    return name, keys, list(map(_outline, structure.children()))


def _structure(outline: Any) -> Any:
    if outline is None:
        return jax.tree.structure(0)
    name, keys, children = outline
    return jax.tree_util.PyTreeDef.from_node_data_and_children(
        jax.tree_util.default_registry, (resolve_name(name), keys), map(_structure, children)
    )


def _described(structure: Any) -> bytes | None:
    """All of a pytree but its leaves, or None if it has a class of the user's."""

    class Describer(pickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            package = getattr(thing, "__module__", None) or type(thing).__module__
            if package.partition(".")[0] not in _KNOWN_PACKAGES:
                raise pickle.PicklingError
            return NotImplemented

    describer = Describer(description := io.BytesIO())
    describer.fast = True  # Equal things then get equal bytes, whether or not they are one object.
    try:
        describer.dump(structure)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return description.getvalue()
