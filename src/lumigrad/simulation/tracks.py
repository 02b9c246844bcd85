"""Where a simulation gets its tracks from. A track starts at the origin, along +z, at time 0."""

import math
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lumigrad.emission import energetic
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.source import Photons, Source
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError, unknown, warn
from lumigrad.geant4 import session
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import Medium
from lumigrad.particles import Particle, species
from lumigrad.simulation.gun import isotropic

Track = session.Followed | Steps | Photons | energetic.Losses | Sequence[Source]
"""Geant4's steps in water, single photons, a telescope's losses, or sources of photons."""
MOST_MEV = 1e5
MOST_PASSING_MEV = 1e6
"""For a muon that is followed only as far as the detector reaches."""
_FORWARD = np.array([0.0, 0.0, 1.0])
_CHOICES = ("auto", "geant4", "emitter")


class Tracks(Protocol):
    """A maker of tracks."""

    description: str
    """One line for the output file."""

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        """Raise InputError for a particle that `track` cannot make."""

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> Track:
        """The same track for the same arguments."""

    def close(self) -> None:
        """Free what `track` uses. It may be called again afterwards."""


class Geant4Tracks:
    """Geant4's own steps, from a subprocess. No track is followed beyond `reach_m` of water."""

    def __init__(self, decays: bool = False, reach_m: float = math.inf) -> None:
        self.decays = decays
        self.is_plain = not decays and reach_m == math.inf
        self._reach_m = reach_m
        self._followed: set[str] = set()
        self._geant4: session.Geant4 | None = session.Geant4(decays)
        self._lock = threading.Lock()
        self.description = f"tracks from {self._geant4.description}"

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        if kind not in self._followed:
            session.require_particle(kind)
            self._followed.add(kind)
        is_cut = self._reach_m < math.inf
        most_mev = MOST_PASSING_MEV if is_cut and species(kind).emitter == "mu" else MOST_MEV
        if energy_mev > most_mev:
            raise InputError(
                f"energy {energy_mev:g} MeV is too high for a {kind}; "
                f"give at most {most_mev:g} MeV, or {MOST_PASSING_MEV:g} for a muon that enters"
            )

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> session.Followed:
        with self._lock:
            self._geant4 = self._geant4 or session.Geant4(self.decays)
            return self._geant4.follow(kind, energy_mev, seed, self._reach_m)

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
                    f"the emitter given for {kind!r} is one for {emitter.particle!r}; "
                    "give the right one"
                )

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        released_mev = species(kind).mass_mev if species(kind).decays_to_gammas else 0
        self._emitter(kind, medium).require_energy(energy_mev + released_mev)

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> list[TrackSource]:
        rng = np.random.default_rng(seed)
        emitter = self._emitter(kind, medium)

        def source(energy_mev: float, direction: np.ndarray) -> TrackSource:
            mean_dark_m = float(emitter.conversion_m(energy_mev)) if species(kind).converts else 0
            return TrackSource.ahead(energy_mev, direction, rng.exponential(mean_dark_m), emitter)

        if not species(kind).decays_to_gammas:
            return [source(energy_mev, _FORWARD)]
        parent = Particle(kind, energy_mev, (0, 0, 0), (0, 0, 1))
        at_rest = isotropic(rng)
        return [source(*_decay_gamma(parent, way)) for way in (at_rest, -at_rest)]

    def close(self) -> None:
        """There is nothing to free."""

    def _emitter(self, kind: str, medium: Medium) -> Emitter:
        """The emitter that makes a particle's light, in the medium."""
        name = species(kind).emitter
        if name is None or (species(kind).is_hadron and name != kind):
            raise InputError(
                f"{kind} is a hadron, which needs Geant4 and its real data sets; "
                "no emitter follows its interactions"
            )
        return (self._emitters.get(name) or load_emitter(name)).for_medium(medium)


class TelescopeTracks:
    """Straight muons with random losses, up to `reach_m`. Any other particle is a cascade."""

    description = "parametrised muons and cascades"

    def __init__(self, reach_m: float) -> None:
        self._reach_m = reach_m

    def require(self, kind: str, energy_mev: float, medium: Medium) -> None:
        species(kind)  # It refuses an unknown one.
        if energy_mev > energetic.MOST_MEV:
            raise InputError(
                f"energy {energy_mev:g} MeV is too high; give at most {energetic.MOST_MEV:g} MeV"
            )

    def track(self, kind: str, energy_mev: float, seed: int, medium: Medium) -> energetic.Losses:
        if species(kind).emitter != "mu":
            return energetic.cascade(energy_mev, species(kind).is_hadron)
        rng = np.random.default_rng(seed)
        return energetic.muon(energy_mev, self._reach_m, medium.density_g_per_cm3, rng)

    def close(self) -> None:
        """There is nothing to free."""


def choose_tracks(name: str, decays: bool = False, reach_m: float = math.inf) -> Tracks:
    """The maker of tracks called `geant4`, `emitter` or `auto`.

    The last is Geant4 where it runs, and otherwise the emitters, with a warning.
    """
    if name not in _CHOICES:
        raise unknown("source of tracks", name, _CHOICES)
    if name != "emitter":
        try:
            return Geant4Tracks(decays, reach_m)
        except InputError as error:
            if name == "geant4" or decays:
                raise
            warn(f"tracks do not fluctuate, since they are the mean emitters': {error}")
    return EmitterTracks()


def _decay_gamma(parent: Particle, at_rest: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy and direction of one of the two gammas of a particle that moves along +z.

    `at_rest` is the gamma's direction in that particle's rest frame.
    """
    across_mev = species(parent.kind).mass_mev * at_rest[:2] / 2
    along_mev = (parent.total_energy_mev * at_rest[2] + parent.momentum_mev) / 2
    momentum_mev = np.append(across_mev, along_mev)
    return float(np.linalg.norm(momentum_mev)), momentum_mev / np.linalg.norm(momentum_mev)
