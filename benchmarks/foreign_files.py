"""The speed and the memory of reading the files of WCSim, KM3NeT, Prometheus and graphnet.

    python benchmarks/foreign_files.py [--events N] [--hits N] [FILE ...]

With no file it makes two of each kind, one with ten times the events of the other. The default
event has the 3,500 digits of a muon of 1 GeV in Super-K. Each file is read whole in a fresh
process, whose CPU time and peak memory are given.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path


def peak_mb() -> float:
    """The peak memory of this process. Unlike `getrusage`, it owes nothing to its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def read(path: Path, detector: str | None) -> None:
    """Print one line on one file. The time leaves out the imports, the opening and one event."""
    import lumigrad as lg

    warnings.simplefilter("ignore", lg.InputWarning)
    with lg.read_events(path, detector=detector) as events:
        events.hits(len(events) - 1)
        start_s = time.process_time()
        hits = sum(len(event.hits) for event in events)
        rate = len(events) / (time.process_time() - start_s)
    print(
        f"{path.name[:28]:28} {path.stat().st_size / 1e6:7.1f} MB {len(events):6} events {hits:10,} hits "
        f"{rate:7.0f} events/s, peak {peak_mb():.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("-d", "--detector")
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("--hits", type=int, default=3500)
    args = parser.parse_args()
    if len(args.files) == 1:
        return read(args.files[0], args.detector)

    def read_apart(path: Path, detector: str | Path | None) -> None:
        subprocess.run([sys.executable, __file__, path, *(["-d", detector] if detector else [])], check=True)

    for path in args.files:
        read_apart(path, args.detector)
    if not args.files:
        from made_files import MAKERS

        for name, make in MAKERS.items():
            for events in (args.events, 10 * args.events):
                with tempfile.TemporaryDirectory() as folder:
                    read_apart(*make(Path(folder) / name, events, args.hits)[:2])


if __name__ == "__main__":
    main()
