"""The report of a calibration: one page of HTML that holds its tables and its pictures."""

import base64
import html
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from lumigrad.calibration.results.calibration import BAD_FIT_P, Calibration
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SPECTRA
from lumigrad.files import atomic
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.plots.charts import chart_of

_MAPS_PER_FIGURE = 40
_MOST_LABELS = 60
_STYLE = (
    "body{font-family:sans-serif;max-width:70em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "td,th{padding:.1em 1em;text-align:right}td:first-child,th:first-child{text-align:left}li,.bad{color:#b00}"
)


def write_report(result: Calibration, start: Detector, path: str | Path) -> None:
    """`start` is the detector from which the fit set out."""
    chi2, dof, p_value = result.goodness
    estimates = [(one.label, f"{one.value:.6g}", f"{one.error:.2g}") for one in result.estimates]
    runs = [
        (run.name, f"{chi2[n]:.0f}", f"{dof[n]:.0f}", f"{p_value[n]:.2g}")
        for n, run in enumerate(result.runs)
    ]
    page = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Calibration</title><style>{_STYLE}</style>',
        f"<h1>Calibration</h1><p>{len(runs)} runs, {np.sum(result.status == 'ok'):,} good sensors, "
        f"{result.rays:,} rays per run. Chi-square {chi2.sum():,.0f} for {dof.sum():,.0f} degrees of freedom.</p>",
        "<ul>"
        + "".join(f"<li>{html.escape(problem)}</li>" for problem in result.problems())
        + "</ul>",
        _table(
            ("parameter", "value", "error"),
            estimates,
            [np.isinf(one.error) for one in result.estimates],
        ),
    ]
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        for title, figure in _figures(result, start):
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=100)
            data = base64.b64encode(picture.getvalue()).decode()
            page.append(f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">')
    page += [
        "<h2>Goodness of fit</h2>",
        _table(("run", "chi-square", "dof", "p"), runs, p_value < BAD_FIT_P),
    ]
    with atomic(path) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8")


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]], bad: Iterable[Any]) -> str:
    lines = ["<tr>" + "".join(f"<th>{head}</th>" for head in heads)]
    for row, is_bad in zip(rows, bad, strict=True):
        cells = "".join(f"<td>{html.escape(cell)}</td>" for cell in row)
        lines.append(('<tr class="bad">' if is_bad else "<tr>") + cells)
    return "<table>" + "\n".join(lines) + "</table>"


def _figures(result: Calibration, start: Detector) -> Iterator[tuple[str, Figure]]:
    if result.trail.size:
        yield "Convergence", _convergence(result)
    if names := [name for name in SPECTRA if any(one.name == name for one in result.estimates)]:
        yield "Spectra", _spectra(result, start, names)
    if len(result.estimates) > 1:
        yield "Correlations", _correlations(result)
    yield (
        "Efficiencies",
        _per_sensor(result, result.efficiency, result.efficiency_err, "efficiency"),
    )
    if timing := result.timing:
        yield (
            "Time offsets",
            _per_sensor(result, timing.offset_ns, timing.offset_err_ns, "time offset (ns)"),
        )
    for first in range(0, len(result.runs), _MAPS_PER_FIGURE):
        yield (
            "Residuals",
            _residuals(result, range(len(result.runs))[first : first + _MAPS_PER_FIGURE]),
        )


def _convergence(result: Calibration) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.log10(np.maximum(result.losses, 1e-3)), "o-")
    left.set(xlabel="step", ylabel="log10 of the loss left to gain")
    colours: dict[str, str] = {}
    for estimate, values in zip(result.estimates, result.trail.T, strict=False):
        family = estimate.name.partition("@")[0]
        name = None if family in colours else family
        colour = colours.setdefault(family, f"C{len(colours)}")
        right.plot(
            (values - estimate.value) / estimate.error, color=colour, linewidth=1, label=name
        )
    right.axhspan(-1, 1, color="0.9")
    right.set_yscale("symlog")
    right.yaxis.set_major_formatter("{x:g}")
    right.set(xlabel="step", ylabel="distance from the result, in errors")
    figure.legend(loc="outside right upper")
    return figure


def _spectra(result: Calibration, start: Detector, names: Sequence[str]) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    fitted_nm = [run.wavelength_nm for run in result.runs]
    shown = (min(fitted_nm) - 30 <= WAVELENGTHS_NM) & (max(fitted_nm) + 30 >= WAVELENGTHS_NM)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for detector, style, label in (
            (start, "--", "start"),
            (result.detector, "-", "calibrated"),
        ):
            curve = np.broadcast_to(
                np.asarray(SPECTRA[name].leaf_of(detector), float), shown.shape
            )[shown]
            curve = 1 / np.where(curve > 0, curve, np.nan) if SPECTRA[name].inverse else curve
            axes.plot(
                WAVELENGTHS_NM[shown],
                curve,
                style,
                color="0.5" if detector is start else "C0",
                label=label,
            )
        nm, value, error = np.array([one[1:] for one in result.estimates if one.name == name]).T
        known = np.isfinite(error)
        axes.errorbar(
            nm[known], value[known], error[known], fmt="ko", markersize=3, capsize=3, label="fitted"
        )
        if not known.all():
            axes.plot(nm[~known], value[~known], "rx", label="unconstrained")
        axes.set(xlabel="wavelength (nm)", ylabel=name)
        axes.legend()
    return figure


def _correlations(result: Calibration) -> Figure:
    labels = [one.label[:40] for one in result.estimates]
    side = float(np.clip(3 + 0.2 * len(labels), 5, 11))
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(
        axes.imshow(result.correlation, cmap="RdBu_r", vmin=-1, vmax=1),
        shrink=0.7,
        label="correlation",
    )
    ticks = range(0, len(labels), len(labels) // _MOST_LABELS + 1)
    axes.set_xticks(ticks, labels[:: ticks.step], rotation=90)
    axes.set_yticks(ticks, labels[:: ticks.step])
    return figure


def _per_sensor(result: Calibration, values: np.ndarray, errors: np.ndarray, what: str) -> Figure:
    figure = Figure((11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic(
        [["map", "."], ["map", "spread"], ["map", "."]], width_ratios=(3, 1)
    )
    chart, fitted = chart_of(result.detector.geometry), np.isfinite(errors)
    low, high = np.percentile(values[fitted] if fitted.any() else values, [0.5, 99.5])
    axes, size = panels["map"], min(4e4 / len(values), 40)
    for view in chart.views:
        xy = view(result.detector.geometry.positions_m())
        axes.scatter(xy[~fitted, 0], xy[~fitted, 1], s=size, c="0.85", linewidths=0)
        dots = axes.scatter(
            xy[fitted, 0],
            xy[fitted, 1],
            s=size,
            c=values[fitted],
            linewidths=0,
            vmin=low,
            vmax=high,
        )
        axes.plot(
            *xy[result.status == "dead"].T, "kx", *xy[result.status == "hot"].T, "r+", markersize=8
        )
    for text, (x, y) in chart.labels.items():
        axes.text(x, y, text, ha="center", va="bottom")
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.6, label=what)
    figure.supxlabel("grey: not fitted; black x: dead; red +: hot")
    panels["spread"].hist(values[fitted], 40)
    title = f"typical error {np.median(errors[fitted]):.2g}" if fitted.any() else "not fitted"
    panels["spread"].set(xlabel=what, ylabel="sensors", title=title)
    return figure


def _residuals(result: Calibration, places: range) -> Figure:
    """Neighbours are pooled, which shows faint patterns.

    In a good fit every map is noise of width 1.
    """
    geometry = result.detector.geometry
    views = chart_of(geometry).views
    across, up = np.concatenate([view(geometry.positions_m()) for view in views]).T
    side = int(np.clip(np.sqrt(len(geometry) / 4), 6, 30))
    extent = (across.min() - 1e-3, across.max() + 1e-3, up.min() - 1e-3, up.max() + 1e-3)
    columns = min(len(places), 5)
    rows = -(-len(places) // columns)
    figure = Figure((11, 0.5 + 1.9 * rows * 5 / max(columns, 3)), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for axes, place in zip(grid, places, strict=False):
        pulls = np.tile(result.pulls[place], len(views))
        total, count = (
            np.histogram2d(across, up, side, (extent[:2], extent[2:]), weights=weights)[0].T
            for weights in (np.nan_to_num(pulls), np.isfinite(pulls))
        )
        pooled = total / np.sqrt(np.where(count > 0, count, np.nan))
        image = axes.imshow(pooled, cmap="coolwarm", vmin=-5, vmax=5, origin="lower", extent=extent)
        axes.set_title(result.runs[place].name[:30])
    figure.colorbar(image, ax=grid, aspect=10 + 5 * rows, label="observed - fitted, in errors")
    return figure
