"""True particles from other simulations, which name them by the Particle Data Group's codes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from lumigrad.particles import BY_PDG, Particle

ELECTRON, MUON = 11, 13
_LEPTON_OF_NEUTRINO = {12: ELECTRON, 14: MUON}
_CHARGED_CURRENT = 1
_POSITION = ("position_x", "position_y", "position_z")
_STATE = ("type", "energy", "x", "y", "z", "zenith", "azimuth")
"""The columns of one particle in Prometheus's truth. Its early versions and IceCube's follow."""
_EARLY_STATE = ("type", "energy", *_POSITION, "direction_theta", "direction_phi")
_ICECUBE_STATE = ("pid", "energy", *_POSITION, "zenith", "azimuth")


class Track(NamedTuple):
    """A particle as a file gives it."""

    pdg: Any
    total_mev: float
    position_m: Iterable[Any]
    direction: Iterable[Any]
    t0_ns: float


def true_particles(tracks: Iterable[Track]) -> tuple[Particle, ...]:
    """The tracks of the species that we know, which excludes neutrinos, taus and nuclei.

    Those at rest or with a value missing are left out too.
    """
    particles = []
    for track in tracks:
        if (species := BY_PDG.get(track.pdg)) is None:
            continue
        energy_mev = float(track.total_mev) - species.mass_mev
        x, y, z = map(float, track.position_m)
        dx, dy, dz = map(float, track.direction)
        length = math.hypot(dx, dy, dz)
        if energy_mev > 0 and length > 0 and math.isfinite(energy_mev + length + x + y + z):
            unit = (dx / length, dy / length, dz / length)
            particles.append(
                Particle(species.truth_name, energy_mev, (x, y, z), unit, float(track.t0_ns))
            )
    return tuple(particles)


def leading_lepton(tracks: Iterable[Track]) -> tuple[Particle, ...]:
    """The electron or muon of highest energy, if any. A telescope does not resolve the hadrons."""
    leptons = true_particles(track for track in tracks if abs(track.pdg) in (ELECTRON, MUON))
    return tuple(sorted(leptons, key=lambda lepton: lepton.energy_mev)[-1:])


def tracks_of(row: Mapping[str, Any]) -> list[Track]:
    """The tracks in one row of Prometheus's or graphnet's truth, whose energies are in GeV."""
    if "final_state_type" in row:
        states = zip(*(row.get(f"final_state_{name}") or () for name in _STATE), strict=False)
        return [_track(*map(_number, state)) for state in states]
    if "primary_lepton_1_type" in row:
        return [_track(*(_number(row.get(f"primary_lepton_1_{name}")) for name in _EARLY_STATE))]
    value = {name: _number(cell) for name, cell in row.items()}
    if "initial_state_type" in row:
        return [_from_prometheus_neutrino(value)]
    return [_from_icecube(value)] if "pid" in row else []


def _from_prometheus_neutrino(value: Mapping[str, float]) -> Track:
    neutrino = _track(*(value.get(f"initial_state_{name}", math.nan) for name in _STATE))
    muon_mev = neutrino.total_mev * (1 - value.get("bjorken_y", math.nan))
    return _lepton(neutrino, value.get("interaction"), muon_mev)


def _from_icecube(value: Mapping[str, float]) -> Track:
    """IceCube's angles point back to the source, and graphnet keeps no start time."""
    primary = _track(*(value.get(name, math.nan) for name in _ICECUBE_STATE))
    primary = primary._replace(direction=[-part for part in primary.direction], t0_ns=math.nan)
    if abs(primary.pdg) == MUON:
        return primary
    muon_mev = 1e3 * value.get("energy_track", math.nan)
    return _lepton(primary, value.get("interaction_type"), muon_mev)


def _lepton(neutrino: Track, interaction: float | None, muon_mev: float) -> Track:
    """The lepton of a neutrino's charged current, for a table that has the neutrino alone.

    It gets the neutrino's direction. An electron gets all its energy, as the whole cascade has.
    """
    pdg = _LEPTON_OF_NEUTRINO.get(abs(neutrino.pdg), 0) if interaction == _CHARGED_CURRENT else 0
    return neutrino._replace(pdg=pdg, total_mev=muon_mev if pdg == MUON else neutrino.total_mev)


def _track(
    pdg: float, total_gev: float, x: float, y: float, z: float, zenith: float, azimuth: float
) -> Track:
    """Prometheus's angles are those of the motion, and its clock starts at the interaction."""
    across = math.sin(zenith)
    direction = (across * math.cos(azimuth), across * math.sin(azimuth), math.cos(zenith))
    return Track(pdg, 1e3 * total_gev, (x, y, z), direction, t0_ns=0.0)


def _number(cell: Any) -> float:
    """NaN for a cell that holds no finite number."""
    return float(cell) if isinstance(cell, int | float) and math.isfinite(cell) else math.nan
