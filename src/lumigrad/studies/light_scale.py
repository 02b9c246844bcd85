"""A detector's overall light scale, from tracks of which only the kind and the energy are known."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumigrad.batch.journal import Progress
from lumigrad.batch.pool import pool, usable_cores
from lumigrad.calibration.events.samples import KINDS
from lumigrad.calibration.known_tracks import TrackCalibration, calibrate_tracks
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SCALES, with_values
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError, unknown, warn
from lumigrad.geometry.vector import single
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.nodes import emission_at
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.tracking.results.fits import TrackFit

_MOVED = 0.1
"""A scale that changes by more than this had distorted the tracks that it was fitted to."""
_STRAY = 0.25
"""An event whose light is further than this from the median is not the stated particle."""
_STAGES, _TICKS_PER_STAGE = 5, 100


@usual_modes()
def fit_light_scale(
    detector: Detector,
    hits: Sequence[Hits],
    particle: str,
    energy_mev: float | Sequence[float],
    *,
    optics: bool = False,
    progress: Progress = lambda done, total: None,
) -> TrackCalibration:
    """The factor on the light with which these events reconstruct, on average, to their energy.

    `energy_mev` is kinetic: one for all, or one for each event. With `optics`, factors on the
    absorption and Rayleigh lengths are fitted too. All are relative to `detector`.
    """
    energies_mev = _checked(hits, particle, energy_mev)
    free = tuple(SCALES) if optics else ("light_scale",)
    rays = 200_000 if optics else 50_000
    ticks = _STAGES * _TICKS_PER_STAGE

    def stage(number: int) -> Progress:
        first = number * _TICKS_PER_STAGE
        return lambda done, total: progress(first + (_TICKS_PER_STAGE - 1) * done // total, ticks)

    # Reconstruction gives each track's place, and the known energy then gives the settings.
    tracks = _reconstructed(detector, hits, particle, stage(0))
    for first in (1, 3):
        known = [
            (hits[number], [replace(track.particle, energy_mev=energies_mev[number])])
            for number, track in tracks.items()
        ]
        fitted = calibrate_tracks(detector, known, free, rays=rays, progress=stage(first))
        tracks = _reconstructed(fitted.detector, hits, particle, stage(first + 1))
        if all(abs(math.log(factor)) < _MOVED for factor in fitted.values.values()):
            break
    progress(ticks, ticks)

    # Reconstruction takes energies from the total charge, so it has the last word on the scale.
    excess, relative_err = _excess_light(fitted.detector, tracks, energies_mev)
    scale = fitted.values["light_scale"] * excess
    error = max(scale * relative_err, fitted.errors["light_scale"] if optics else 0.0)
    if failed := len(hits) - len(tracks):
        warn(f"{failed} of {len(hits)} events could not be reconstructed, and are left out")
    values = {**fitted.values, "light_scale": scale}
    errors = {**fitted.errors, "light_scale": error}
    return TrackCalibration(values, errors, with_values(detector, values))


def _checked(
    hits: Sequence[Hits], particle: str, energy_mev: float | Sequence[float]
) -> list[float]:
    """The energy of each event."""
    if particle not in KINDS:
        raise unknown("particle", particle, KINDS)
    if not len(hits):
        raise InputError("there are no events; give at least one")
    if np.shape(energy_mev) not in ((), (len(hits),)):
        raise InputError(
            f"found {np.size(energy_mev)} energies for {len(hits)} events; "
            "give one each, or one for all"
        )
    energies_mev = np.broadcast_to(np.asarray(energy_mev, float), len(hits)).tolist()
    for energy in set(energies_mev):
        load_emitter(particle).require_energy(energy)
    return energies_mev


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
            f"none of the {len(hits)} events could be reconstructed; "
            "check the detector and the events"
        )
    return tracks


def _excess_light(
    detector: Detector, tracks: dict[int, TrackFit], energies_mev: list[float]
) -> tuple[float, float]:
    """The mean ratio of the fitted energies' light to the true ones', and its relative error."""
    contained = {number: track for number, track in tracks.items() if track.contained}
    if not contained:
        raise InputError(
            "every track leaves the detector, so none shows its energy; "
            "give tracks that stop inside it"
        )
    medium = detector.medium
    emitter = load_emitter(next(iter(tracks.values())).particle.kind).for_medium(medium)

    @np.vectorize
    def photons(energy_mev: float) -> float:
        log_energy = single(np.log(energy_mev))
        return float(emission_at(emitter, log_energy, np.False_, medium.scintillator).photons)

    true = photons([energies_mev[number] for number in contained])
    fitted_mev = np.array([track.particle.energy_mev for track in contained.values()])
    raised_mev = fitted_mev + [track.energy_err_mev for track in contained.values()]
    ratios = photons(fitted_mev) / true
    errors = photons(raised_mev) / true - ratios

    middle = np.sort(ratios)[len(ratios) // 2]
    usual = np.abs(ratios - middle) <= max(_STRAY * middle, 4 * np.median(errors))
    if left_out := len(tracks) - usual.sum():
        warn(
            f"{left_out} of {len(tracks)} tracks leave the detector or are unlike the rest, "
            "and are left out"
        )
    # A few events can agree by luck, so the scatter is never taken to be below the fits' errors.
    scatter = np.var(ratios[usual], ddof=1) if usual.sum() > 1 else 0.0
    variance = max(scatter, np.mean(errors[usual] ** 2))
    mean = float(ratios[usual].mean())
    return mean, math.sqrt(variance / usual.sum()) / mean
