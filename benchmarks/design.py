"""A scan of sensor counts with 1 GeV muons: how long it takes, and how near the forecast is to the fitted resolutions.

    python benchmarks/design.py [--sensors 2000 5000 ...] [--events 100] [-o DIR]

The targets, for the defaults on 2 cores: 10 minutes, and a forecast within 30 %. LUMIGRAD_CACHE=off starts it cold.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from lumigrad.batch.pool import usable_cores
from lumigrad.batch.run import Batch
from lumigrad.cache import use_cache
from lumigrad.io.scan import scan_of
from lumigrad.studies.design import run_scan, summary
from lumigrad.studies.resolution import QUANTITIES


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sensors", nargs="+", type=int, default=[2000, 4000, 7000, 10764, 15000])
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("-o", "--output", type=Path, help="Keep the table and the plots here.")
    options = parser.parse_args()
    use_cache()
    clocks = {}

    def phase(name):
        """Note the wall and CPU seconds at which a phase starts. Its progress is not shown."""
        clocks[name] = np.array([time.perf_counter(), time.process_time()])
        return lambda done, total: None

    phase("fitting")
    scan = scan_of({"events": options.events, "generator": "geant4", "vary": {"geometry.sensors": options.sensors}})
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = run_scan(scan, options.output or scratch, Batch(threads=usable_cores(), force=True), phase)
    phase("end")

    print(summary(scan, outcomes))
    ratios = np.array([one.forecast / one.fitted.resolution for one in outcomes])
    print(f"\n{'forecast / fitted':20}" + "".join(f"{name:>18}" for name in QUANTITIES))
    for count, row in zip(options.sensors, ratios, strict=True):
        print(f"{count:<20}" + "".join(f"{ratio:18.2f}" for ratio in row))
    print(f"{'furthest from 1':20}" + "".join(f"{miss:18.0%}" for miss in np.abs(ratios - 1).max(axis=0)))
    spans = {
        "fits": clocks["forecasting"] - clocks["fitting"],
        "forecasts and slopes": clocks["end"] - clocks["forecasting"],
        "all": clocks["end"] - clocks["fitting"],
    }
    for name, (wall_s, cpu_s) in spans.items():
        print(f"{name}: {wall_s:.0f} s on {usable_cores()} cores, {cpu_s:.0f} CPU s")


if __name__ == "__main__":
    main()
