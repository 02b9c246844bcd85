"""JAX's stricter modes are for checking one's own code, so ours runs as if they were off."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_USUAL = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_nans": False,
    "debug_infs": False,
    "check_tracer_leaks": False,
    "transfer_guard": "allow",
}
_OTHERS = ("enable_x64", "disable_jit", "default_prng_impl", "threefry_partitionable")
"""These change results. In Python they are the caller's to choose."""


@contextmanager
def usual_modes() -> Iterator[None]:
    """Turn the stricter modes off for this thread, in a `with` block or as a decorator."""
    import jax

    with ExitStack() as stack:
        for name, value in _USUAL.items():
            if getattr(jax.config, f"jax_{name}") not in (value, None):
                stack.enter_context(getattr(jax, name)(value))
        yield


def ignore_the_shell() -> None:
    """Give a command the same result in any shell. Call this before JAX is imported."""
    prefixes = tuple(f"JAX_{name.upper()}" for name in (*_USUAL, *_OTHERS))
    for variable in list(os.environ):
        if variable.startswith(prefixes):
            del os.environ[variable]
