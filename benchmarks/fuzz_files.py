"""Damage files of WCSim, KM3NeT, Prometheus and graphnet at random, and read each one whole.

    python benchmarks/fuzz_files.py [--cases N] [--seed N] [FILE ...]

With no file it makes one of each kind, uncompressed, so that no checksum hides the damage from the
parsers. A case passes if it is read, or refused in one line, within the caps on memory and time.
"""

import argparse
import resource
import signal
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.parquet
import uproot
from made_files import MAKERS

import lumigrad as lg
from lumigrad.io.detectors.sensor_files import read_sensor_file

MOST_BYTES = 4 << 30
MOST_SECONDS = 10
_WORDS = (b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\x80\0\0\0", b"\x40\0\0\0", b"\x7f\xc0\0\0")


def payload(path: Path) -> np.ndarray:
    """The places of the bytes that reach our own code, unlike the headers that a library parses."""
    if path.suffix == ".root":
        with uproot.open(path) as file:
            branches = [one for name in file.keys(filter_classname="TTree") for one in file[name].values()]
            seeks = [zip(one.member("fBasketSeek"), one.member("fBasketBytes"), strict=True) for one in branches]
            return np.concatenate([start + np.arange(size) for pairs in seeks for start, size in pairs])
    footer = pyarrow.parquet.read_metadata(path).serialized_size if path.suffix == ".parquet" else 0
    return np.arange(path.stat().st_size - footer)


def damage(content: bytes, places: np.ndarray, rng: np.random.Generator) -> bytes:
    """The content cut short, or overwritten at up to three of the places."""
    if rng.random() < 0.05:
        return content[: rng.integers(len(content))]
    damaged = bytearray(content)
    # Files have long runs of padding, where damage does nothing.
    used = places[np.frombuffer(content, np.uint8)[places] != 0]
    for at in np.maximum(rng.choice(used, rng.integers(1, 4)) - rng.integers(4), 0):
        word = _WORDS[rng.integers(len(_WORDS))] if rng.random() < 0.4 else rng.bytes(1)
        damaged[at : at + len(word)] = word
    return bytes(damaged[: len(content)])


def outcome(path: Path, detector: Path | None) -> str:
    """`read` or `refused`. Whatever else happens is raised."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", lg.InputWarning)
            with lg.read_events(path, detector=detector) as events:
                for _ in events:
                    pass
                if events.origin.startswith("WCSim"):
                    read_sensor_file(path)
    except lg.InputError as error:
        assert "\n" not in str(error) and str(error).startswith(str(path)), error
        return "refused"
    return "read"


class TooSlow(BaseException):
    """No reader may take this for damage."""


def _too_slow(*_: object) -> None:
    raise TooSlow


def fuzz(original: Path, detector: Path | None, folder: Path, cases: int, seed: int) -> int:
    """Print the tally of one file, and return the number of failures."""
    content = original.read_bytes()
    path = folder / f"damaged{original.suffix}"
    inside, anywhere = payload(original), np.arange(len(content))
    tally: Counter[str] = Counter()
    slowest_s = 0.0
    for case in range(cases):
        places = inside if case % 5 else anywhere
        path.write_bytes(damage(content, places, np.random.default_rng([seed, case])))
        start_s = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
        try:
            tally[outcome(path, detector)] += 1
        except (Exception, TooSlow) as error:
            tally["failed"] += 1
            print(f"  case {case}: {error!r:.200}")
        signal.setitimer(signal.ITIMER_PROF, 0)
        slowest_s = max(slowest_s, time.process_time() - start_s)
    counts = ", ".join(f"{tally[name]} {name}" for name in ("read", "refused", "failed"))
    print(f"{original.name}: {counts}; the slowest took {slowest_s:.2f} s", flush=True)
    return tally["failed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    signal.signal(signal.SIGPROF, _too_slow)
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        made = (make(folder / file, compress=False)[:2] for file, make in MAKERS.items())
        samples = [(file, None) for file in args.files] or made
        failures = sum(fuzz(file, detector, folder, args.cases, args.seed) for file, detector in samples)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
