"""WatChMaL's HDF5 layout.

Its truth is one particle, in centimetres and total energy, with the polar axis along y.
"""

import math
import os
import tempfile
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from lumigrad.errors import warn
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import BLOCK, blocks
from lumigrad.io.hdf5 import create_hdf5, find_dataset
from lumigrad.io.tables.damage import damaged
from lumigrad.particles import SPECIES, Particle, species
from lumigrad.simulation.event import Event, Identity

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

HITS = hdf5.HitNames("event_hits_index", "hit_pmt", "hit_charge", "hit_time")
_KINDS = {0: "gamma", 1: "e", 2: "mu", 3: "pi0"}
"""The species that WatChMaL's labels stand for."""
_LABELS = {kind: label for label, kind in _KINDS.items()}
_TRUTH_SIZES = {"labels": 1, "energies": 1, "positions": 3, "angles": 2}
"""The datasets of the truth, and how many numbers each has for one event."""
_NO_TRUTH = Particle("", math.nan, (math.nan,) * 3, (math.nan,) * 3)
_MUON_LOSS_MEV_PER_M = 200.0
_MUON_THRESHOLD_MEV = 166.0
"""The loss and the least total energy with which WatChMaL's converter sets its vetoes."""


class WatchmalEvents(hdf5.Hdf5Events):
    """A file in WatChMaL's layout, with or without its truth."""

    @cached_property
    def _truth(self) -> dict[str, h5py.Dataset]:
        """The datasets of the truth by name, or none if one is missing or has another shape."""
        found = self._datasets_among(_TRUTH_SIZES)
        if len(found) < len(_TRUTH_SIZES):
            return {}
        for name, stored in found.items():
            if stored.size != len(self) * _TRUTH_SIZES[name] or stored.shape[:1] != (len(self),):
                warn(
                    f"{self.path}: its truth is left unread, as {name!r} has shape {stored.shape}, "
                    f"not one particle for each of {len(self)} events"
                )
                return {}
        self._check_energies(found["labels"], found["energies"])
        return found

    def _check_energies(self, labels: h5py.Dataset, energies: h5py.Dataset) -> None:
        """Warn of total energies that are below their particles' masses."""
        impossible: list[int] = []
        for start in range(0, len(self), BLOCK):
            label = labels[start : start + BLOCK].ravel()
            total_mev = energies[start : start + BLOCK].ravel()
            mass_mev = np.full(len(label), np.nan)
            for value, kind in _KINDS.items():
                mass_mev[label == value] = species(kind).mass_mev
            impossible.extend(start + np.flatnonzero(total_mev <= mass_mev))
        if impossible:
            others = f" and {len(impossible) - 1:,} more" if len(impossible) > 1 else ""
            warn(
                f"{self.path}, event {impossible[0]}{others}: the truth is left unread, as its "
                "energy is not above the particle's mass; 'energies' is total energy in MeV, "
                "so check that it is not kinetic energy or GeV"
            )

    @cached_property
    def _identity(self) -> dict[str, h5py.Dataset]:
        """Whichever of `root_files` and `event_ids` have one value of their kind for each event."""
        kinds = {"root_files": "OS", "event_ids": "iu"}
        return {
            name: stored
            for name, stored in self._datasets_among(kinds).items()
            if stored.shape == (len(self),) and stored.dtype.kind in kinds[name]
        }

    def _datasets_among(self, names: Iterable[str]) -> dict[str, h5py.Dataset]:
        found = {name: find_dataset(self._file, name) for name in names}
        return {name: stored for name, stored in found.items() if stored is not None}

    def identity(self, number: int) -> Identity:
        """The ROOT file that the event was converted from and its number there, where given."""
        with damaged(self.path, "HDF5"):
            row = {name: stored[number] for name, stored in self._identity.items()}
            source = os.fsdecode(row.get("root_files", b""))
        return Identity(source or str(self.path), event_id=int(row.get("event_ids", number)))

    def truth(self, number: int) -> tuple[Particle, ...]:
        """One event's true particle, which has no start time.

        There is none for the label "other", whose mass and so whose kinetic energy are not known.
        """
        with damaged(self.path, "HDF5"):
            row = {name: np.ravel(one[number]).astype(float) for name, one in self._truth.items()}
        if not row:
            return ()
        kind = _KINDS.get(row["labels"].item())
        if kind is None or not all(np.isfinite(values).all() for values in row.values()):
            return ()
        energy_mev = row["energies"].item() - species(kind).mass_mev
        if energy_mev <= 0:
            return ()
        position_m = tuple((row["positions"] / 100).tolist())
        polar, azimuth = row["angles"]
        direction = (
            math.sin(polar) * math.cos(azimuth),
            math.cos(polar),
            math.sin(polar) * math.sin(azimuth),
        )
        return (Particle(kind, energy_mev, position_m, direction, t0_ns=math.nan),)


def write_watchmal(
    path: str | Path, events: Iterable[Event], detector: "Detector | None" = None
) -> None:
    """Write events in WatChMaL's layout, with the truth of each one's first particle.

    Hits are float64, where WatChMaL's converter writes float32, so that a large clock keeps its
    fractions. Without the detector, no event is vetoed.
    """
    with_several = 0
    # WatChMaL maps the hits into memory, so each dataset has to be one uncompressed piece. Such a
    # dataset cannot grow, and so the events are first gathered in a file whose datasets can.
    with (
        create_hdf5(path) as file,
        tempfile.TemporaryFile(dir=Path(path).parent) as scratch,
        h5py.File(scratch, "w") as gathered,
    ):
        for block in blocks(events):
            hdf5.append_hits(gathered, block, HITS)
            hdf5.append(gathered, _identity_arrays(block) | _truth_arrays(block, detector))
            with_several += sum(len(event.truth) > 1 for event in block)
        for name, source in gathered.items():
            copy = file.create_dataset(name, source.shape, source.dtype)
            for start in range(0, len(source), BLOCK):
                copy[start : start + BLOCK] = source[start : start + BLOCK]
    if with_several:
        warn(
            f"{path}: {with_several} events have several particles, "
            "and the WatChMaL layout keeps the truth of only the first"
        )


def _identity_arrays(events: list[Event]) -> dict[str, np.ndarray]:
    ids = [one.number if one.identity.event_id is None else one.identity.event_id for one in events]
    return {"event_ids": np.array(ids, np.int64), "root_files": hdf5.file_names(events)}


def _truth_arrays(events: list[Event], detector: "Detector | None") -> dict[str, np.ndarray]:
    particles = [event.truth[0] if event.truth else _NO_TRUTH for event in events]
    totals_mev = [one.total_energy_mev if one.kind in SPECIES else math.nan for one in particles]
    x, y, z = np.reshape([one.direction for one in particles], (-1, 3)).T
    polar = np.arctan2(np.hypot(x, z), y)
    azimuth = np.arctan2(z, x)
    positions_cm = 100 * np.reshape([one.position_m for one in particles], (-1, 1, 3))
    vetoes = np.array([_vetoes(event.truth, detector) for event in events], bool).reshape(-1, 2)
    return {
        "labels": np.array([_LABELS.get(one.kind, -1) for one in particles], np.int32),
        "energies": np.array(totals_mev, np.float32).reshape(-1, 1),
        "positions": positions_cm.astype(np.float32),
        "angles": np.stack([polar, azimuth], axis=1, dtype=np.float32),
        "veto": vetoes[:, 0],
        "veto2": vetoes[:, 1],
    }


def _vetoes(truth: tuple[Particle, ...], detector: "Detector | None") -> np.ndarray:
    """Whether a muon that shines ends outside the tank, and whether it still shines there.

    Both are estimated from a constant loss of energy. Showers are taken to be contained.
    """
    leaves = np.zeros(2, bool)
    for one in truth:
        if detector is None or one.kind != "mu" or one.total_energy_mev <= _MUON_THRESHOLD_MEV:
            continue
        lost_mev = [one.energy_mev, one.total_energy_mev - _MUON_THRESHOLD_MEV]
        ends_m = np.outer(lost_mev, one.direction) / _MUON_LOSS_MEV_PER_M + one.position_m
        leaves |= detector.geometry.shape.depth_m(detector.frame.point_to_tank(ends_m)) < 0
    return leaves
