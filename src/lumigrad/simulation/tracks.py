"""Where a simulation gets its tracks from. A track starts at the origin, along +z, at time 0."""

import math
import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.source import Photons, Source
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError, InputWarning, unknown
from lumigrad.geant4 import session
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import Medium
from lumigrad.particles import EMITTING, species
from lumigrad.simulation.gun import isotropic

Track = Steps | Photons | Sequence[Source]
MOST_MEV = 1e5


class Tracks(Protocol):
    description: str
    """One line for the output file."""

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        """Raise InputError for a particle that `track` cannot make."""

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> Track:
        """The same track for the same arguments."""

    def close(self) -> None:
        """Free what `track` uses. It may be called again afterwards."""


class Geant4Tracks:
    """Geant4's own steps, from a subprocess."""

    def __init__(self) -> None:
        self._geant4: session.Geant4 | None = session.Geant4()
        self._lock = threading.Lock()
        self.description = f"tracks from {self._geant4.description}"

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        session.require_particle(kind)
        _require_energy(kind, energy_mev)

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> Steps:
        with self._lock:
            self._geant4 = self._geant4 or session.Geant4()
            (steps,) = self._geant4.fire(kind, energy_mev, seed)
        return steps

    def close(self) -> None:
        if self._geant4:
            self._geant4.close()
        self._geant4 = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy on a worker starts its own Geant4."""
        return vars(self) | {"_geant4": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class EmitterTracks:
    """Each particle's mean light.

    Only a gamma's conversion distance and a pi0's decay are drawn.
    """

    description = "light sampled from the mean emitters: tracks do not fluctuate"

    def __init__(self, emitters: Mapping[str, str | Path | Emitter] | None = None) -> None:
        """`emitters` replace the shipped ones, by particle."""
        self._emitters = {
            kind: given if isinstance(given, Emitter) else load_emitter(given)
            for kind, given in (emitters or {}).items()
        }
        for kind, emitter in self._emitters.items():
            if emitter.particle != kind:
                raise InputError(
                    f"the emitter given for {kind!r} is one for {emitter.particle!r}; give the right one"
                )

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        emitter, one = self._emitter(kind, medium), species(kind)
        emitter.require_energy(energy_mev + (one.mass_mev if one.decays_to_gammas else 0))

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> list[TrackSource]:
        rng, forward = np.random.default_rng(seed), np.array([0.0, 0.0, 1.0])
        emitter, one, showers = self._emitter(kind, medium), species(kind), []
        if not one.converts:
            return [TrackSource.ahead(energy_mev, forward, 0.0, emitter)]
        for energy, direction in (
            _decay(one.mass_mev, energy_mev, rng)
            if one.decays_to_gammas
            else [(energy_mev, forward)]
        ):
            ahead_m = rng.exponential(float(emitter.conversion_m(energy)))
            showers.append(TrackSource.ahead(energy, direction, ahead_m, emitter))
        return showers

    def close(self) -> None:
        """There is nothing to free."""

    def _emitter(self, kind: str, medium: Medium) -> Emitter:
        name = species(kind).emitter
        if name is None:
            raise InputError(
                f"{kind} is a hadron, which needs Geant4 and its real data sets; "
                "there is no emitter for it"
            )
        return (self._emitters.get(name) or load_emitter(name)).for_medium(medium)


def choose_tracks(name: str) -> Tracks:
    """`geant4`, `emitter`, or `auto`: Geant4 where it runs, and otherwise the emitters, with a
    warning.
    """
    if name not in ("auto", "geant4", "emitter"):
        raise unknown("source of tracks", name, ("auto", "geant4", "emitter"))
    if name == "emitter":
        return EmitterTracks()
    try:
        return Geant4Tracks()
    except InputError as error:
        if name == "geant4":
            raise
        warnings.warn(
            f"tracks do not fluctuate, since they are the mean emitters': {error}",
            InputWarning,
            stacklevel=3,
        )
        return EmitterTracks()


def _require_energy(kind: str, energy_mev: float) -> None:
    if kind in EMITTING:
        load_emitter(kind).require_energy(energy_mev)
    elif energy_mev > MOST_MEV:
        raise InputError(
            f"energy {energy_mev:g} MeV is too high for a {kind}; give at most {MOST_MEV:g} MeV"
        )


def _decay(
    mass: float, kinetic_mev: float, rng: np.random.Generator
) -> list[tuple[float, np.ndarray]]:
    """The energies and directions of the two gammas of a pi0 that moves along +z."""
    total, momentum = kinetic_mev + mass, math.sqrt(kinetic_mev * (kinetic_mev + 2 * mass))
    at_rest, gammas = isotropic(rng), []
    for x, y, z in (at_rest, -at_rest):
        twice = np.array([mass * x, mass * y, total * z + momentum])
        gammas.append((float(np.linalg.norm(twice)) / 2, twice / np.linalg.norm(twice)))
    return gammas
