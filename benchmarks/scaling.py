"""Peak memory and time of `lumigrad reconstruct` against the number of events.

    python benchmarks/scaling.py EVENTS [--sizes 200 2000] [-- OPTIONS OF RECONSTRUCT]

The events of EVENTS are repeated to fill a file of each size, and each file is fitted by a fresh process. An untimed
run over the smallest file fills the compilation cache first. Memory is that of the largest single process.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def repeat_events(source: Path, count: int, target: Path) -> None:
    from lumigrad.io.events import read_events, write_events

    with read_events(source) as events:
        write_events(target, (events[number % len(events)] for number in range(count)), events.detector)


def measure(events: Path, options: list[str]) -> tuple[float, float]:
    """Seconds, and peak resident megabytes."""
    output = ["-o", str(events.with_suffix(".csv")), "--force"]
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "lumigrad", "reconstruct", str(events), *output, *options])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("reconstruct failed")
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("events", type=Path)
    parser.add_argument("--sizes", type=int, nargs=2, default=[200, 2000])
    split = [*sys.argv, "--"].index("--")
    arguments, options = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    small, large = sorted(arguments.sizes)
    with tempfile.TemporaryDirectory() as folder:
        files = {count: Path(folder, f"{count}.h5") for count in (small, large)}
        # Elsewhere, because a child's peak memory starts from its parent's.
        with multiprocessing.get_context("spawn").Pool(1) as helper:
            helper.starmap(repeat_events, [(arguments.events, count, path) for count, path in files.items()])
        measure(files[small], options)
        results = {count: measure(path, options) for count, path in files.items()}
    print(f"{'events':>8} {'seconds':>9} {'s/event':>9} {'peak MB':>9}")
    for count, (seconds, megabytes) in results.items():
        print(f"{count:8} {seconds:9.1f} {seconds / count:9.3f} {megabytes:9.0f}")
    slower, larger = (after / before for before, after in zip(results[small], results[large], strict=True))
    print(f"{large / small:g} times the events took {slower:.2f} times as long, and {larger - 1:+.1%} memory")


if __name__ == "__main__":
    main()
