"""A detector inside an HDF5 file, so that an event file can carry the one that it was made with.

The group has one dataset for each field, named by its path, as in `medium/index`. The sensors' type
and response have no groups of their own: their fields stand directly under `sensors`.
"""

import dataclasses
import hashlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import h5py
import jax
import numpy as np

from lumigrad.detector.model import Detector, Numbering
from lumigrad.detector.subclasses import require_built_in, user_classes
from lumigrad.detector.tube_settings import OTHER_TYPES, PER_SENSOR
from lumigrad.detector.volumes import Inner, Shell
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.outlines import Outlines
from lumigrad.geometry.shapes import SHAPES
from lumigrad.io import limits
from lumigrad.io.detectors import versions
from lumigrad.io.hdf5 import COMPRESSION, open_hdf5
from lumigrad.io.tables.damage import damaged
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.optics.variation import Field, Layers
from lumigrad.sensors.channels import Sensors, Tube
from lumigrad.sensors.curves import ChargeCurve, Delays
from lumigrad.sensors.response import Response
from lumigrad.sensors.trigger import Trigger
from lumigrad.sensors.types import SensorType

Arrays: TypeAlias = Mapping[str, np.ndarray]

_TUBES = ("sensors", *(f"sensors/{name}" for name in OTHER_TYPES))
_CHANNELS = (*PER_SENSOR, "live", "type_of")
_CURVES = dict.fromkeys(
    ("charge_spectrum", "threshold_curve", "jitter_ns", "walk_curve_ns"), ChargeCurve
)
_DELAYS = dict.fromkeys(("late_pulses", "after_pulses"), Delays)
_MEDIA = ("medium", "inner/medium", "inner/shell/medium")
_OF_A_MEDIUM = (
    *("rayleigh_per_m", "mie_per_m", "absorption_per_m", "index", "group_index", "cherenkov_index"),
    *("scintillator/spectrum", "scintillator/reemission"),
)
_SPECTRA = (
    *(f"{medium}/{name}" for medium in _MEDIA for name in _OF_A_MEDIUM),
    "wall/reflectivity_by_wavelength",
    *(f"{tube}/quantum_efficiency" for tube in _TUBES),
    *(f"{tube}/surface/reflectivity_by_wavelength" for tube in _TUBES),
)
_POSITIVE = (
    "shape/",
    "inner/shape/",
    "inner/shell/thickness_m",
    "geometry/radius_m",
    "geometry/enlargement",
    "medium/layers/thickness_m",
    "medium/field/",
    "medium/density_g_per_cm3",
    "sensors/saturation_pe",
)


def write_detector(group: h5py.Group, detector: Detector) -> None:
    """Fill an empty group with the detector, in the oldest format version that can hold it."""
    require_built_in(detector)
    arrays = _layout_arrays(detector) | _physics_arrays(detector)
    group.attrs.update(version=versions.needed_for(arrays), shape=detector.geometry.shape.name)
    for name, values in arrays.items():
        compression = COMPRESSION if values.size > 1000 else {}
        group.create_dataset(name, data=values, track_times=False, **compression)


def read_detector(group: h5py.Group) -> Detector:
    """The detector that `write_detector` left in a group, in any format version."""
    place = f"{group.file.filename}, {group.name}"
    with damaged(place, "HDF5"):
        versions.require_readable(group.attrs["version"], place)
        arrays = _datasets(group)
        _check(arrays)
        shape = SHAPES[group.attrs["shape"]](**_under(arrays, "shape"))
        shaped = _under(arrays, "geometry/outlines")
        outlines = Outlines(**shaped) if shaped else None
        return Detector(
            geometry=Geometry.build(shape, **_under(arrays, "geometry"), outlines=outlines),
            medium=_medium(arrays, "medium"),
            inner=_inner(arrays, type(shape)),
            wall=Surface(**_under(arrays, "wall")),
            sensors=_sensors(arrays),
            numbering=Numbering(**_under(arrays, "numbering")),
            frame=Frame.of(**_under(arrays, "frame")),
        )


def detector_in(path: str | Path) -> Detector:
    """The detector that one of our event files carries."""
    with open_hdf5(path) as file, damaged(path, "HDF5"):
        if "detector/geometry/position_m" not in file:
            raise InputError(
                f"{path}: this HDF5 file holds no detector; "
                "give a preset, a detector TOML or a sensor file"
            )
        return read_detector(file["detector"])


def fingerprint(detector: Detector) -> str:
    """Sixteen hex digits that change with any value of the detector.

    They do not depend on how it was described or stored. A user's subclass counts with its name,
    its fields and, where Python can find it, its source code.
    """
    physics = _subclass_arrays(detector) if user_classes(detector) else _physics_arrays(detector)
    digest = hashlib.sha256(type(detector.geometry.shape).__name__.encode())
    for name, values in sorted((_layout_arrays(detector) | physics).items()):
        if name in _SPECTRA:
            values = np.broadcast_to(values, WAVELENGTHS_NM.shape)
        if values.dtype.kind == "f":
            precision = "<f8" if name.startswith("frame") else "<f4"
            values = values.astype(precision) + 0  # The sum turns -0 into 0.
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()[:16]


def _layout_arrays(detector: Detector) -> dict[str, np.ndarray]:
    """The tank and its sensors' places. The search grid is left out, since it follows from them."""
    geometry = detector.geometry
    facing, outlines = geometry.facing, geometry.outlines()
    shaped = {} if outlines.is_plain else outlines._asdict()
    return {
        **{f"geometry/outlines/{name}": values for name, values in shaped.items()},
        **({"geometry/enlargement": np.array(most)} if (most := geometry.enlargement) else {}),
        "geometry/position_m": geometry.positions_m().astype(geometry.centre.x.dtype),
        "geometry/facing": np.column_stack([facing.x, facing.y, facing.z]),
        "geometry/radius_m": np.asarray(geometry.radius_m),
        "numbering/numbers": detector.numbering.numbers,
        "numbering/ignored": detector.numbering.ignored,
        **_fields("shape", geometry.shape),
        **_fields("frame", detector.frame),
    }


def _physics_arrays(detector: Detector) -> dict[str, np.ndarray]:
    """The medium, the wall and the sensors, without the fields that version 1 takes for granted."""
    arrays = _fields("medium", detector.medium)
    arrays |= _fields("inner", detector.inner) if detector.inner else {}
    arrays |= _fields("wall", detector.wall)
    arrays |= _fields("sensors", detector.sensors)
    return {name: values for name, values in arrays.items() if not versions.implied(name, values)}


def _fields(path: str, module: Any) -> dict[str, np.ndarray]:
    """Each field of a dataclass that is not None, and of the modules within it, by its path."""
    arrays: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if isinstance(value, SensorType | Response):
            arrays |= _fields(path, value)
        elif isinstance(value, eqx.Module):
            arrays |= _fields(f"{path}/{field.name}", value)
        elif value is not None:
            arrays[f"{path}/{field.name}"] = np.asarray(value)
    return arrays


def _subclass_arrays(detector: Detector) -> dict[str, np.ndarray]:
    """The medium, the wall and the sensors as a plain pytree, whose fields may hold anything."""
    inner = [detector.inner] if detector.inner else []
    leaves, structure = jax.tree.flatten((detector.medium, detector.wall, detector.sensors, *inner))
    arrays = {"structure": np.array(str(structure))}
    for number, leaf in enumerate(leaves):
        is_numeric = eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype)  # Not a random key.
        arrays[f"leaf/{number}"] = np.asarray(leaf if is_numeric else repr(leaf))
    for place, kind in user_classes(detector).items():
        arrays[f"class/{place}"] = np.array(_definition(kind))
    return arrays


def _definition(kind: type) -> str:
    """A class's name and source code. One that was typed at a prompt has only the name."""
    try:
        return kind.__qualname__ + inspect.getsource(kind)
    except (OSError, TypeError):
        return kind.__qualname__


def _inner(arrays: Arrays, shape: Any) -> Inner | None:
    if not (sizes := _under(arrays, "inner/shape")):
        return None
    shell = None
    if thickness := _under(arrays, "inner/shell"):
        shell = Shell(**thickness, medium=_medium(arrays, "inner/shell/medium"))
    return Inner(shape(**sizes), _medium(arrays, "inner/medium"), shell)


def _medium(arrays: Arrays, path: str) -> Medium:
    light = _under(arrays, f"{path}/scintillator")
    scintillator = Scintillator(**light) if light else None
    layers, field = (_under(arrays, f"{path}/{name}") for name in ("layers", "field"))
    if len({column.shape for name, column in layers.items() if name != "up"} - {()}) > 1:
        raise ValueError(f"the columns of {path}/layers differ in length")
    if any(grid.ndim != 3 for name, grid in field.items() if name != "half_size_m"):
        raise ValueError(f"the grids of {path}/field do not have three axes")
    return Medium(
        **_under(arrays, path),
        scintillator=scintillator,
        layers=Layers(**layers) if layers else None,
        field=Field(**field) if field else None,
    )


def _sensors(arrays: Arrays) -> Sensors:
    stored = _under(arrays, "sensors")
    first, *others = (_tube(arrays, path) for path in _TUBES if _under(arrays, path))
    channels = {name: stored[name] for name in _CHANNELS if name in stored}
    if not np.isin(channels.get("type_of", 0), range(1 + len(others))).all():
        raise ValueError("sensors/type_of names a type that is not there")
    if "trigger" in stored:
        hits, window_ns = stored["trigger"].tolist()
        channels["trigger"] = Trigger(max(int(hits), 1), window_ns)
    channels.update(zip(OTHER_TYPES, others, strict=False))
    return Sensors(first.type, first.response, **channels)


def _tube(arrays: Arrays, path: str) -> Tube:
    """Share the datasets of one group out to a type and a response."""
    stored = _under(arrays, path)
    stored["surface"] = Surface(**_under(arrays, f"{path}/surface"))
    stored["window_ns"] = tuple(stored["window_ns"].tolist())
    if "integration_ns" in stored:
        stored["integration_ns"] = float(stored["integration_ns"])
    for name, kind in {**_CURVES, **_DELAYS}.items():
        if columns := _under(arrays, f"{path}/{name}"):
            if len({column.shape for column in columns.values()} - {()}) != 1:
                raise ValueError(f"the columns of {path}/{name} differ in length")
            stored[name] = kind(**columns)

    def made(kind: Any) -> Any:
        names = {field.name for field in dataclasses.fields(kind)}
        return kind(**{name: stored[name] for name in names & stored.keys()})

    return Tube(made(SensorType), made(Response))


def _under(arrays: Arrays, path: str) -> dict[str, Any]:
    """The arrays that stand directly in the group `path`, by their own names."""
    return {
        name.rpartition("/")[2]: values
        for name, values in arrays.items()
        if name.rpartition("/")[0] == path
    }


def _datasets(group: h5py.Group) -> Arrays:
    """Every dataset below a group, by its path."""
    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or item.dtype.kind not in "biuf":
                raise ValueError(f"{name} does not hold plain numbers")
            limits.SENSORS.check(item.size // 3, f"{group.file.filename}, {item.name}")
            arrays[name] = np.asarray(item[()])

    group.visititems(collect)
    return arrays


def _check(arrays: Arrays) -> None:
    """Refuse an array of the wrong size or sign, because the kernels do not check their indices."""
    count = len(arrays["numbering/numbers"])
    allowed_shapes: dict[str, list[tuple[int, ...]]] = {
        "geometry/position_m": [(count, 3)],
        "geometry/facing": [(count, 3)],
        "geometry/radius_m": [(count,)],
        "frame/centre_m": [(3,)],
        "frame/axes": [(3, 3)],
        **{name: [(), WAVELENGTHS_NM.shape] for name in _SPECTRA},
        **{name: [()] for name in versions.ADDED_IN_2},
        **{f"geometry/outlines/{name}": [(count,)] for name in Outlines._fields},
        **{f"sensors/{name}": [(count,)] for name in _CHANNELS},
        "sensors/trigger": [(2,)],
    }
    for name, values in arrays.items():
        if values.shape not in allowed_shapes.get(name, [values.shape]):
            raise ValueError(f"{name} has the shape {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite")
        if name.startswith(_POSITIVE) and not (values > 0).all():
            raise ValueError(f"{name} is not positive")
