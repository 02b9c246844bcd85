"""Files in the layouts of WCSim, KM3NeT, Prometheus and graphnet, with random hits.

Each maker takes a path and the numbers of events and of hits in each. What it wrote is in the
`Made` that it returns, for a reader to be compared with.
"""

import json
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import awkward
import made_wcsim
import numpy as np
import pyarrow
import pyarrow.parquet
import uproot

MODULES_M = np.array([(x, y, z) for x, y in ((0, 0), (20, 3), (5, 21)) for z in (-10, -20, -30, -40)], float)
"""An array of three strings of four modules."""
TUBE_FACING = np.array([(0, 0, -1), (1, 0, 0), (-0.6, 0.8, 0)], float)
TUBES_M = (MODULES_M[:, None] + 0.2 * TUBE_FACING).reshape(-1, 3)
MODULE_IDS = 808_000_500 - 7 * np.arange(len(MODULES_M))
T0_NS = 207_000.25 + 1.5 * np.arange(len(TUBES_M))


class Made(NamedTuple):
    """A file, the detector to read it with, and its hits as (events, hits) arrays."""

    path: Path
    detector: Path | None
    sensor: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray


def _random_hits(events: int, hits: int, sensors: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    shape = (events, hits)
    return rng.integers(sensors, size=shape), rng.integers(2, 40, shape) / 4, rng.uniform(900, 1100, shape)


def sphere_of_tubes(count: int, radius_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the directions of tubes that are spread evenly over a sphere."""
    z = np.linspace(-1, 1, 2 * count + 1)[1::2]
    turn = np.pi * (3 - 5**0.5) * np.arange(count)
    outward = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    return radius_m * outward, -outward


def wcsim(path: Path, events: int = 3, hits: int = 20, compress: bool = True) -> Made:
    """The same event of a muon again and again, with three raw photoelectrons for each digit."""
    count = 3 * hits
    sensor, charge_pe, time_ns = _random_hits(1, hits, count)
    geometry = {"fWCNumPMT": count, "fWCPMTRadius": 25.4}
    geometry["fPMTArray"] = made_wcsim.tubes(*sphere_of_tubes(count, 0.25 * count**0.5))
    muon = {"fIpnu": [13], "fE": [605.6584], "fDir": [[0, 0, 1]], "fStart": [[10, 20, 30]], "fId": [1]}
    raw = np.random.default_rng(1).normal(size=(3 * hits, 17))
    photons = {"fTruetime": raw[:, 0], "fPhotonPath": raw[:, 1:]}
    first = made_wcsim.trigger(25.5, sensor[0] + 1, charge_pe[0], time_ns[0], fTracks=muon, fCherenkovHitTimes=photons)
    options = {"DetectorName": "Ball", "TriggerOffset": 950}
    made_wcsim.write_wcsim(path, geometry, [{"wcsimrootevent": [first]}] * events, options, compress=compress)
    return Made(path, None, *(one.repeat(events, 0) for one in (sensor, charge_pe, time_ns)))


def write_detx(path: Path) -> Path:
    lines = ["49 v2", "0 1e10", "UTM WGS84 32N 0 0 0", str(len(MODULES_M))]
    for module, module_id in enumerate(MODULE_IDS):
        lines.append(f"{module_id} {module // 4 + 1} {module % 4 + 1} 3")
        for tube in range(3 * module, 3 * module + 3):
            lines.append(" ".join(map(str, [tube, *TUBES_M[tube], *TUBE_FACING[tube % 3], T0_NS[tube]])))
    path.write_text("\n".join(lines) + "\n")
    return path


def write_geo(path: Path, depth_m: float = 0.0) -> Path:
    rows = [f"{x} {y} {z - depth_m} {at // 4 + 1} {at % 4 + 1}" for at, (x, y, z) in enumerate(MODULES_M)]
    path.write_text("\n".join(["### Metadata ###", "Medium: ice", "### Modules ###", *rows]) + "\n")
    return path


def km3net(path: Path, events: int = 3, hits: int = 20, compress: bool = True, raw: bool = False) -> Made:
    """Each event has a neutrino, a pion, and a muon of 50 GeV that starts 500 ns into its frame."""
    sensor, charge_pe, time_ns = _random_hits(events, hits, len(TUBES_M))
    counts_ns = time_ns.round()
    time_ns = counts_ns + T0_NS[sensor]
    hit = {"dom_id": MODULE_IDS[sensor // 3], "channel_id": sensor % 3, "tot": np.full(sensor.shape, 30)}
    hit |= {"tdc": counts_ns, "t": time_ns, "a": charge_pe}
    for axis, name in enumerate("xyz"):
        hit |= {f"pos.{name}": TUBES_M[sensor, axis], f"dir.{name}": TUBE_FACING[sensor % 3, axis]}
    if raw:
        hit |= {name: 0 * hit[name] for name in list(hit)[3:]} | {"t": counts_ns}
        charge_pe = np.full(sensor.shape, 1.67)
    track = {"type": [14, 211, -13], "status": [100, 1, 1], "E": [200.0, 150, 50], "t": [0.0] * 3}
    track |= {"pos.x": [1.0] * 3, "pos.y": [2.0] * 3, "pos.z": [3.0] * 3, "dir.z": [-1.0] * 3}
    lists = {"hits": hit, "mc_trks": {name: np.tile(one, (events, 1)) for name, one in track.items()}}
    branches = {name: awkward.from_regular(awkward.zip(columns)) for name, columns in lists.items()}
    branches |= {"id": np.arange(events) + 1, "run_id": np.full(events, 5971)}
    branches |= {"frame_index": np.full(events, 4), "mc_t": np.full(events, 3e8 + 500)}
    with uproot.recreate(path, compression=uproot.ZLIB(1) if compress else None) as file:
        types = {name: awkward.type(one).content for name, one in branches.items()}
        tree = file.mktree("E", types, field_name=lambda outer, inner: f"{outer}.{inner}")
        for start in range(0, events, 20):
            tree.extend({name: one[start : start + 20] for name, one in branches.items()})
    return Made(path, write_detx(path.with_suffix(".detx")), sensor, charge_pe, time_ns)


def prometheus(path: Path, events: int = 3, hits: int = 20, compress: bool = True) -> Made:
    """Each event has hadrons, and a muon of 50 GeV that moves along x. There is one row group."""
    sensor, _, time_ns = _random_hits(events, hits, len(MODULES_M))
    photons = {f"sensor_pos_{name}": MODULES_M[sensor, axis] for axis, name in enumerate("xyz")}
    photons |= {"string_id": sensor // 4 + 1, "sensor_id": sensor % 4 + 1, "t": time_ns}
    states = {"type": [-2000001006.0, 13], "energy": [150.0, 50], "zenith": [1, np.pi / 2], "azimuth": [1.0, 0]}
    states |= {"x": [1.0, 1], "y": [2.0, 2], "z": [3.0, 3]}
    truth = {f"final_state_{name}": np.tile(one, (events, 1)) for name, one in states.items()}
    records = {
        record: awkward.Array({name: awkward.from_regular(one) for name, one in lists.items()})
        for record, lists in (("mc_truth", truth), ("photons", photons))
    }
    config = {"run": {"run number": 853}, "photon propagator": {"name": "PPC"}}
    table = awkward.to_arrow_table(awkward.Array(records))
    table = table.replace_schema_metadata({"config_prometheus": json.dumps(config)})
    pyarrow.parquet.write_table(table, path, compression="snappy" if compress else "none")
    return Made(path, write_geo(path.with_suffix(".geo")), sensor, np.ones(sensor.shape), time_ns)


def graphnet(path: Path, events: int = 3, hits: int = 20, compress: bool = True) -> Made:
    """Events 10, 20, ..., each of a neutrino from the zenith, which makes a muon of 50 GeV."""
    sensor, charge_pe, time_ns = _random_hits(events, hits, len(MODULES_M))
    event_no = 10 * np.arange(1, events + 1)
    pulses = np.column_stack([event_no.repeat(hits), MODULES_M[sensor.ravel()], time_ns.ravel(), charge_pe.ravel()])
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE pulses (event_no INTEGER, dom_x, dom_y, dom_z, dom_time, charge)")
        database.executemany("INSERT INTO pulses VALUES (?, ?, ?, ?, ?, ?)", map(np.ndarray.tolist, pulses))
        database.execute("CREATE INDEX event_no_pulses ON pulses (event_no)")
        database.execute(
            "CREATE TABLE truth (event_no INTEGER PRIMARY KEY, RunID, pid, interaction_type, energy, "
            "energy_track, position_x, position_y, position_z, zenith, azimuth)"
        )
        row = "INSERT INTO truth VALUES (?, 140000.0, -14.0, 1.0, 200, 50, 1, 2, 3, 0, 0)"
        database.executemany(row, zip(event_no.tolist()))
    return Made(path, write_geo(path.with_suffix(".geo")), sensor, charge_pe, time_ns)


MAKERS = {"wcsim.root": wcsim, "km3net.root": km3net, "prometheus.parquet": prometheus, "graphnet.db": graphnet}
"""By the name of a file to make."""
