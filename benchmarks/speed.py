"""The speed of this checkout, each figure beside that of release 0.2 from the same run. Run it on an idle machine.

    python benchmarks/speed.py [--only start muon rings pairs rays calibration] [--events N] [--runs DATA]

It needs the geant4 extra, and takes release 0.2 from the git history. That release also simulates the events that
both fit. Fits are timed through the command line, and their resolutions are printed with their times.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tracks import generate, lumigrad, measure, ring_shares

BASELINE = "1a9f13a"
CHECKOUT = Path(__file__).parents[1]
PARTS = ("start", "muon", "rings", "pairs", "rays", "calibration")


def unpack(folder):
    """Both versions' sources, with the bytecode that an install would give them."""
    archive = subprocess.run(["git", "archive", BASELINE, "src"], cwd=CHECKOUT, check=True, capture_output=True)
    (folder / "old.tar").write_bytes(archive.stdout)
    shutil.unpack_archive(folder / "old.tar", folder / "old", filter="data")
    shutil.copytree(CHECKOUT / "src", folder / "new" / "src", dirs_exist_ok=True)
    compileall.compile_dir(folder, quiet=1)


@contextmanager
def running(version, folder):
    """Child processes then import that version, which has a cache of its own."""
    before = dict(os.environ)
    os.environ.update(PYTHONPATH=str(folder / version / "src"), LUMIGRAD_CACHE=str(folder / version / "cache"))
    yield
    os.environ.clear()
    os.environ.update(before)


def both(folder, work):
    """The results of this checkout, and of the baseline."""
    results = []
    for version in ("new", "old"):
        with running(version, folder):
            results.append(work())
    return results


def script(name, *arguments):
    command = [sys.executable, str(Path(__file__).with_name(name)), *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def row(work, new, old, unit="s"):
    print(f"{work:44}{new:8.3g} {unit:2}{old:8.3g} {unit:2}{old / new:7.2f} times faster", flush=True)


def detail(keys, *results):
    for version, result in zip(("now", "0.2"), results, strict=False):
        print(f"    {version}:", ", ".join(f"{key} {result[key]:.3g}" for key in keys), flush=True)


def sample(name, events, folder, version="old"):
    with running(version, folder):
        return generate(name, events, folder)


def start(folder, args):
    events = sample("mu", args.events, folder)
    command = ("reconstruct", events, "--particle", "mu", "--events", "0:1", "-o", folder / "one.csv", "--force")

    def cold_and_warm():
        shutil.rmtree(os.environ["LUMIGRAD_CACHE"], ignore_errors=True)
        cold_s, *warm_s = (lumigrad(*command).wall_s for _ in range(4))
        return cold_s, sorted(warm_s)[1]

    new, old = both(folder, cold_and_warm)
    row("start to first fit, empty cache", new[0], old[0])
    row("start to first fit, warm cache", new[1], old[1])


def muon(folder, args):
    keys = "cpu_s_per_event", "vertex_cm", "direction_deg", "momentum_percent", "peak_mb"
    events = sample("mu", args.events, folder)
    new, old = both(folder, lambda: measure("mu", events, events, args.events, folder))
    row("a 1 GeV muon in sk-like, in a batch", new["s_per_event"], old["s_per_event"])
    detail(keys, new, old)
    events = sample("wcsim-sk", args.events, folder, "new")
    with running("new", folder):
        real = measure("wcsim-sk", events, events, args.events, folder)
    ratio = real["s_per_event"] / new["s_per_event"]
    print(f"{'the same in wcsim-sk':44}{real['s_per_event']:8.3g} s {ratio:18.2f} times as long")
    detail(keys, real)


def rings(folder, args):
    name, count = "mu-plus-e", max(args.events // 4, 2)
    events = sample(name, count, folder)

    def work():
        return measure(name, events, events, count, folder) | ring_shares(folder / f"{name}.csv", events)

    new, old = both(folder, work)
    row("--tracks auto on two rings", new["s_per_event"], old["s_per_event"])
    detail(("cpu_s_per_event", "all_tracks_found", "vertex_cm", "direction_deg", "momentum_percent"), new, old)


def pairs(folder, args):
    with running("new", folder):
        print(script("pairs.py"), flush=True)


def rays(folder, args):
    def times(study):
        return both(folder, lambda: json.loads(script("ray_times.py", study)))

    geant4_per_s = float(script("geant4_photons.py").split()[-1])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"Geant4 tracks {geant4_per_s:,.0f} optical photons a second on one core")
    for study, work, used in (("kernel", "the kernel, one core", 1), ("predict", f"predict, {cores} cores", cores)):
        new_s, old_s = (one["wall_s"] for one in times(study))
        row(f"1e5 rays: {work}", 1e3 * new_s, 1e3 * old_s, "ms")
        geant4_s = 1e5 / (used * geant4_per_s)
        print(f"    times Geant4's rate per core: now {geant4_s / new_s:.1f}, 0.2 {geant4_s / old_s:.1f}", flush=True)
    row("1e5 relaxed rays of a muon, one core", *(1e3 * one["wall_s"] for one in times("relaxed")), "ms")


def calibration(folder, args):
    new, old = both(folder, lambda: json.loads(script("ray_times.py", "calibration", *filter(None, [args.runs]))))
    row("the 40-run calibration", new["wall_s"], old["wall_s"])
    detail(("typical_error", "pull_rms", "efficiency_rms", "efficiency_pull_width", "chi2_per_dof"), new, old)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--events", type=int, default=200, help="muons; a quarter as many events have two rings")
    parser.add_argument("--runs", type=Path, help="the DATA of calibration_reference.py, in place of drawn runs")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the events and the caches")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        unpack(folder)
        print(f"{'':44}{'now':>8}{'0.2':>11}")
        for part in (start, muon, rings, pairs, rays, calibration):
            if part.__name__ in args.only:
                part(folder, args)


if __name__ == "__main__":
    main()
