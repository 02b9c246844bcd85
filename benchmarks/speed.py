"""Every speed and memory figure, each beside its baseline from the same run. Run it on an idle machine.

    python benchmarks/speed.py [--only transport tracks start rays calibration design scaling] [--runs DATA]

It needs the geant4 extra. The design scan starts with an empty cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tracks import generate, lumigrad, measure

from lumigrad.batch.pool import usable_cores
from lumigrad.cli.main import EVENT_PER_THREAD

PARTS = ("transport", "start", "tracks", "rays", "calibration", "design", "scaling")


def script(name, *arguments, **variables):
    command = [sys.executable, str(Path(__file__).with_name(name)), *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | variables)
    return done.stdout.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("--runs", type=Path, help="the DATA of calibration_reference.py, in place of drawn runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "transport" in args.only:
            print(script("transport.py", "speed", "--geant4-rate", script("geant4_photons.py").split()[-1]))
            print(script("transport.py", "memory"), flush=True)
        if {"start", "tracks", "rays"} & set(args.only):
            events = generate("mu", args.events, folder)
            first = ("reconstruct", events, "--particle", "mu", "--events", "0:1", "-o", folder / "one.csv", "--force")
        if "start" in args.only:
            cold, warm = (lumigrad(*first, cache=str(folder / "cache")) for _ in range(2))
            print(f"start to first fit: {warm.wall_s:.1f} s ({warm.cpu_s:.1f} CPU s) with a warm cache")
            print(f"  {cold.wall_s:.1f} s ({cold.cpu_s:.1f} CPU s) with an empty one")
            print(f"--help: {lumigrad('--help').wall_s:.2f} s", flush=True)
        if {"tracks", "rays"} & set(args.only):
            fit = measure("mu", events, events, args.events, folder)
            each_s, each_cpu_s = fit["s_per_event"], fit["cpu_s_per_event"]
            print(f"1 GeV muon: {each_s:.2f} s ({each_cpu_s:.2f} CPU s) each, {fit['peak_mb']:.0f} MB", flush=True)
        if "rays" in args.only:
            times = script("ray_fit.py", events, "-n", 3 * usable_cores(), "--only-time", **EVENT_PER_THREAD)
            wall_s, cpu_s = map(float, times.split())
            print(f"  by rays: {wall_s:.0f} s ({cpu_s:.0f} CPU s) each")
            print(f"  {wall_s / each_s:.0f} times as long ({cpu_s / each_cpu_s:.0f} times in CPU time)", flush=True)
        if "calibration" in args.only:
            print(script("calibration_reference.py", *filter(None, [args.runs]), "--starts", 0), flush=True)
        if "design" in args.only:
            print(script("design.py", LUMIGRAD_CACHE=str(folder / "empty"), **EVENT_PER_THREAD), flush=True)
        if "scaling" in args.only:
            print(script("scaling.py", "--", "--particle", "mu"))


if __name__ == "__main__":
    main()
