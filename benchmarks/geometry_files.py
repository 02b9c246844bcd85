"""Time the reading and building of detectors, and fire a flash in each.

    python benchmarks/geometry_files.py [--photons N] [DETECTOR ...]

With no detector it takes every preset. Times are of this process's CPU, so run it on one core.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from lumigrad.detector.build import build_detector
from lumigrad.detector.model import Detector
from lumigrad.detector.presets import PRESETS
from lumigrad.emission.lamps import Flash
from lumigrad.errors import InputWarning
from lumigrad.io.detectors.file import load_settings
from lumigrad.transport.sampled import sample


def flash_position_m(detector: Detector) -> np.ndarray:
    """The middle of a tank; in an array, 3 m from the middlemost module."""
    position_m = np.zeros(3)
    if not detector.geometry.shape.walled:
        modules_m = detector.geometry.positions_m()
        position_m = modules_m[np.linalg.norm(modules_m, axis=1).argmin()] + [3, 0, 0]
    return detector.frame.point_to_user(position_m)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("detectors", nargs="*", default=list(PRESETS))
    parser.add_argument("--photons", type=float, default=1e5, help="in each flash; 0 for no flash")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)

    print(f"{'detector':32}{'shape':9}{'sensors':>8}{'read s':>8}{'build s':>9}{'candidates':>12}{'flash pe':>10}")
    for name in arguments.detectors:
        start = time.process_time()
        settings = load_settings(name)
        read = time.process_time()
        detector = jax.block_until_ready(build_detector(settings))
        built = time.process_time()
        geometry, seen = detector.geometry, 0
        if arguments.photons:
            flash = Flash(flash_position_m(detector), 400, arguments.photons)
            seen = sum(len(arrivals.time_ns) for arrivals in sample(detector, flash, jax.random.key(0)))
        print(
            f"{Path(name).name:32}{geometry.shape.name:9}{len(geometry):8}{read - start:8.2f}{built - read:9.2f}"
            f"{geometry.grid.candidates.shape[1]:12}{seen:10}",
            flush=True,
        )


if __name__ == "__main__":
    main()
