"""A design scan from start to finish: forecasts, fits, and the files that report them."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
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

TABLE, PICTURE, BEST = "resolutions.csv", "resolutions.png", "best.toml"
_LABELS = ("vertex (cm)", "direction (degrees)", "momentum (%)", "t0 (ns)")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One design. Arrays are in the order of `QUANTITIES`."""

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
    progress: Callable[[str], Progress] | None = None,
) -> list[Outcome]:
    """Forecast every design and, given a `batch`, fit its events too.

    Write the table and the plots into `folder`.

    `progress(name of a phase)` gives the function that is told how far that phase is.
    """
    folder, designs, forecaster = Path(folder), scan.designs(), Forecaster(scan)
    progress = progress or (lambda phase: lambda done, total: None)

    def outcome(design: Design) -> Outcome:
        forecast = forecaster.resolutions(design)
        slopes = {name: forecaster.slopes(design, name) for name in forecaster.continuous}
        return Outcome(design, scan.cost(design), forecast, slopes)

    with (
        fit_scan(scan, folder / TABLE, batch)
        if batch
        else nullcontext([None] * len(designs)) as results
    ):
        outcomes, report = [], progress("forecasting")
        for design, fitted in zip(designs, results, strict=True):
            outcomes.append(replace(outcome(design), fitted=fitted))
            report(len(outcomes), len(designs))
        save_figure(scan_figure(*_series(scan, outcomes), _LABELS), folder / PICTURE)
        if scan.plan.cost and scan.plan.cost.limit:
            best = forecaster.best(progress("searching"))
            outcomes.append(replace(outcome(best), best=True))
            save_detector(build_detector(best.settings), folder / BEST)
        write_table(
            folder / TABLE, _columns(scan, outcomes)
        )  # Last, so that it exists only when all is done.
    return outcomes


def summary(scan: Scan, outcomes: list[Outcome]) -> str:
    """The results as text."""
    lines = [" " * 12 + "".join(f"{name:>24}" for name in _LABELS)]
    for one in outcomes:
        cost = f"; cost {one.cost:.4g}" if scan.plan.cost else ""
        lines.append(
            f"{'best: ' * one.best}{label(one.design.changes) or scan.plan.detector}{cost}"
        )
        if fitted := one.fitted:
            cells = (
                f"{value:.3g} ({low:.3g} to {high:.3g})"
                for value, low, high in zip(*fitted[2:], strict=True)
            )
            failed = f"   {fitted.failed} of {fitted.events} failed" * bool(fitted.failed)
            lines.append(f"{'  fitted':12}{''.join(f'{cell:>24}' for cell in cells)}{failed}")
        lines.append(f"{'  forecast':12}{''.join(f'{value:24.3g}' for value in one.forecast)}")
    return "\n".join(lines)


def _columns(scan: Scan, outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for one in outcomes for name in one.design.changes)
    rows = []
    for number, one in enumerate(outcomes):
        row: dict[str, Any] = {"design": "best" if one.best else number}
        row |= {name: as_text(one.design.changes.get(name, "")) for name in names}
        row |= {"cost": one.cost} if scan.plan.cost else {}
        groups = {"forecast_{}": one.forecast} | {
            f"slope_{{}}:{name}": slopes for name, slopes in one.slopes.items()
        }
        if fitted := one.fitted:
            row |= {"events": fitted.events, "failed": fitted.failed}
            groups = {
                "{}": fitted.resolution,
                "low_{}": fitted.low,
                "high_{}": fitted.high,
            } | groups
        for pattern, values in groups.items():
            row |= {
                pattern.replace("{}", name): float(f"{v:.5g}")
                for name, v in zip(QUANTITIES, values, strict=True)
            }
        rows.append(row | {"format_version": VERSION})
    return {name: np.array([row.get(name) for row in rows], object) for name in rows[0]}


def _series(scan: Scan, outcomes: list[Outcome]) -> tuple[str, list[Series]]:
    """The setting with the most values runs across the plots, and each choice of the others is one
    series.
    """
    across = max(scan.axes, key=lambda name: len(scan.axes[name]), default="")
    numeric = across and all(map(is_finite_number, scan.axes[across]))
    groups: dict[str, list[tuple[Any, Outcome]]] = {}
    for one in outcomes:
        others = dict(one.design.changes)
        value = (
            others.pop(across)
            if across
            else label(others).replace(", ", "\n") or scan.plan.detector
        )
        groups.setdefault(label(others) if across else "", []).append(
            (value if numeric else as_text(value), one)
        )
    series = []
    for name, points in groups.items():
        values, members = zip(
            *(sorted(points, key=lambda point: point[0]) if numeric else points), strict=True
        )
        fitted = np.array([one.fitted[2:] for one in members]) if members[0].fitted else None
        series.append(Series(name, values, np.array([one.forecast for one in members]), fitted))
    return across, series
