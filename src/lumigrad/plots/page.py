"""An event in three dimensions, as one HTML page that holds all it needs."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go

from lumigrad.detector.model import Detector
from lumigrad.jax_modes import usual_modes
from lumigrad.particles import Particle
from lumigrad.plots.scene import FAINTEST_PE, caption, cone, lit_sensors, time_span_ns, track_colour
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.tracking.inspect import ExpectedLight

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline';
  img-src data: blob:">
<title>{title}</title>
<body style="margin: 0; font-family: sans-serif">
<h1 style="margin: 0; padding: 2vh 1em; font-size: 2.5vh">{title}</h1>
{plot}
</body>
</html>
"""
_FLASH_STYLE = """<style>
section {position: absolute; top: 11vh; width: 100%; visibility: hidden}
input:checked + label + section {visibility: visible}
input {margin-left: 2em}
</style>"""


class View(NamedTuple):
    """What is drawn of one flash."""

    hits: Hits
    particles: Sequence[Particle]
    light: ExpectedLight | None


class _Layer(NamedTuple):
    """One way to colour the sensors `row`. A button chooses it."""

    name: str
    row: np.ndarray
    values: np.ndarray
    unit: str
    colouring: dict[str, Any]
    """Keys of Plotly's marker."""


@usual_modes()
def event_page(
    detector: Detector,
    hits: Hits,
    particles: Sequence[Particle] = (),
    light: ExpectedLight | None = None,
    title: str = "",
) -> str:
    """The page's text. Coordinates are the user's, and buttons choose what colours the sensors."""
    plot = _plot(detector, View(hits, particles, light), "event", with_plotly=True)
    return _PAGE.format(title=html.escape(title or "Event"), plot=plot)


@usual_modes()
def flashes_page(detector: Detector, views: Sequence[View], title: str) -> str:
    """The same for a readout's fitted flashes, with a button for each."""
    parts = [_FLASH_STYLE]
    for number, view in enumerate(views):
        delay_ns = view.particles[0].t0_ns - views[0].particles[0].t0_ns
        plot = _plot(detector, view, f"plot{number}", with_plotly=not number)
        parts.append(
            f'<input type="radio" name="flash" id="flash{number}"{" checked" * (not number)}>'
            f'<label for="flash{number}">subevent {number}, {delay_ns:+.0f} ns</label>'
            f"<section>{plot}</section>"
        )
    return _PAGE.format(title=html.escape(title), plot="\n".join(parts))


def _plot(detector: Detector, view: View, name: str, with_plotly: bool) -> str:
    hits, particles, light = view
    position_m = detector.positions_m()
    layers = _layers(lit_sensors(detector, hits), light)
    traces = [_markers(layer, position_m, detector.numbering.numbers) for layer in layers]
    faint = {"size": 1, "color": "#999", "opacity": min(0.8, 1000 / len(position_m) + 0.05)}
    traces.append(_trace(position_m, "all sensors", mode="markers", marker=faint, hoverinfo="skip"))
    for number, particle in enumerate(particles):
        track, ring = map(detector.frame.point_to_user, cone(detector, particle))
        with_gap = np.vstack([track, np.full(3, np.nan), ring])
        line = {"color": track_colour(number), "width": 8}
        traces.append(_trace(with_gap, html.escape(caption(particle)), mode="lines", line=line))

    figure = go.Figure(traces)
    figure.update_layout(
        template="plotly_white",
        margin={"l": 0, "r": 0, "t": 0, "b": 0},
        legend={"x": 0.01, "y": 0.9},
        scene={"aspectmode": "data", **{f"{axis}axis_title": f"{axis} (m)" for axis in "xyz"}},
        scene_camera_eye={"x": 1.4, "y": 1.4, "z": 0.7},
        updatemenus=[_menu([layer.name for layer in layers])],
    )
    config = {"displaylogo": False, "modeBarButtonsToRemove": ["sendChartToCloud"]}
    return figure.to_html(
        config, include_plotlyjs=with_plotly, full_html=False, div_id=name, default_height="88vh"
    )


def _layers(lit: Pulses, light: ExpectedLight | None) -> list[_Layer]:
    """The charges and times of the hits, and then whatever is predicted."""
    early_ns, late_ns = time_span_ns(lit)
    clock = {"colorscale": "Plasma", "cmin": 0, "cmax": late_ns - early_ns}
    brightest_pe = lit.charge_pe.max(initial=3)
    layers = [
        _charges("charge", lit.row, lit.charge_pe, brightest_pe),
        _Layer("time", lit.row, lit.time_ns - early_ns, f"ns after {early_ns:.0f}", clock),
    ]
    if light is not None:
        row = np.flatnonzero(light.charge_pe >= FAINTEST_PE)
        layers.append(_charges("predicted charge", row, light.charge_pe[row], brightest_pe))
        if light.scintillation_pe.any():
            direct_pe = np.maximum(light.cherenkov_pe + light.scintillation_pe, 1e-30)
            share = light.cherenkov_pe[row] / direct_pe[row]
            colouring = {"colorscale": "Bluered", "cmin": 0, "cmax": 1}
            layers.append(_Layer("Cherenkov share", row, share, "share", colouring))
    return layers


def _charges(name: str, row: np.ndarray, charge_pe: np.ndarray, brightest_pe: float) -> _Layer:
    """A layer that is coloured by the logarithm of charge, for which Plotly has no scale."""
    decades = np.arange(-1, int(np.log10(brightest_pe)) + 1)
    ticks = [f"{10.0**decade:g}" for decade in decades]
    colouring = {
        "colorscale": "Viridis",
        "color": np.float32(np.log10(charge_pe)),
        "cmin": -1,
        "cmax": np.log10(brightest_pe),
        "colorbar": {"title": "p.e.", "len": 0.7, "tickvals": decades, "ticktext": ticks},
    }
    return _Layer(name, row, charge_pe, "p.e.", colouring)


def _markers(layer: _Layer, position_m: np.ndarray, numbers: np.ndarray) -> go.Scatter3d:
    """The trace of a layer, given the positions and the user's numbers of all sensors."""
    marker = {
        "size": float(np.clip(230 / np.sqrt(len(position_m)), 2, 6)),
        "color": np.float32(layer.values),
        "colorbar": {"title": layer.unit, "len": 0.7},
    }
    return _trace(
        position_m[layer.row],
        layer.name,
        mode="markers",
        marker=marker | layer.colouring,
        text=numbers[layer.row].astype(str),
        customdata=np.float32(layer.values),
        hovertemplate=f"sensor %{{text}}<br>%{{customdata:.4g}} {layer.unit}<extra></extra>",
        showlegend=False,
        visible=layer.name == "charge",
    )


def _menu(names: list[str]) -> dict[str, Any]:
    """A row of buttons. Each shows one of the first traces, which have these names."""
    buttons = []
    for chosen in names:
        visible = [name == chosen for name in names]
        arguments = [{"visible": visible}, list(range(len(names)))]
        buttons.append({"label": chosen, "method": "restyle", "args": arguments})
    place = {"x": 0.01, "y": 1, "xanchor": "left"}
    return {"type": "buttons", "direction": "right", "buttons": buttons, **place}


def _trace(points_m: np.ndarray, name: str, **style: Any) -> go.Scatter3d:
    x, y, z = np.ascontiguousarray(points_m.T)
    return go.Scatter3d(x=x, y=y, z=z, name=name, **style)
