"""lumigrad's own event file: HDF5 with the hits, the truth, the detector and where they came from."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import blocks
from lumigrad.io.tables.table import damaged
from lumigrad.particles import Particle
from lumigrad.simulation.event import Event
from lumigrad.version import __version__

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

FORMAT, FORMAT_VERSION = "lumigrad events", 1
_HITS = ("events/first_hit", "hits/sensor", "hits/charge_pe", "hits/time_ns")
_TRUTH_SHAPES = {"energy_mev": (), "position_m": (3,), "direction": (3,), "t0_ns": ()}


class NativeEvents(hdf5.Hdf5Events):
    def __init__(self, file: h5py.File) -> None:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file.filename}: it has format version {file.attrs['format_version']}, "
                f"and this lumigrad reads up to {FORMAT_VERSION}; upgrade lumigrad"
            )
        super().__init__(file, *_HITS)
        self.seed = int(file.attrs["seed"]) if "seed" in file.attrs else None
        self.origin = str(file.attrs.get("origin", ""))
        kinds = hdf5.dataset(file, "truth/particle", "S")
        numbers = (
            hdf5.dataset(file, f"truth/{k}", shape=(len(kinds), *row))
            for k, row in _TRUTH_SHAPES.items()
        )
        self._truth = [kinds, *numbers]
        self._truth_bounds = np.append(
            hdf5.dataset(file, "events/first_truth", "iu", (len(self),))[:], len(kinds)
        )

    @cached_property
    def detector(self) -> "Detector | None":
        if "detector" not in self._file:
            return None
        from lumigrad.io.detectors.store import read_detector

        with damaged(self.path, "HDF5"):
            return read_detector(self._file["detector"])

    def truth(self, number: int) -> tuple[Particle, ...]:
        start, stop = self._truth_bounds[number : number + 2]
        with damaged(self.path, "HDF5"):
            rows = zip(*(column[start:stop].tolist() for column in self._truth), strict=True)
            return tuple(
                Particle(kind.decode(), mev, tuple(at), tuple(to), t0)
                for kind, mev, at, to, t0 in rows
            )


def write_native(
    path: str | Path,
    events: Iterable[Event],
    detector: "Detector | None",
    seed: int | None,
    origin: str,
) -> None:
    with hdf5.create(path) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            lumigrad_version=__version__,
            origin=origin,
        )
        if seed is not None:
            file.attrs["seed"] = seed
        if detector is not None:
            from lumigrad.io.detectors.store import write_detector

            write_detector(file.create_group("detector"), detector)
        for block in blocks(events):
            hdf5.append_hits(file, block, *_HITS)
            particles = [particle for event in block for particle in event.truth]
            starts = hdf5.first_rows(
                [len(event.truth) for event in block], len(file.get("truth/particle", ()))
            )
            arrays = {
                "events/first_truth": starts,
                "truth/particle": np.array([p.kind for p in particles], "S32"),
            }
            for name, row in _TRUTH_SHAPES.items():
                arrays[f"truth/{name}"] = np.array(
                    [getattr(p, name) for p in particles], float
                ).reshape(-1, *row)
            hdf5.append(file, arrays)
