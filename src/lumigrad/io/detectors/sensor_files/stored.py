"""The detector that one of our own event files carries, as settings or as a list of sensors."""

from dataclasses import replace
from pathlib import Path

from lumigrad.detector.measured import Measured
from lumigrad.detector.settings import Settings


def read_stored_settings(path: Path) -> Settings:
    """All of the detector. Unlike the other readers, this one needs JAX."""
    from lumigrad.detector.inverse import settings_of
    from lumigrad.io.detectors.store import detector_in

    settings = settings_of(detector_in(path), str(path))
    assert settings.sensors.file is not None
    named = replace(settings.sensors.file, source=str(path), format="lumigrad event file")
    return settings.with_sensor_file(named)


def read_stored_sensors(path: Path) -> Measured:
    """Only the sensors' places, sizes and numbers, and which of them are masked."""
    sensors = read_stored_settings(path).sensors
    assert sensors.file is not None
    return replace(sensors.file, masked=sensors.masked)
