"""Remake the studies of Alterkait et al. (LUCiD) at a size that suits 2 cores.

    python benchmarks/paper.py [-o DIR] [--only NAME ...] [--size FACTOR]

Each study leaves NAME.png and NAME.csv in DIR, replacing older ones, and numbers.md gathers the tables that are there.
`--size` scales the events, photons and rays; below 0.2, scans also keep only the two ends of their range.
"""

import argparse
import csv
import shutil
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from calibration_reference import distant, drawn
from lumigrad.calibration.track_events import KnownEvent
from matplotlib.figure import Figure

from lumigrad.batch.pool import pool, usable_cores
from lumigrad.batch.run import Batch
from lumigrad.cache import use_cache
from lumigrad.calibration.fit import calibrate
from lumigrad.cli.common import progress_bar
from lumigrad.detector.presets import preset
from lumigrad.emission.lamps import Flash
from lumigrad.io.scan import scan_of
from lumigrad.io.tables.table import write_table
from lumigrad.plots.event import event_figure
from lumigrad.plots.files import save_figure
from lumigrad.plots.fitting import convergence_figure, landscape_figure
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.studies.design import PICTURE, TABLE, run_scan
from lumigrad.studies.resolution import QUANTITIES, evaluate
from lumigrad.tracking.inspect import Inspection
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.planning import suited_tracing
from lumigrad.transport.sampled import survival

FLASH = Flash(np.zeros(3), 405.0, 1e6)


def some(values, size):
    return list(values) if size >= 0.2 else [values[0], values[-1]]


def scaled(count, size):
    return max(round(count * size), 2)


def panels(count=1):
    figure = Figure((0.5 + 5.5 * count, 4.2), layout="constrained")
    return figure, figure.subplots(1, count)


def keep(stem, figure, rows):
    save_figure(figure, stem.with_suffix(".png"))
    write_table(stem.with_suffix(".csv"), {name: np.array([row[name] for row in rows]) for name in rows[0]})


def time_study(stem, size):
    """Time of one expected trace in sk-like, against rays and depth."""
    detector, rows, (figure, axes) = preset("sk-like"), [], panels()
    depths, counts = some((1, 2, 4, 8), size), some([scaled(count, max(size, 0.1)) for count in (1e5, 3e5, 1e6)], size)

    def span_ms(depth, rays, repeat):
        began = time.perf_counter()
        jax.block_until_ready(trace(detector, FLASH, jax.random.key(repeat), Tracing(rays, depth)))
        return 1e3 * (time.perf_counter() - began)

    # In rounds, so that a busy moment falls on all points alike. The first round compiles.
    rounds = [[[span_ms(depth, rays, repeat) for rays in counts] for depth in depths] for repeat in range(16)]
    for depth, times_ms in zip(depths, np.median(rounds[1:], axis=0), strict=True):
        rows += [{"depth": depth, "rays": rays, "time_ms": ms} for rays, ms in zip(counts, times_ms, strict=True)]
        axes.plot(counts, times_ms, "o-", label=f"depth {depth}")
    axes.set(xlabel="rays", ylabel="time (ms)", xlim=0, ylim=0)
    axes.legend()
    keep(stem, figure, rows)


def depth_study(stem, size):
    """Light still in flight after each leg, in the paper's murky test tanks and in sk-like."""
    murky = {
        "medium": {"rayleigh_m": 40, "mie_m": np.inf, "absorption_m": 200},
        "wall": {"reflectivity": 0.25},
        "sensors": {"reflectivity": 0.25},
    }
    tanks = {
        "murky, radius 20 m, height 40 m": {"geometry": {"radius_m": 20, "height_m": 40}, **murky},
        "murky, radius 35 m, height 70 m": {"geometry": {"radius_m": 35, "height_m": 70}, **murky},
        "sk-like": {},
    }
    depths, rows, (figure, axes) = np.arange(1, 13), [], panels()
    for name in some(list(tanks), size):
        detector = preset("sk-like", **tanks[name])
        draws = [survival(detector, FLASH, jax.random.key(seed)) for seed in range(scaled(40, size))]
        left = np.mean([np.pad(alive, (0, 13))[depths] for alive in draws], axis=0)
        axes.semilogy(depths[left > 0], left[left > 0], "o-", label=name)
        rows += [{"tank": name, "depth": depth, "left_percent": 100 * left[depth - 1]} for depth in (1, 2, 4, 8, 12)]
    axes.set(xlabel="depth", ylabel="share of the light left")
    axes.legend()
    keep(stem, figure, rows)


def calibration_study(stem, size):
    """A joint calibration from a distant start. The paper's runs have 1e8 photons each, and these 1e7 at size 1."""
    with pool(threads=usable_cores()) as map_:
        detector, runs, counts, truth, efficiency = drawn(map_, 1e7 * size)
        result = calibrate(distant(detector, runs, 1), runs, counts, map_=map_)

    figure, (steps, sensors) = panels(2)
    rows, colours = [], {}
    for one, value, trail in zip(result.estimates, truth.values(), result.trail.T, strict=False):
        label = None if one.name in colours else one.name
        steps.semilogy(trail / value, color=colours.setdefault(one.name, f"C{len(colours)}"), label=label)
        off, error = 100 * (one.value / value - 1), 100 * one.error / value
        rows.append({"parameter": one.label, "off_percent": off, "error_percent": error})
    misses = (result.efficiency / efficiency - 1, result.efficiency_err / efficiency)
    rows.append(dict(zip(rows[0], ("efficiencies (rms)", *100 * np.nanmean(np.square(misses), 1) ** 0.5), strict=True)))
    steps.axhline(1, color="k", linewidth=0.5)
    steps.set(xlabel="step", ylabel="fitted / true")
    steps.legend(fontsize=8)
    sensors.plot(efficiency, result.efficiency, ",")
    sensors.set(xlabel="true efficiency", ylabel="fitted efficiency")
    keep(stem, figure, rows)


def tracking_study(stem, size):
    """Convergence of 1 GeV muon fits, and the loss of the first event about its truth (tracking-landscape.png)."""
    detector = preset("sk-like")
    events = list(simulate(detector, Gun.single("mu", 1000.0), scaled(40, size)))
    with pool(threads=usable_cores()) as map_:
        fits = list(map_(Reconstructor(detector, particle="mu"), [event.hits for event in events]))
    result = evaluate(fits, [event.truth for event in events])
    row = {"events": len(events), "steps": np.median([len(fit.history) for fit in fits])}
    row |= {name: getattr(result, name) for name in QUANTITIES}
    keep(stem, convergence_figure(fits, [event.truth[0] for event in events]), [row])
    loss, grid = Inspection(detector, events[0].hits, events[0].truth).loss("along_m", "t0_ns"), np.linspace(-1, 1, 15)
    figure = landscape_figure(loss, 0.8 * grid, 3 * grid, ("along the track (m)", "t0 (ns)"), mark=(0, 0))
    save_figure(figure, f"{stem}-landscape.png")


def scanned(stem, content):
    with tempfile.TemporaryDirectory() as scratch, progress_bar(stem.name) as progress:
        run_scan(scan_of(content), scratch, Batch(threads=usable_cores(), progress=progress))
        shutil.copy(Path(scratch, TABLE), stem.with_suffix(".csv"))
        shutil.copy(Path(scratch, PICTURE), stem.with_suffix(".png"))


def rays_study(stem, size):
    """Resolution of the ray method against its rays, for 1 GeV muons. The forecast is that of quadrature."""
    counts = [10_000, 40_000, 150_000] if size >= 0.2 else [5_000]
    scanned(stem, {"method": "rays", "events": scaled(10, size), "vary": {"rays": counts}})


def energy_study(stem, size):
    """Resolution against the muon's energy."""
    scanned(stem, {"events": scaled(60, size), "vary": {"energy_mev": some((300, 600, 1000, 1500, 2000), size)}})


def sensors_study(stem, size):
    """Resolution against the number of sensors, for 1 GeV muons."""
    counts = some((2000, 4000, 7000, 10764, 15000), size)
    scanned(stem, {"events": scaled(60, size), "vary": {"geometry.sensors": counts}})


def wbls_study(stem, size):
    """Loss and gradient in the scintillation yield, for one 1 GeV muon in 5 % WbLS (its display: wbls-event.png)."""
    detector = preset("juno-like", medium={"base": "wbls-5"})
    (event,) = simulate(detector, Gun.single("mu", 1000.0))
    known, logs = KnownEvent.of(detector, event.hits, event.truth), np.linspace(-0.3, 0.3, 13)
    tracing = suited_tracing(detector, known.sources[0], scaled(200_000, max(size, 0.25)))
    parts = [known.evidence(detector, ("photons_per_mev",), log[None], jax.random.key(0), tracing) for log in logs]
    losses, gradients = np.array([(part.loss, part.gradient[0]) for part in parts]).T
    columns = {"yield_over_true": np.exp(logs), "loss": losses - losses.min(), "gradient": gradients}
    columns["loss_slope"] = np.gradient(losses, logs, edge_order=2)
    figure, (left, right) = panels(2)
    left.plot("yield_over_true", "loss", "o-", data=columns)
    right.plot(np.exp(logs), gradients, "o", np.exp(logs), columns["loss_slope"], "-")
    left.set(xlabel="yield / true", ylabel="loss - lowest")
    right.set(xlabel="yield / true", ylabel="derivative in ln(yield)")
    right.legend(["gradient", "slope of the loss"])
    right.grid()
    keep(stem, figure, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
    light = Inspection(detector, event.hits, event.truth).light()
    save_figure(event_figure(detector, event.hits, event.truth, light), f"{stem}-event.png")


STUDIES = {
    "time": time_study,
    "depth": depth_study,
    "calibration": calibration_study,
    "tracking": tracking_study,
    "rays": rays_study,
    "energy": energy_study,
    "sensors": sensors_study,
    "wbls": wbls_study,
}


def as_markdown(name, path):
    def short(cell):
        return f"{float(cell):.3g}" if "." in cell and cell.lstrip("-").replace(".", "", 1).isdecimal() else cell

    with path.open() as file:
        heads, *rows = csv.reader(file)
    shown = [at for at, head in enumerate(heads) if not head.startswith(("slope_", "forecast_", "format_", "design"))]
    lines = [f"| {' | '.join(short(row[at]) for at in shown)} |" for row in (heads, ["---"] * len(heads), *rows)]
    return "\n".join([f"## {name}", "", STUDIES[name].__doc__, "", *lines, ""])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/paper"))
    parser.add_argument("--only", nargs="+", action="extend", choices=STUDIES)
    parser.add_argument("--size", type=float, default=1.0)
    options = parser.parse_args()
    if not 0.01 <= options.size <= 100:
        parser.error("give a --size from 0.01 to 100")
    use_cache()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only or STUDIES:
        began, cpu = time.perf_counter(), time.process_time()
        STUDIES[name](options.output / name, options.size)
        tables = {one: as_markdown(one, path) for one in STUDIES if (path := options.output / f"{one}.csv").exists()}
        (options.output / "numbers.md").write_text("\n".join(tables.values()))
        print(
            f"{tables[name]}\n{time.perf_counter() - began:.0f} s, {time.process_time() - cpu:.0f} CPU s\n", flush=True
        )


if __name__ == "__main__":
    main()
