"""A design scan from start to finish: forecasts, fits, and the files that report them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.batch.journal import Progress
from lumigrad.batch.run import Batch
from lumigrad.detector.build import build_detector
from lumigrad.io.detectors.file import save_detector
from lumigrad.io.scan import VERSION, Design, Scan, as_text, is_finite_number, label
from lumigrad.io.tables.table import write_table
from lumigrad.plots.files import save_figure
from lumigrad.plots.scan import Series, scan_figure
from lumigrad.studies.fitted import Fitted, fit_scan
from lumigrad.studies.forecasts import Forecaster
from lumigrad.studies.resolution import QUANTITIES

TABLE = "resolutions.csv"
PICTURE = "resolutions.png"
BEST = "best.toml"
_LABELS = ("vertex (cm)", "direction (degrees)", "momentum (%)", "t0 (ns)")


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results for one design. Arrays are in the order of `QUANTITIES`."""

    design: Design
    cost: float
    forecast: np.ndarray
    slopes: dict[str, np.ndarray]
    """d ln(forecast) / d ln(setting), for each varied setting that is a number."""
    fitted: Fitted | None = None
    best: bool = False
    """True for the extra, last outcome of a scan with a cost limit."""


def run_scan(
    scan: Scan,
    folder: str | Path,
    batch: Batch | None = None,
    progress: Callable[[str], Progress] = lambda phase: lambda done, total: None,
) -> list[Outcome]:
    """Forecast every design and, given a `batch`, fit its events too.

    The table and the plots are written into `folder`. `progress(name of a phase)` gives the
    function that is told how far that phase is.
    """
    folder = Path(folder)
    designs = scan.designs()
    forecaster = Forecaster(scan)

    def outcome(design: Design, fitted: Fitted | None = None, best: bool = False) -> Outcome:
        forecast = forecaster.resolutions(design)
        slopes = {name: forecaster.slopes(design, name) for name in forecaster.continuous}
        return Outcome(design, scan.cost(design), forecast, slopes, fitted, best)

    fitting = fit_scan(scan, folder / TABLE, batch) if batch else nullcontext([None] * len(designs))
    with fitting as results:
        report = progress("forecasting")
        outcomes = []
        for design, fitted in zip(designs, results, strict=True):
            outcomes.append(outcome(design, fitted))
            report(len(outcomes), len(designs))
        save_figure(scan_figure(*_series(scan, outcomes), _LABELS), folder / PICTURE)
        if scan.plan.cost and scan.plan.cost.limit:
            best = forecaster.best(progress("searching"))
            outcomes.append(outcome(best, best=True))
            save_detector(build_detector(best.settings), folder / BEST)
        # The table comes last, so that it exists only when all is done.
        write_table(folder / TABLE, _columns(scan, outcomes))
    return outcomes


def summary(scan: Scan, outcomes: list[Outcome]) -> str:
    """The results as text."""
    lines = [_line("", _LABELS)]
    for one in outcomes:
        name = label(one.design.changes) or scan.plan.detector
        cost = f"; cost {one.cost:.4g}" if scan.plan.cost else ""
        lines.append(f"{'best: ' if one.best else ''}{name}{cost}")
        if fitted := one.fitted:
            cells = [
                f"{value:.3g} ({low:.3g} to {high:.3g})" for value, low, high in fitted.table.T
            ]
            failed = f"   {fitted.failed} of {fitted.events} failed" if fitted.failed else ""
            lines.append(_line("  fitted", cells) + failed)
        lines.append(_line("  forecast", [f"{value:.3g}" for value in one.forecast]))
    return "\n".join(lines)


def _line(title: str, cells: Sequence[str]) -> str:
    return title.ljust(12) + "".join(cell.rjust(24) for cell in cells)


def _columns(scan: Scan, outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    """The table of results, which has a row for each outcome."""
    settings = dict.fromkeys(name for one in outcomes for name in one.design.changes)
    rows = []
    for number, one in enumerate(outcomes):
        row: dict[str, Any] = {"design": "best" if one.best else number}
        row |= {name: as_text(one.design.changes.get(name, "")) for name in settings}
        row |= {"cost": one.cost} if scan.plan.cost else {}
        if fitted := one.fitted:
            row |= {"events": fitted.events, "failed": fitted.failed} | _cells(fitted.resolution)
            row |= _cells(fitted.low, "low_") | _cells(fitted.high, "high_")
        row |= _cells(one.forecast, "forecast_")
        for name, slopes in one.slopes.items():
            row |= _cells(slopes, "slope_", f":{name}")
        rows.append(row | {"format_version": VERSION})
    return {name: np.array([row.get(name) for row in rows], object) for name in rows[0]}


def _cells(values: np.ndarray, prefix: str = "", suffix: str = "") -> dict[str, float]:
    """A value for each of `QUANTITIES`, to five digits, by the name of its column."""
    return {
        prefix + name + suffix: float(f"{value:.5g}")
        for name, value in zip(QUANTITIES, values, strict=True)
    }


def _series(scan: Scan, outcomes: list[Outcome]) -> tuple[str, list[Series]]:
    """The setting that runs across the plots, and a series for each choice of the others.

    That setting is the one with the most values. If nothing is varied, the designs run across.
    """
    if not scan.axes:
        names = [label(one.design.changes) or scan.plan.detector for one in outcomes]
        return "", [_one_series("", [name.replace(", ", "\n") for name in names], outcomes)]

    across = max(scan.axes, key=lambda name: len(scan.axes[name]))
    groups: dict[str, list[Outcome]] = {}
    for one in outcomes:
        others = {name: value for name, value in one.design.changes.items() if name != across}
        groups.setdefault(label(others), []).append(one)
    series = []
    for name, members in groups.items():
        if all(map(is_finite_number, scan.axes[across])):
            members.sort(key=lambda one: one.design.changes[across])
            values = [one.design.changes[across] for one in members]
        else:
            values = [as_text(one.design.changes[across]) for one in members]
        series.append(_one_series(name, values, members))
    return across, series


def _one_series(name: str, values: Sequence[Any], outcomes: list[Outcome]) -> Series:
    fitted = [one.fitted.table for one in outcomes if one.fitted]
    forecast = np.array([one.forecast for one in outcomes])
    return Series(name, values, forecast, np.array(fitted) if fitted else None)
