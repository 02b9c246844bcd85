"""Time and memory of reading hits tables: sound ones of two sizes, bombs, and damaged ones.

    python benchmarks/table_files.py [sizes] [bombs] [fuzz] [--events 1000] [--trials 500]

`sizes` converts a file of each kind, with 300 hits in each of EVENTS events, and one ten times larger. `bombs` gives
the same command small files that unpack to gigabytes. Each runs in a fresh process. `fuzz` changes a few bytes of a
small file of each kind, or cuts it, TRIALS times, and counts what ends in anything but events or a one-line refusal.
"""

import argparse
import bz2
import gzip
import lzma
import multiprocessing
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

HITS = 300
KINDS = ("flat.csv.gz", "flat.parquet", "shuffled.parquet", "lists.parquet", "lists.root", "flat.db", "folder")
BOMBS = ("bomb.gz", "bomb.bz2", "bomb.xz", "bomb.zst", "bomb.zip", "bomb.parquet", "bomb.root")


def write(path: Path, events: int, hits: int = HITS) -> None:
    """Random hits, in the kind of file that the name says."""
    import awkward as ak
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet as pq
    import uproot

    rng = np.random.default_rng(0)
    rows = events * hits
    columns = {
        "sensor": rng.integers(0, 800, rows),
        "charge_pe": rng.exponential(2, rows).round(3),
        "time_ns": rng.uniform(0, 100, rows).round(3),
    }
    flat = pa.table({"event": np.repeat(np.arange(events), hits), **columns})
    lists = {name: ak.unflatten(values, np.full(events, hits)) for name, values in columns.items()}
    match path.name:
        case "flat.csv.gz":
            with gzip.open(path, "wb", 1) as file:
                pyarrow.csv.write_csv(flat, file, pyarrow.csv.WriteOptions(quoting_style="none"))
        case "flat.parquet":
            pq.write_table(flat, path)
        case "shuffled.parquet":
            pq.write_table(flat.take(rng.permutation(rows)), path)
        case "lists.parquet":
            ak.to_parquet(ak.Array(lists), path)
        case "lists.root":
            with uproot.recreate(path) as file:
                tree = file.mktree("events", {name: one.type.content for name, one in lists.items()})
                for start in range(0, events, 100):
                    tree.extend({name: one[start : start + 100] for name, one in lists.items()})
        case "flat.db":
            with closing(sqlite3.connect(path)) as database, database:
                database.execute(f"CREATE TABLE hits ({', '.join(flat.column_names)})")
                cells = zip(*flat.to_pydict().values(), strict=True)
                database.executemany("INSERT INTO hits VALUES (?, ?, ?, ?)", cells)
        case "folder":
            path.mkdir()
            for start in range(0, events, 100):
                pq.write_table(flat.slice(start * hits, 100 * hits), path / f"part-{start}.parquet")


def write_bomb(path: Path) -> None:
    """One row, repeated to 4 GB of text (400 MB in a zip) or to 50 million hits."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq
    import uproot

    header, rows = b"event,sensor,charge_pe,time_ns\n", b"0,1,1.5,7\n" * 400_000
    zeros = dict.fromkeys(header.decode().strip().split(","), np.zeros(1_000_000, np.int32))
    packers = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
    packers[".zst"] = lambda content: pa.compress(content, "zstd", asbytes=True)
    if pack := packers.get(path.suffix):
        path.write_bytes(pack(header) + pack(rows) * 1000)
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("hits.csv", header + rows * 100)
    elif path.suffix == ".parquet":
        pq.write_table(pa.concat_tables([pa.table(zeros)] * 50), path)
    else:
        with uproot.recreate(path) as file:
            tree = file.mktree("hits", zeros)
            for _ in range(49):
                tree.extend(zeros)


def convert(path: Path) -> tuple[float, float, str]:
    """The CPU seconds, the peak megabytes and the last line of `lumigrad convert`."""
    command = [sys.executable, "-m", "lumigrad", "convert", path, "-o", path.with_name("out.h5"), "--force"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
        _, _, usage = os.wait4(process.pid, 0)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, said.splitlines()[-1]


def fuzz(path: Path, trials: int) -> tuple[Counter[str], float]:
    """How the reading of damaged copies of a file ended, and the most CPU seconds that one took."""
    import numpy as np

    import lumigrad as lg

    warnings.simplefilter("ignore", lg.InputWarning)
    write(path, 3, 10)
    lg.read_events(path).close()
    sound = np.frombuffer(path.read_bytes(), np.uint8)
    rng = np.random.default_rng(0)
    endings: Counter[str] = Counter()
    slowest_s = 0.0
    for trial in range(trials):
        content = sound.copy()
        content[rng.choice(np.flatnonzero(sound), 3)] = rng.integers(0, 256, 3)
        path.write_bytes(sound[: rng.integers(len(sound))] if trial % 5 == 0 else content)
        start = time.process_time()
        try:
            with lg.read_events(path) as events:
                list(events.stream(events.select()))
            endings["read"] += 1
        except lg.InputError as error:
            endings["refused" if len(str(error).splitlines()) == 1 else "REFUSED AT LENGTH"] += 1
        except Exception as error:
            endings[f"CRASHED ({type(error).__name__})"] += 1
        slowest_s = max(slowest_s, time.process_time() - start)
    return endings, slowest_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["sizes", "bombs", "fuzz"])
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--trials", type=int, default=500)
    arguments = parser.parse_args()
    # Files are made elsewhere, because a child's peak memory starts from its parent's.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as maker:
        for kind in KINDS * ("sizes" in arguments.parts):
            line = f"{kind:17}"
            for events in (arguments.events, 10 * arguments.events):
                path = Path(tempfile.mkdtemp(dir=folder), kind)
                maker.submit(write, path, events).result()
                cpu_s, peak_mb, said = convert(path)
                assert said.startswith("wrote"), said
                line += f" {events:7} events: {cpu_s:5.1f} CPU s, {peak_mb:4.0f} MB;"
            print(line, flush=True)
        for kind in BOMBS * ("bombs" in arguments.parts):
            maker.submit(write_bomb, path := Path(folder, kind)).result()
            cpu_s, peak_mb, said = convert(path)
            print(f"{kind:17} {cpu_s:5.1f} CPU s, {peak_mb:4.0f} MB; {said.replace(folder, '')}", flush=True)
        for kind in KINDS[:-1] * ("fuzz" in arguments.parts):
            endings, slowest_s = maker.submit(fuzz, Path(folder, kind), arguments.trials).result()
            print(f"{kind:17} {dict(endings)}; the slowest took {slowest_s:.2f} CPU s", flush=True)


if __name__ == "__main__":
    main()
