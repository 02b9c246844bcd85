"""Resolution, time and memory of the track fit, through the command line as a user runs it.

python benchmarks/tracks.py mu e                # generated Geant4 samples, by name
python benchmarks/tracks.py --events 50 box hyper-k juno-like orca-like
python benchmarks/tracks.py mu --file events.h5 --truth truth.csv    # your own events, fitted like that sample
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SAMPLES = {  # name: detector, options of simulate, options of reconstruct
    "mu": ("sk-like", "--particle mu --energy 1000", "--particle mu"),
    "wcsim-sk": ("wcsim-sk", "--particle mu --energy 1000", "--particle mu"),
    "e": ("sk-like", "--particle e --energy 1000", "--particle e"),
    "mixed-mu": ("sk-like", "--particle mu --energy 200:2000 --fiducial 0.88", ""),
    "mixed-e": ("sk-like", "--particle e --energy 200:2000 --fiducial 0.88", ""),
    "mu-leaving": ("sk-like", "--particle mu --energy 1000:3000 --vertex 14,0,0 --direction 2,1,1", "--particle mu"),
    "mu-rings": ("sk-like", "--particle mu --energy 1000", "--tracks auto"),
    "e-rings": ("sk-like", "--particle e --energy 1000", "--tracks auto"),
    "mu-plus-e": ("sk-like", "--particle mu --energy 300:1000 --particle e --energy 100:600", "--tracks auto"),
    "pi0": ("sk-like", "--particle pi0 --energy 100:600", "--tracks auto"),
    "box": ("box", "--particle mu --energy 400", "--particle mu"),
    "hyper-k": ("hyper-k", "--particle mu --energy 1000", "--particle mu"),
    "juno-like": ("juno-like", "--particle mu --energy 1000", "--particle mu"),
    "orca-like": ("orca-like", "--particle mu --energy 20000", "--particle mu"),
}


class Done(NamedTuple):
    output: str
    wall_s: float
    cpu_s: float
    peak_mb: float


def lumigrad(*words: object, cache: str | None = None) -> Done:
    environment = os.environ | ({} if cache is None else {"LUMIGRAD_CACHE": cache})
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "lumigrad", *map(str, words)], stdout=subprocess.PIPE, text=True, env=environment
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"lumigrad {words[0]} failed")
    peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Done(output, time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak_mb)


def generate(name: str, events: int, folder: Path) -> Path:
    detector, options, _ = SAMPLES[name]
    path = folder / f"{name}-{events}.h5"
    if not path.exists():
        lumigrad("simulate", "-d", detector, *options.split(), "-n", events, "--seed", 1, "-o", path)
    return path


def measure(name: str, file: Path, truth: Path, events: int, folder: Path) -> dict[str, float]:
    """The time per event leaves out the start-up, which a run of one event measures after another has compiled."""
    detector, _, options = SAMPLES[name]
    fits = folder / f"{name}.csv"
    command = ("reconstruct", file, "-d", detector, *options.split(), "-o", fits, "--force")
    lumigrad(*command, "--events", f"0:{min(events, 12)}")
    start, whole = (lumigrad(*command, "--events", f"0:{count}") for count in (1, events))
    scores = json.loads(lumigrad("evaluate", fits, truth, "--events", f"0:{events}", "--json").output)
    return scores | {
        "start_s": start.wall_s,
        "s_per_event": (whole.wall_s - start.wall_s) / max(events - 1, 1),
        "cpu_s_per_event": (whole.cpu_s - start.cpu_s) / max(events - 1, 1),
        "peak_mb": whole.peak_mb,
    }


def ring_shares(fits: Path, truth: Path) -> dict[str, float]:
    """The shares of events with one track, with just the true tracks (named rightly, within 10°), and like a pi0."""
    # Not at the top, because a child's peak memory starts from its parent's.
    from lumigrad.io.results.track_tables import read_fits, read_truth
    from lumigrad.studies.resolution import residuals

    true, rows = read_truth(truth), []
    for number, fit in read_fits(fits).items():
        kinds, misses = [track.particle.kind for track in fit.tracks], residuals(fit, true[number])
        found = len(kinds) == len(misses) and all(miss.right_particle and miss.direction_deg < 10 for miss in misses)
        rows.append((len(kinds) == 1, found, len(kinds) == 2 and "mu" not in kinds and 100 < fit.mass_mev < 170))
    shares = (sum(column) / len(rows) for column in zip(*rows, strict=True))
    return dict(zip(("one_track", "all_tracks_found", "tagged_pi0"), shares, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("samples", nargs="+", choices=SAMPLES)
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("--file", type=Path, help="fit this event file instead of generated events")
    parser.add_argument("--truth", type=Path, help="its truth table, if the file holds none")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the events and the fit tables")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        for name in args.samples:
            file = args.file or generate(name, args.events, folder)
            figures = measure(name, file, args.truth or file, args.events, folder)
            if "--tracks" in SAMPLES[name][2]:
                figures |= ring_shares(folder / f"{name}.csv", args.truth or file)
            numbers = {key: round(value, 3) for key, value in figures.items() if isinstance(value, int | float)}
            print(name, json.dumps(numbers), flush=True)


if __name__ == "__main__":
    main()
