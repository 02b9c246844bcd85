"""A detector's differentiable arrays by name, for derivatives that are kept as plain numbers."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError

Arrays = dict[str, Any]
"""A detector's differentiable arrays, by their paths."""


def arrays_of(detector: Detector) -> Arrays:
    """Those of the medium, the wall and the sensors, and the sensors' positions."""
    leaves = jax.tree.leaves_with_path(_physics(detector))
    values = {
        _name(path): leaf
        for path, leaf in leaves
        if eqx.is_inexact_array(leaf) or isinstance(leaf, float)
    }
    return values | {"position_m": detector.geometry.centre.rows()}


def changes(start: Arrays, detector: Detector) -> Arrays:
    """How far the values of a detector are from those of another of the same make."""
    values = arrays_of(detector)
    for name in sorted(start.keys() | values.keys()):
        shapes = [np.shape(each[name]) if name in each else None for each in (start, values)]
        if shapes[0] != shapes[1] and not (shapes[0] and shapes[1] == ()):
            fitted, found = ("absent" if one is None else f"of shape {one}" for one in shapes)
            raise InputError(
                f"{name} is {found}, but {fitted} in the detector of the fit; "
                "give a detector that differs from that one in its values alone"
            )
    return {name: values[name] - start[name] for name in start}


def _physics(detector: Detector) -> dict[str, Any]:
    return {"medium": detector.medium, "wall": detector.wall, "sensors": detector.sensors}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def with_arrays(start: Detector, values: Arrays) -> Detector:
    """The inverse of `arrays_of`."""

    def value(path: Any, leaf: Any) -> Any:
        return values.get(_name(path), leaf)

    geometry = start.geometry.moved(values["position_m"] - start.geometry.centre.rows())
    return replace(start, geometry=geometry, **jax.tree.map_with_path(value, _physics(start)))
