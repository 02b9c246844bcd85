"""Differentiable simulation, calibration and reconstruction for optical particle detectors.

The verbs are `predict`, `simulate`, `calibrate`, `reconstruct`, `evaluate` and `trace`. All that is
public is listed in `__init__.pyi` and imported when first used, so that importing this package
loads neither JAX nor NumPy. The subpackages are internal.
"""

import ast as _ast
from importlib import import_module as _import_module
from pathlib import Path as _Path

_HOMES = {
    alias.name: line.module
    for line in _ast.parse(_Path(__file__).with_name("__init__.pyi").read_bytes()).body
    for alias in line.names
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
