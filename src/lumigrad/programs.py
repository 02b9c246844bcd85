"""`jax.jit` for the functions that every run needs, whose traces are then kept in the cache.

JAX caches what it has compiled, but has to trace a function again to find it there, and that is
most of a command's start-up.
"""

import functools
import io
import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from lumigrad import cache

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
"""Without this, XLA removes the barriers of `computed_once` before it decides what to fuse."""
_KNOWN_PACKAGES = {"lumigrad", "builtins", "copyreg", "equinox", "jax", "jaxlib", "numpy"}
"""Those whose code is fixed by the versions in a program's key."""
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

    It may depend on nothing but those arguments and the package's source. Under `jit`, `grad` or
    `vmap` it is an ordinary jitted function.
    """
    plain = jax.jit(function)

    @functools.wraps(function)
    def from_cache(*arguments: Any, **named: Any) -> Any:
        return _cached_call(function, arguments, named)

    @functools.cache
    def outermost() -> Any:
        options = _CPU_OPTIONS if jax.default_backend() == "cpu" else None
        return jax.jit(from_cache, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if get_opaque_trace_state() != _UNTRANSFORMED:
            return plain(*arguments, **named)
        return outermost()(*arguments, **named)

    return call


def computed_once(values: Result) -> Result:
    """The same arrays, which a `program` on a CPU stores rather than fuses into their readers.

    XLA repeats cheap arithmetic in every loop that needs it, and does not vectorise a loop that
    holds a lookup. So this belongs on what many results share, and on both sides of a lookup.
    """
    return jax.lax.optimization_barrier(values)


def _cached_call(function: Callable, arguments: tuple, named: dict) -> Any:
    """Call a function through its trace, which is made now unless the cache has it."""
    leaves, structure = jax.tree.flatten((arguments, named))
    description = _described(structure)
    if description is None or not cache.is_on() or jax.config.jax_disable_jit:
        return function(*arguments, **named)

    def trace() -> dict[str, np.ndarray]:
        result_structures = []

        def flat(*leaves: Any) -> list[Any]:
            arguments, named = structure.unflatten(leaves)
            results, result_structure = jax.tree.flatten(function(*arguments, **named))
            result_structures.append(result_structure)
            return results

        flat.__name__ = function.__name__
        exported = jax.export.export(jax.jit(flat))(*types)
        parts = {"trace": exported.serialize(), "structure": pickle.dumps(*result_structures)}
        return {name: np.frombuffer(part, np.uint8) for name, part in parts.items()}

    avals = [jax.typeof(leaf) for leaf in leaves]
    types = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in avals]
    settings = [getattr(jax.config, f"jax_{name}") for name in _SETTINGS]
    context = function.__module__, jax.__version__, jax.default_backend(), settings, avals
    stored = cache.remembered(function.__qualname__, [description, repr(context)], trace)
    results = jax.export.deserialize(bytearray(stored["trace"])).call(*leaves)
    # The cache is our own, and already holds machine code.
    return pickle.loads(stored["structure"].tobytes()).unflatten(results)


def _described(structure: Any) -> bytes | None:
    """All of a pytree but its leaves, or None if it has a class of the user's, which may change."""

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
