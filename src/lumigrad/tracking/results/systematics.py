"""The error that a detector's calibration adds to a track, from the slopes of its fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import jax
import numpy as np
from scipy.sparse import csr_array

from lumigrad.detector.arrays import Arrays, arrays_of, changes
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.particles import Particle
from lumigrad.tracking.results.fits import CalibrationError, EventFit
from lumigrad.tracking.results.slopes import TrackSlopes


class Variations(list[Detector]):
    """Detectors that are each one error away from a calibrated one, in independent ways.

    The last has every sensor off by its own errors. Those are independent of each other too,
    except that sensors which have the same number in `body` move together.
    """

    def __init__(self, detectors: Iterable[Detector], body: np.ndarray | None = None) -> None:
        super().__init__(detectors)
        self.body = body


class CalibrationErrors:
    """The covariance of a detector's values, as independent changes of one standard deviation."""

    def __init__(self, detector: Detector, variations: Sequence[Detector]) -> None:
        start = arrays_of(detector)
        self._changes: list[Arrays] = []
        self._of_sensors: Arrays = {}
        self._body: np.ndarray | None = None
        self.unlike: list[Detector] = []
        """The variations with a part that the detector lacks. No slope leads to those."""
        is_calibration = isinstance(variations, Variations)
        for one in variations:
            try:
                self._changes.append(jax.device_get(changes(start, one)))
            except InputError:
                if len(one.geometry) != len(detector.geometry) or is_calibration:
                    raise
                self.unlike.append(one)
        if isinstance(variations, Variations):
            self._of_sensors, self._body = self._changes.pop(), variations.body

    def added_to(
        self, result: EventFit, slopes: Callable[[], TrackSlopes], refits: Iterable[EventFit]
    ) -> EventFit:
        """`refits` are those of the same event in the detectors that are `unlike`."""
        moved = [[track.particle for track in refit.tracks] for refit in refits if refit.tracks]
        if self._changes or self._of_sensors:
            moved += self._moved(slopes())
        tracks = tuple(
            replace(track, calibration_err=_spread(track.particle, [one[number] for one in moved]))
            for number, track in enumerate(result.tracks)
        )
        return replace(result, tracks=tracks) if moved else result

    def _moved(self, slopes: TrackSlopes) -> list[list[Particle]]:
        """The tracks after each of some independent shifts, which add up to their covariance."""
        shifts = [np.array(slopes.shift(change), float)[None] for change in self._changes]
        for name, errors in self._of_sensors.items():
            by_sensor = slopes.slopes[name] * errors
            if name == "position_m" and self._body is not None:
                members = csr_array((np.ones(len(errors)), (self._body, np.arange(len(errors)))))
                by_sensor = np.array([members @ each for each in by_sensor])
            shifts.append(by_sensor.reshape(len(by_sensor), -1).T)
        covariance = sum(each.T @ each for each in shifts)

        variances, axes = np.linalg.eigh(covariance)
        steps = (axes * np.sqrt(np.abs(variances))).T
        return [list(slopes.shifted(step)) for step in steps]


def _spread(centre: Particle, moved: Sequence[Particle]) -> CalibrationError:
    def in_quadrature(name: str) -> np.ndarray:
        shifts = [np.subtract(getattr(one, name), getattr(centre, name)) for one in moved]
        return np.linalg.norm(shifts, axis=0)

    return CalibrationError(
        energy_mev=float(in_quadrature("energy_mev")),
        position_m=tuple(in_quadrature("position_m").tolist()),
        direction_deg=float(np.degrees(np.linalg.norm(in_quadrature("direction")))),
        t0_ns=float(in_quadrature("t0_ns")),
    )
