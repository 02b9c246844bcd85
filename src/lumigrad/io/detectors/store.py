"""A detector inside an HDF5 file, exactly, so that event files can carry the one they were made
with.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import h5py
import numpy as np

from lumigrad.detector.build import SHAPES, frame_of
from lumigrad.detector.model import Detector, Numbering
from lumigrad.errors import InputError
from lumigrad.geometry.layout import Geometry
from lumigrad.io import limits
from lumigrad.io.tables.table import damaged
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.response import Response
from lumigrad.sensors.types import SensorType

VERSION = 1

_SPECTRA = {
    "rayleigh_per_m",
    "mie_per_m",
    "absorption_per_m",
    "index",
    "group_index",
    "cherenkov_index",
}
_SPECTRA |= {"spectrum", "quantum_efficiency"}
_PER_SENSOR = ("geometry/radius_m", "sensors/efficiency", "sensors/time_offset_ns", "sensors/live")
_ADDED = {"sensors/time_walk_ns": 0.0, "medium/density_g_per_cm3": 1.0}
"""Fields that version 1 lacks, and the values at which they are left out."""


def write_detector(group: h5py.Group, detector: Detector) -> None:
    """Fill an empty group with one dataset for each field of the detector."""
    shape = detector.geometry.shape
    if SHAPES.get(shape.name) is not type(shape):
        raise InputError(
            f"a detector of the shape {type(shape).__name__} cannot be stored; use {', '.join(SHAPES)}"
        )
    group.attrs.update(version=VERSION, shape=shape.name)
    for name, values in _arrays(detector).items():
        packing = (
            {"compression": "gzip", "shuffle": True, "fletcher32": True}
            if values.size > 1000
            else {}
        )
        group.create_dataset(name, data=values, track_times=False, **packing)


def read_detector(group: h5py.Group) -> Detector:
    place = f"{group.file.filename}, {group.name}"
    with damaged(place, "HDF5"):
        if group.attrs["version"] != VERSION:
            raise InputError(
                f"{place}: the detector is in format {group.attrs['version']}, and this lumigrad reads format "
                f"{VERSION}; upgrade lumigrad"
            )
        arrays = _datasets(group)
        _check(arrays)
        shape = SHAPES[group.attrs["shape"]](**_under(arrays, "shape"))
        scintillator = _under(arrays, "medium/scintillator")
        sensor_type = SensorType(Surface(**_under(arrays, "sensors/surface")), floats(0))
        sensors: dict[str, Any] = _under(arrays, "sensors") | {
            "window_ns": tuple(arrays["sensors/window_ns"].tolist()),
            "per_incident_photon": bool(arrays["sensors/per_incident_photon"]),
        }
        if "angular_response" in sensors:
            sensors["angular_response"] = floats(sensors["angular_response"])
        return Detector(
            geometry=Geometry.build(shape, **_under(arrays, "geometry")),
            medium=Medium(
                **_under(arrays, "medium"),
                scintillator=Scintillator(**scintillator) if scintillator else None,
            ),
            wall=Surface(**_under(arrays, "wall")),
            sensors=Sensors(sensor_type, Response(floats(0)), **sensors),
            numbering=Numbering(**_under(arrays, "numbering")),
            frame=frame_of(**_under(arrays, "frame")),
        )


def fingerprint(detector: Detector) -> str:
    """Sixteen hex digits that change with any value of the detector, and not with how it was
    described or stored.
    """
    digest = hashlib.sha256(type(detector.geometry.shape).__name__.encode())
    for name, values in sorted(_arrays(detector).items()):
        if name.rpartition("/")[2] in _SPECTRA:
            values = np.broadcast_to(values, WAVELENGTHS_NM.shape)
        if values.dtype.kind == "f":
            values = (
                values.astype("<f8" if name.startswith("frame") else "<f4") + 0
            )  # which turns -0 into 0
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()[:16]


def _arrays(detector: Detector) -> dict[str, np.ndarray]:
    """Everything but the search grid, which is built again from the positions."""
    geometry = detector.geometry
    arrays = {
        "geometry/position_m": geometry.positions_m().astype(geometry.centre.x.dtype),
        "geometry/facing": np.stack(
            [geometry.facing.x, geometry.facing.y, geometry.facing.z], axis=1
        ),
        "geometry/radius_m": np.asarray(geometry.radius_m),
        "numbering/numbers": detector.numbering.numbers,
        "numbering/ignored": detector.numbering.ignored,
    }
    arrays |= _fields("shape", geometry.shape)
    for name in ("medium", "wall", "sensors", "frame"):
        arrays |= _fields(name, getattr(detector, name))
    return {
        name: values
        for name, values in arrays.items()
        if name not in _ADDED or values != _ADDED[name]
    }


def _fields(path: str, module: Any) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if isinstance(value, eqx.Module):
            shares_group = isinstance(value, SensorType | Response)
            arrays |= _fields(path if shares_group else f"{path}/{field.name}", value)
        elif value is not None:
            arrays[f"{path}/{field.name}"] = np.asarray(value)
    return arrays


def _under(arrays: Mapping[str, np.ndarray], path: str) -> dict[str, Any]:
    return {
        name.rpartition("/")[2]: values
        for name, values in arrays.items()
        if name.rpartition("/")[0] == path
    }


def _datasets(group: h5py.Group) -> dict[str, np.ndarray]:
    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or item.dtype.kind not in "biuf":
                raise ValueError(f"{name} does not hold plain numbers")
            limits.SENSORS.check(item.size // 3, f"{group.file.filename}, {item.name}")
            arrays[name] = np.asarray(item[()])

    group.visititems(collect)
    return arrays


def _check(arrays: Mapping[str, np.ndarray]) -> None:
    """Kernels do not check their indices, so every array has to have its right size."""
    count = len(arrays["numbering/numbers"])
    expected = dict.fromkeys(_PER_SENSOR, (count,)) | {"frame/centre_m": (3,), "frame/axes": (3, 3)}
    expected |= {"geometry/position_m": (count, 3), "geometry/facing": (count, 3)}
    for name, values in arrays.items():
        allowed = (
            [(), WAVELENGTHS_NM.shape]
            if name.rpartition("/")[2] in _SPECTRA
            else [expected.get(name, values.shape)]
        )
        if values.shape not in allowed:
            raise ValueError(f"{name} has the shape {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite")
        if (name.startswith("shape") or name == "geometry/radius_m") and not (values > 0).all():
            raise ValueError(f"{name} is not positive")
