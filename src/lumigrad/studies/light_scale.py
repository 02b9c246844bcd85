"""A detector's overall light scale, from tracks of which only the kind and the energy are known."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumigrad.batch.journal import Progress
from lumigrad.batch.pool import pool, usable_cores
from lumigrad.calibration.known_tracks import TrackCalibration, calibrate_tracks
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SCALES, with_values
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError, InputWarning, unknown
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.rays.model import photons_at
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.tracking.results.fits import TrackFit

KINDS = ("mu", "e")
_MOVED = 0.1
"""A scale that changes by more than this had distorted the tracks that it was fitted to."""
_STRAY = 0.25
"""An event whose light is further than this from the median is not the particle that it is said to
be.
"""


def fit_light_scale(
    detector: Detector,
    hits: Sequence[Hits],
    particle: str,
    energy_mev: float | Sequence[float],
    *,
    optics: bool = False,
    progress: Progress = lambda done, total: None,
) -> TrackCalibration:
    """The factor on the light with which these events reconstruct, on average, to their kinetic
    energy or energies.

    With `optics`, factors on the absorption and Rayleigh lengths are fitted too. All are relative
    to `detector`.
    """
    energies = _checked(hits, particle, energy_mev)
    free, rays = (tuple(SCALES), 200_000) if optics else (("light_scale",), 50_000)
    total = 500

    def stage(number: int) -> Progress:
        return lambda done, steps: progress(100 * number + 99 * done // steps, total)

    # Reconstruction gives each track's place, and the known energy then gives the settings.
    tracks = _reconstructed(detector, hits, particle, stage(0))
    for first in (1, 3):
        known = [
            (hits[n], [replace(track.particle, energy_mev=energies[n])])
            for n, track in tracks.items()
        ]
        fitted = calibrate_tracks(detector, known, free, rays=rays, progress=stage(first))
        tracks = _reconstructed(fitted.detector, hits, particle, stage(first + 1))
        if all(abs(math.log(factor)) < _MOVED for factor in fitted.values.values()):
            break
    progress(total, total)

    # Reconstruction weighs the sensors in its own way, so it has the last word on the scale.
    excess, error = _excess_light(fitted.detector, tracks, energies)
    scale = fitted.values["light_scale"] * excess
    values = {**fitted.values, "light_scale": scale}
    errors = {
        **fitted.errors,
        "light_scale": max(scale * error, fitted.errors["light_scale"] if optics else 0.0),
    }
    if len(tracks) < len(hits):
        left_out = f"{len(hits) - len(tracks)} of {len(hits)} events could not be reconstructed, and are left out"
        warnings.warn(left_out, InputWarning, stacklevel=2)
    return TrackCalibration(values, errors, with_values(detector, values))


def _checked(
    hits: Sequence[Hits], particle: str, energy_mev: float | Sequence[float]
) -> list[float]:
    if particle not in KINDS:
        raise unknown("particle", particle, KINDS)
    if not len(hits):
        raise InputError("there are no events; give at least one")
    if np.shape(energy_mev) not in ((), (len(hits),)):
        raise InputError(
            f"found {np.size(energy_mev)} energies for {len(hits)} events; give one each, or one for all"
        )
    energies = np.broadcast_to(np.asarray(energy_mev, float), len(hits)).tolist()
    for energy in set(energies):
        load_emitter(particle).require_energy(energy)
    return energies


def _reconstructed(
    detector: Detector, hits: Sequence[Hits], particle: str, progress: Progress
) -> dict[int, TrackFit]:
    """By the place of each event that has a fit."""
    tracks = {}
    with pool(threads=usable_cores()) as map_:
        for number, fit in enumerate(map_(Reconstructor(detector, particle=particle), hits)):
            if fit.tracks:
                tracks[number] = fit.tracks[0]
            progress(number + 1, len(hits))
    if not tracks:
        raise InputError(
            f"none of the {len(hits)} events could be reconstructed; check the detector and the events"
        )
    return tracks


def _excess_light(
    detector: Detector, tracks: dict[int, TrackFit], energies: list[float]
) -> tuple[float, float]:
    """The mean ratio of the light of the fitted energies to that of the true ones, and its relative
    error.
    """
    contained = {number: track for number, track in tracks.items() if track.contained}
    if not contained:
        raise InputError(
            "every track leaves the detector, so none shows its energy; give tracks that stop inside it"
        )
    emitter = load_emitter(next(iter(tracks.values())).particle.kind).for_medium(detector.medium)
    rows = []
    for number, track in contained.items():
        fitted_mev = track.particle.energy_mev
        energies_mev = np.array(
            [energies[number], fitted_mev, fitted_mev + track.energy_err_mev], np.float32
        )
        true, fitted, raised = (
            float(photons_at(energy, emitter, detector.medium)) for energy in energies_mev
        )
        rows.append((fitted / true, (raised - fitted) / true))
    ratios, errors = np.transpose(rows)
    middle = np.sort(ratios)[len(ratios) // 2]
    usual = np.abs(ratios - middle) <= max(_STRAY * middle, 4 * np.median(errors))
    ratios, errors = ratios[usual], errors[usual]
    if len(ratios) < len(tracks):
        count = f"{len(tracks) - len(ratios)} of {len(tracks)} tracks"
        warnings.warn(
            f"{count} leave the detector or are unlike the rest, and are left out",
            InputWarning,
            stacklevel=3,
        )
    # A few events can agree by luck, so the scatter is never taken to be less than the fits' own
    # errors.
    variance = max(np.var(ratios, ddof=1) if len(ratios) > 1 else 0.0, np.mean(errors**2))
    return float(ratios.mean()), math.sqrt(variance / len(ratios)) / float(ratios.mean())
