"""From settings to the pytree.

Spectra and per-sensor arrays are always whole, so new values never recompile.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.model import Detector, Numbering
from lumigrad.detector.placement import place
from lumigrad.detector.settings import MediumSettings, PerSensor, SensorSettings, Settings
from lumigrad.errors import InputWarning
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import SHAPES
from lumigrad.optics.media import group_index
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.response import Response
from lumigrad.sensors.tubes import bulb_response
from lumigrad.sensors.types import SensorType


def build_detector(settings: Settings, traceable: bool = True) -> Detector:
    """The detector that the settings describe.

    Whatever was assumed about a sensor file comes as a warning.

    For `traceable`, see `Geometry.build`.
    """
    placed = place(settings)
    if measured := settings.sensors.file:
        for assumption in placed.assumptions:
            warnings.warn(f"{measured.source}: {assumption}", InputWarning, stacklevel=2)
    shape = SHAPES[placed.tank.shape](**placed.tank.sizes())
    facing = placed.tank.inward(placed.position_m) if placed.facing is None else placed.facing
    numbering = Numbering(placed.numbers, placed.ignored)
    return Detector(
        geometry=Geometry.build(shape, placed.position_m, placed.radius_m, facing, traceable),
        medium=_medium(settings.medium),
        wall=Surface(**dict(settings.wall)),
        sensors=_sensors(settings.sensors, numbering),
        numbering=numbering,
        frame=Frame.of(placed.tank.centre_m, placed.tank.axes),
    )


def _medium(given: MediumSettings) -> Medium:
    nm = WAVELENGTHS_NM
    index = spectra.INDEX.evaluate(given.index, nm)
    values: dict[str, Any] = {
        "rayleigh_per_m": spectra.RAYLEIGH.evaluate(given.rayleigh_m, nm),
        "mie_per_m": spectra.MIE.evaluate(given.mie_m, nm),
        "absorption_per_m": spectra.ABSORPTION.evaluate(given.absorption_m, nm),
        "mie_asymmetry": given.mie_asymmetry,
        "index": index,
        "group_index": np.maximum(group_index(nm, index), 1.0),
        "cherenkov_index": index,
        "density_g_per_cm3": given.density_g_per_cm3,
    }
    if given.group_index is not None:
        values["group_index"] = spectra.GROUP_INDEX.evaluate(given.group_index, nm)
    if given.cherenkov_index is not None:
        values["cherenkov_index"] = spectra.INDEX.evaluate(given.cherenkov_index, nm)
    if given.scintillator is not None:
        spectrum = floats(spectra.EMISSION.evaluate(given.scintillator.spectrum, nm))
        values["scintillator"] = Scintillator(**dict(given.scintillator) | {"spectrum": spectrum})
    return Medium(**values)


def _sensors(given: SensorSettings, numbering: Numbering) -> Sensors:
    masked = PerSensor(np.array(given.masked, np.int64), np.zeros(len(given.masked)))
    angular = bulb_response() if given.angular_response == "bulb" else given.angular_response
    sensor_type = SensorType(
        surface=Surface(floats(given.reflectivity), floats(given.specular)),
        quantum_efficiency=floats(
            given.light_scale
            * spectra.EFFICIENCY.evaluate(given.quantum_efficiency, WAVELENGTHS_NM)
        ),
        angular_response=None if given.angular_response == "isotropic" else floats(angular),
        per_incident_photon=given.per_incident_photon,
    )
    return Sensors(
        type=sensor_type,
        response=Response(
            **{field.name: getattr(given, field.name) for field in dataclasses.fields(Response)}
        ),
        efficiency=_each(given.efficiency, 1.0, numbering),
        time_offset_ns=_each(given.time_offset_ns, 0.0, numbering),
        live=_each(masked, 1.0, numbering) > 0,
    )


def _each(given: float | PerSensor, neutral: float, numbering: Numbering) -> np.ndarray:
    if not isinstance(given, PerSensor):
        return np.full(len(numbering.numbers), given)
    values = np.full(len(numbering.numbers), neutral)
    rows = numbering.rows(given.sensor)
    values[rows[rows >= 0]] = given.value[rows >= 0]
    return values
