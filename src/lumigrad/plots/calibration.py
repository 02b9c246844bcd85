"""The report of a calibration: one page of HTML that holds its tables and its pictures."""

import base64
import html
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.results.calibration import BAD_FIT_P, Calibration, Overlay
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SPECTRA
from lumigrad.files import atomic
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.plots.charts import chart_of
from lumigrad.sensors.curves import on_map

_MAPS_PER_FIGURE = 40
_MOST_LABELS = 60
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Calibration</title><style>
body{font-family:sans-serif;max-width:70em;margin:2em auto;padding:0 1em}
img{max-width:100%}
td,th{padding:.1em 1em;text-align:right}
td:first-child,th:first-child{text-align:left}
li,.bad{color:#b00}
</style><h1>Calibration</h1>"""


def write_report(result: Calibration, start: Detector, path: str | Path) -> None:
    """Write the page. `start` is the detector from which the fit set out."""
    goodness = result.goodness
    estimates = {
        "parameter": [one.label for one in result.estimates],
        "value": [f"{one.value:.6g}" for one in result.estimates],
        "error": [f"{one.error:.2g}" for one in result.estimates],
    }
    runs = {
        "run": [run.name for run in result.runs],
        "chi-square": [f"{chi2:.0f}" for chi2 in goodness.chi2],
        "dof": [f"{dof:.0f}" for dof in goodness.dof],
        "p": [f"{p_value:.2g}" for p_value in goodness.p_value],
    }
    problems = "".join(f"<li>{html.escape(problem)}</li>" for problem in result.problems())
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        pictures = [_picture(title, figure) for title, figure in _figures(result, start)]
    page = [
        _HEAD,
        f"<p>{len(result.runs)} runs, {np.sum(result.status == 'ok'):,} good sensors, "
        f"{result.rays:,} rays per run. Chi-square {goodness.chi2.sum():,.0f} "
        f"for {goodness.dof.sum():,.0f} degrees of freedom.</p>",
        f"<ul>{problems}</ul>",
        _table(estimates, bad=[np.isinf(one.error) for one in result.estimates]),
        *pictures,
        "<h2>Goodness of fit</h2>",
        _table(runs, bad=goodness.p_value < BAD_FIT_P),
    ]
    with atomic(path) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8")


def _table(columns: dict[str, list[str]], bad: Iterable[Any]) -> str:
    """An HTML table of named columns, whose `bad` rows are red."""
    lines = ["<tr>" + "".join(f"<th>{head}</th>" for head in columns)]
    for is_bad, *row in zip(bad, *columns.values(), strict=True):
        cells = "".join(f"<td>{html.escape(cell)}</td>" for cell in row)
        lines.append(('<tr class="bad">' if is_bad else "<tr>") + cells)
    return "<table>" + "\n".join(lines) + "</table>"


def _picture(title: str, figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">'


def _figures(result: Calibration, start: Detector) -> Iterator[tuple[str, Figure]]:
    """Each figure that this result has something to show in, with its title."""
    if result.trail.size:
        yield "Convergence", _convergence(result)
    fitted = {one.name for one in result.estimates}
    if spectra := [name for name in SPECTRA if name in fitted]:
        yield "Spectra", _spectra(result, start, spectra)
    if len(result.estimates) > 1:
        yield "Correlations", _correlations(result)
    for first in range(0, len(result.overlays), _MAPS_PER_FIGURE):
        yield "Data beside model", _overlays(result.overlays[first : first + _MAPS_PER_FIGURE])
    stems = {name.partition("[")[0] for name in fitted}
    if maps := [name for name in ("acceptance_map", "delay_map_ns") if name in stems]:
        yield "Response maps", _maps(result.detector, maps)
    if result.runs:
        efficiencies = _per_sensor(result, result.efficiency, result.efficiency_err, "efficiency")
        yield "Efficiencies", efficiencies
    if timing := result.timing:
        offsets = _per_sensor(result, timing.offset_ns, timing.offset_err_ns, "time offset (ns)")
        yield "Time offsets", offsets
    places = range(len(result.runs))
    for first in places[::_MAPS_PER_FIGURE]:
        yield "Residuals", _residuals(result, places[first : first + _MAPS_PER_FIGURE])


def _convergence(result: Calibration) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.log10(np.maximum(result.losses, 1e-3)), "o-")
    left.set(xlabel="step", ylabel="log10 of the loss left to gain")
    colours: dict[str, str] = {}
    for estimate, values in zip(result.estimates, result.trail.T, strict=False):
        family = estimate.name.partition("@")[0].partition("[")[0]
        name = None if family in colours else family
        colour = colours.setdefault(family, f"C{len(colours)}")
        distance = (values - estimate.value) / estimate.error
        right.plot(distance, color=colour, linewidth=1, label=name)
    right.axhspan(-1, 1, color="0.9")
    right.set_yscale("symlog")
    right.yaxis.set_major_formatter("{x:g}")
    right.set(xlabel="step", ylabel="distance from the result, in errors")
    figure.legend(loc="outside right upper")
    return figure


def _spectra(result: Calibration, start: Detector, names: Sequence[str]) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    fitted_nm = [run.wavelength_nm for run in result.runs]
    shown_nm = np.unique(WAVELENGTHS_NM.clip(min(fitted_nm) - 30, max(fitted_nm) + 30))
    curves = [(start, "--", "0.5", "start"), (result.detector, "-", "C0", "calibrated")]
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for detector, style, colour, label in curves:
            curve = [value_of(detector, name, nm) for nm in shown_nm]
            axes.plot(shown_nm, curve, style, color=colour, label=label)
        points = [one for one in result.estimates if one.name == name]
        nm, value, error = np.array([(one.wavelength_nm, one.value, one.error) for one in points]).T
        known = np.isfinite(error)
        axes.errorbar(
            nm[known], value[known], error[known], fmt="ko", markersize=3, capsize=3, label="fitted"
        )
        if not known.all():
            axes.plot(nm[~known], value[~known], "rx", label="unconstrained")
        axes.set(xlabel="wavelength (nm)", ylabel=name)
        axes.legend()
    return figure


def _overlays(overlays: Sequence[Overlay]) -> Figure:
    columns = min(len(overlays), 4)
    rows = math.ceil(len(overlays) / columns)
    figure = Figure((11, 0.4 + 2.3 * rows), layout="constrained")
    for place, one in enumerate(overlays):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.stairs(one.model, one.edges, color="C1", label="model")
        axes.plot((one.edges[1:] + one.edges[:-1]) / 2, one.data, "k.", markersize=3, label="data")
        axes.set(title=one.name[:30], xlabel=one.across, ylabel=one.up, yscale="log")
        if one.edges[0] < 0:
            axes.set_xscale("symlog", linthresh=10)
            axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    figure.axes[0].legend()
    return figure


def _maps(detector: Detector, names: Sequence[str]) -> Figure:
    """Each map against the angle to the glass, at three places."""
    figure = Figure((11, 3.4), layout="constrained")
    angle_deg = np.linspace(0, 90, 46)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        axes.set(xlabel="angle to the normal of the glass (degrees)", ylabel=name)
        for number, tube in enumerate(detector.sensors.tubes, 1):
            for place_deg in (0, 18, 36) if (grid := getattr(tube.type, name)) is not None else ():
                cosines = np.cos(np.radians(np.broadcast_arrays(place_deg, angle_deg)))
                label = f"type {number}, {place_deg}° from the apex"
                axes.plot(angle_deg, on_map(np.asarray(grid), *cosines), label=label)
                axes.legend()
    return figure


def _correlations(result: Calibration) -> Figure:
    labels = [one.label[:40] for one in result.estimates]
    side = float(np.clip(3 + 0.2 * len(labels), 5, 11))
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(result.correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, shrink=0.7, label="correlation")
    ticks = range(0, len(labels), len(labels) // _MOST_LABELS + 1)
    axes.set_xticks(ticks, labels[:: ticks.step], rotation=90)
    axes.set_yticks(ticks, labels[:: ticks.step])
    return figure


def _per_sensor(result: Calibration, values: np.ndarray, errors: np.ndarray, what: str) -> Figure:
    """A map and a histogram of one value for each sensor."""
    figure = Figure((11, 6.5), layout="constrained")
    layout: Any = [["map", "."], ["map", "spread"], ["map", "."]]
    panels = figure.subplot_mosaic(layout, width_ratios=(3, 1))
    axes = panels["map"]
    chart = chart_of(result.detector.geometry)
    fitted = np.isfinite(errors)
    scale = Normalize(*np.percentile(values[fitted] if fitted.any() else values, [0.5, 99.5]))
    size = min(4e4 / len(values), 40)
    for view in chart.views:
        x, y = view(result.detector.geometry.positions_m()).T
        axes.scatter(x[~fitted], y[~fitted], s=size, c="0.85", linewidths=0)
        dots = axes.scatter(x[fitted], y[fitted], size, values[fitted], norm=scale, linewidths=0)
        for status, marker in (("dead", "kx"), ("hot", "r+")):
            axes.plot(x[result.status == status], y[result.status == status], marker, markersize=8)
    for text, place in chart.labels.items():
        axes.text(*place, text, ha="center", va="bottom")
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.6, label=what)
    figure.supxlabel("grey: not fitted; black x: dead; red +: hot")
    panels["spread"].hist(values[fitted], 40)
    title = f"typical error {np.median(errors[fitted]):.2g}" if fitted.any() else "not fitted"
    panels["spread"].set(xlabel=what, ylabel="sensors", title=title)
    return figure


def _residuals(result: Calibration, places: range) -> Figure:
    """A map of the pulls of each of these runs.

    Neighbours are pooled, which shows faint patterns. In a good fit every map is noise of width 1.
    """
    geometry = result.detector.geometry
    views = chart_of(geometry).views
    across, up = np.concatenate([view(geometry.positions_m()) for view in views]).T
    side = int(np.clip(np.sqrt(len(geometry) / 4), 6, 30))
    extent = (across.min() - 1e-3, across.max() + 1e-3, up.min() - 1e-3, up.max() + 1e-3)
    binned = partial(np.histogram2d, across, up, side, (extent[:2], extent[2:]))
    columns = min(len(places), 5)
    rows = math.ceil(len(places) / columns)
    figure = Figure((11, 0.5 + 1.9 * rows * 5 / max(columns, 3)), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for axes, place in zip(grid, places, strict=False):
        pulls = np.tile(result.pulls[place], len(views))
        total = binned(weights=np.nan_to_num(pulls))[0].T
        count = binned(weights=np.isfinite(pulls))[0].T
        pooled = total / np.sqrt(np.where(count > 0, count, np.nan))
        image = axes.imshow(pooled, cmap="coolwarm", vmin=-5, vmax=5, origin="lower", extent=extent)
        axes.set_title(result.runs[place].name[:30])
    figure.colorbar(image, ax=grid, aspect=10 + 5 * rows, label="observed - fitted, in errors")
    return figure
