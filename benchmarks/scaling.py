"""Peak memory and time of `lumigrad reconstruct` against the number of events.

    python benchmarks/scaling.py [EVENTS] [--sizes 200 2000] [-- OPTIONS OF RECONSTRUCT]

The events of EVENTS are repeated to fill a file of each size, and each file is fitted by a fresh process. By default
they are 50 muons of 1 GeV in `sk-like` with 2,000 sensors. An untimed run fills the compilation cache first. Memory is
that of the largest single process.
"""

import argparse
import multiprocessing
import sys
import tempfile
from pathlib import Path

from tracks import lumigrad


def generate(target: Path) -> None:
    import lumigrad as lg

    lg.use_cache()
    detector = lg.preset("sk-like", geometry={"sensors": 2000})
    lg.write_events(target, lg.simulate(detector, lg.Gun.single("mu", 1000), 50), detector)


def repeat_events(source: Path, count: int, target: Path) -> None:
    from lumigrad.io.events.formats import read_events, write_events

    with read_events(source) as events:
        write_events(target, (events[number % len(events)] for number in range(count)), events.detector)


def measure(events: Path, options: list[str]) -> tuple[float, float, float]:
    """Seconds, CPU seconds, and peak resident megabytes."""
    done = lumigrad("reconstruct", events, "-o", events.with_suffix(".csv"), "--force", *options)
    return done.wall_s, done.cpu_s, done.peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("events", type=Path, nargs="?")
    parser.add_argument("--sizes", type=int, nargs=2, default=[200, 2000])
    split = [*sys.argv, "--"].index("--")
    arguments, options = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    small, large = sorted(arguments.sizes)
    with tempfile.TemporaryDirectory() as folder:
        files = {count: Path(folder, f"{count}.h5") for count in (small, large)}
        # Elsewhere, because a child's peak memory starts from its parent's.
        with multiprocessing.get_context("spawn").Pool(1) as helper:
            source = arguments.events or Path(folder, "source.h5")
            if not arguments.events:
                helper.apply(generate, (source,))
            helper.starmap(repeat_events, [(source, count, path) for count, path in files.items()])
        measure(files[small], [*options, "--events", "0:4"])
        results = {count: measure(path, options) for count, path in files.items()}
    print(f"{'events':>8} {'seconds':>9} {'CPU s':>9} {'peak MB':>9}")
    for count, (seconds, cpu_s, megabytes) in results.items():
        print(f"{count:8} {seconds:9.1f} {cpu_s:9.1f} {megabytes:9.0f}")
    slower, dearer, larger = (after / before for before, after in zip(results[small], results[large], strict=True))
    print(f"{large / small:g} times the events: {slower:.2f} times the time, {dearer:.2f} times the CPU time")
    print(f"peak memory: {larger - 1:+.1%}")


if __name__ == "__main__":
    main()
