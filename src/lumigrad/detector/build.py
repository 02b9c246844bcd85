"""From settings to the detector's pytree.

Spectra and per-sensor arrays always have their full length, so that new values never recompile.
"""

import dataclasses
from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.model import Detector, Numbering
from lumigrad.detector.placement import place
from lumigrad.detector.settings import (
    InnerSettings,
    MediumSettings,
    ScintillatorSettings,
    Settings,
    WallSettings,
)
from lumigrad.detector.tube_settings import OTHER_TYPES, PER_SENSOR, SensorSettings, TubeSettings
from lumigrad.detector.values import DelayKinds, Knots, PerSensor
from lumigrad.detector.volumes import Inner, Shell
from lumigrad.errors import InputError, warn
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import SHAPES, Cylinder, Shape, Sphere
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.media import group_index
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats, floats_or_none
from lumigrad.optics.variation import Field, Layers
from lumigrad.sensors.channels import Sensors, Tube
from lumigrad.sensors.curves import ChargeCurve, Delays
from lumigrad.sensors.response import Response
from lumigrad.sensors.trigger import Trigger
from lumigrad.sensors.tubes import bulb_response
from lumigrad.sensors.types import SensorType

_MEASURED: dict[type, type] = {Knots: ChargeCurve, DelayKinds: Delays}


@usual_modes()
def build_detector(settings: Settings, traceable: bool = True) -> Detector:
    """The detector that the settings describe.

    Whatever had to be assumed about a sensor file comes as a warning. With `traceable=False` the
    search grid is left out, as in `Geometry.build`.
    """
    placed = place(settings)
    if measured := settings.sensors.file:
        for assumption in placed.assumptions:
            warn(f"{measured.source}: {assumption}")
    shape = SHAPES[placed.tank.shape](**placed.tank.sizes())
    facing = placed.tank.inward(placed.position_m) if placed.facing is None else placed.facing
    numbering = Numbering(placed.numbers, placed.ignored)
    layout = placed.position_m, placed.radius_m, facing
    geometry = Geometry.build(
        shape, *layout, traceable, placed.outlines, settings.sensors.enlargement
    )
    frame = Frame.of(placed.tank.centre_m, placed.tank.axes)
    return Detector(
        geometry=geometry,
        inner=_inner(settings.inner, geometry) if settings.inner else None,
        medium=dataclasses.replace(_medium(settings.medium), **_variation(settings, shape, frame)),
        wall=_surface(settings.wall),
        sensors=_sensors(settings.sensors, numbering, placed.type_of),
        numbering=numbering,
        frame=frame,
    )


def _variation(settings: Settings, shape: Shape, frame: Frame) -> dict[str, Any]:
    """The medium's `layers` or its `field`, in the tank's frame."""
    given = settings.medium
    if inner := settings.inner:
        media = given, inner.medium, *([inner.shell.medium] if inner.shell else [])
        if any(one.layers or one.field or one.mie_liu_share for one in media):
            raise InputError(
                "with [inner], no medium can have layers, a field or a mie_liu_share; remove it"
            )
    if given.layers:
        values = given.layers.evenly_spaced()
        values["bottom_m"] -= frame.centre_m[2]
        return {"layers": Layers(up=floats(frame.direction_to_tank([0, 0, 1])), **values)}
    if given.field:
        grids = {name: floats(np.array(grid)) for name, grid in given.field}
        return {"field": Field(floats(shape.half_size_m()), **grids)}
    return {}


def _inner(given: InnerSettings, geometry: Geometry) -> Inner:
    tank = geometry.shape
    if tank.name not in ("sphere", "cylinder"):
        raise InputError(
            f"inner: it needs a sphere or a cylinder, and the tank's shape is {tank.name}"
        )
    if tank.name == "sphere" and given.height_m:
        raise InputError("inner.height_m does not apply to a sphere; remove it")
    shape: Shape = Sphere(floats(given.radius_m))
    if tank.name == "cylinder":
        radius_m, _, half_height_m = tank.half_size_m()
        height_m = given.height_m or 2 * (half_height_m - (radius_m - given.radius_m))
        shape = Cylinder(floats(given.radius_m), floats(height_m))

    centre_m, radius_m = geometry.bounds()
    clear_m = -shape.depth_m(np.asarray(centre_m.rows())) - np.asarray(radius_m)
    lacking_m = (given.shell.thickness_m if given.shell else 0.0) - clear_m.min()
    if lacking_m > 0 or shape.half_size_m().min() <= 0:
        raise InputError(
            "inner: the volume and its shell must leave room for the sensors, "
            "and have some height; give a smaller radius_m, or a height_m"
        )
    shell = None
    if given.shell:
        shell = Shell(floats(given.shell.thickness_m), _medium(given.shell.medium))
    return Inner(shape, _medium(given.medium), shell)


def _medium(given: MediumSettings) -> Medium:
    """The group index and the Cherenkov index follow from the phase index unless they are given."""
    index = spectra.INDEX.evaluate(given.index)
    if given.group_index is None:
        group = np.maximum(group_index(WAVELENGTHS_NM, index), 1.0)
    else:
        group = spectra.GROUP_INDEX.evaluate(given.group_index)
    return Medium(
        rayleigh_per_m=floats(spectra.RAYLEIGH.evaluate(given.rayleigh_m)),
        mie_per_m=floats(spectra.MIE.evaluate(given.mie_m)),
        absorption_per_m=floats(spectra.ABSORPTION.evaluate(given.absorption_m)),
        mie_asymmetry=floats(given.mie_asymmetry),
        index=floats(index),
        group_index=floats(group),
        cherenkov_index=floats(spectra.INDEX.evaluate(given.cherenkov_index or given.index)),
        scintillator=_scintillator(given.scintillator) if given.scintillator else None,
        density_g_per_cm3=given.density_g_per_cm3,
        mie_liu_share=floats_or_none(given.mie_liu_share),
    )


def _scintillator(given: ScintillatorSettings) -> Scintillator:
    values: dict[str, Any] = dict(given, spectrum=spectra.EMISSION.evaluate(given.spectrum))
    if given.reemission is not None:
        values["reemission"] = spectra.REEMISSION.evaluate(given.reemission)
    if not given.tail_ns:
        values["tail_ns"] = values["tail_share"] = None
    return Scintillator(**values)


def _surface(given: WallSettings | TubeSettings) -> Surface:
    by_wavelength = given.reflectivity_by_wavelength
    return Surface(
        floats(given.reflectivity),
        floats(given.specular),
        None if by_wavelength is None else floats(spectra.FACTOR.evaluate(by_wavelength)),
        floats_or_none(given.reflectivity_by_angle),
    )


def _sensors(given: SensorSettings, numbering: Numbering, type_of: np.ndarray) -> Sensors:
    """The types after the last one that any sensor has are left out."""
    first, *others = (_tube(tube, given) for tube in given.tubes[: type_of.max() + 1])
    each = {key: _per_row(getattr(given, key), PER_SENSOR[key], numbering) for key in PER_SENSOR}
    return Sensors(
        type=first.type,
        response=first.response,
        efficiency=each["efficiency"],
        time_offset_ns=each["time_offset_ns"],
        live=~np.isin(numbering.numbers, given.masked),
        gain_scale=None if np.all(each["gain_scale"] == 1) else each["gain_scale"],
        dark_scale=None if np.all(each["dark_scale"] == 1) else each["dark_scale"],
        type_of=type_of if others else None,
        trigger=Trigger(hits, given.trigger_window_ns) if (hits := given.trigger_hits) else None,
        **dict(zip(OTHER_TYPES, others, strict=False)),
    )


def _tube(given: TubeSettings, shared: SensorSettings) -> Tube:
    """The `light_scale` of [sensors] applies to every type, on top of a type's own."""
    scale = given.light_scale * (1.0 if given is shared else shared.light_scale)
    angular = bulb_response() if given.angular_response == "bulb" else given.angular_response
    has_shape = given.bulb_height_m or given.dome_radius_m
    is_even = given.angular_response == "isotropic" or (
        given.angular_response == "bulb" and has_shape
    )
    sensor_type = SensorType(
        surface=_surface(given),
        quantum_efficiency=np.minimum(
            scale * spectra.EFFICIENCY.evaluate(given.quantum_efficiency), 1
        ),
        angular_response=None if is_even else floats(angular),
        per_incident_photon=given.per_incident_photon,
        acceptance_map=floats_or_none(given.acceptance_map),
        delay_map_ns=floats_or_none(given.delay_map_ns),
    )
    response = {}
    for field in dataclasses.fields(Response):
        value = getattr(shared if field.name == "window_ns" else given, field.name)
        kind = _MEASURED.get(type(value))
        response[field.name] = kind(*value) if kind else value
    return Tube(sensor_type, Response(**response))


def _per_row(given: float | PerSensor, neutral: float, numbering: Numbering) -> np.ndarray:
    """A value for each row of the detector. Sensors that are not named get the `neutral` one."""
    if not isinstance(given, PerSensor):
        return np.full(len(numbering.numbers), given)
    values = np.full(len(numbering.numbers), neutral)
    rows = numbering.rows(given.sensor)
    values[rows[rows >= 0]] = given.value[rows >= 0]
    return values
