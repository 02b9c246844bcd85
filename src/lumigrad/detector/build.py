"""From settings to the detector's pytree.

Spectra and per-sensor arrays always have their full length, so that new values never recompile.
"""

import dataclasses
import warnings

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.model import Detector, Numbering
from lumigrad.detector.placement import place
from lumigrad.detector.settings import (
    MediumSettings,
    PerSensor,
    ScintillatorSettings,
    SensorSettings,
    Settings,
)
from lumigrad.errors import InputWarning
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import SHAPES
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.media import group_index
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.response import Response
from lumigrad.sensors.tubes import bulb_response
from lumigrad.sensors.types import SensorType


@usual_modes()
def build_detector(settings: Settings, traceable: bool = True) -> Detector:
    """The detector that the settings describe.

    Whatever had to be assumed about a sensor file comes as a warning. With `traceable=False` the
    search grid is left out, as in `Geometry.build`.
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
    )


def _scintillator(given: ScintillatorSettings) -> Scintillator:
    return Scintillator(**dict(given, spectrum=floats(spectra.EMISSION.evaluate(given.spectrum))))


def _sensors(given: SensorSettings, numbering: Numbering) -> Sensors:
    angular = bulb_response() if given.angular_response == "bulb" else given.angular_response
    quantum_efficiency = spectra.EFFICIENCY.evaluate(given.quantum_efficiency)
    sensor_type = SensorType(
        surface=Surface(floats(given.reflectivity), floats(given.specular)),
        quantum_efficiency=floats(given.light_scale * quantum_efficiency),
        angular_response=None if given.angular_response == "isotropic" else floats(angular),
        per_incident_photon=given.per_incident_photon,
    )
    response = {field.name: getattr(given, field.name) for field in dataclasses.fields(Response)}
    return Sensors(
        type=sensor_type,
        response=Response(**response),
        efficiency=_per_row(given.efficiency, 1.0, numbering),
        time_offset_ns=_per_row(given.time_offset_ns, 0.0, numbering),
        live=~np.isin(numbering.numbers, given.masked),
    )


def _per_row(given: float | PerSensor, neutral: float, numbering: Numbering) -> np.ndarray:
    """A value for each row of the detector. Sensors that are not named get the `neutral` one."""
    if not isinstance(given, PerSensor):
        return np.full(len(numbering.numbers), given)
    values = np.full(len(numbering.numbers), neutral)
    rows = numbering.rows(given.sensor)
    values[rows[rows >= 0]] = given.value[rows >= 0]
    return values
