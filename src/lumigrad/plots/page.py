"""An event in three dimensions, as one HTML page that holds all it needs."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from lumigrad.detector.model import Detector
from lumigrad.particles import Particle
from lumigrad.plots.scene import TRACK_COLOURS, caption, cone, lit_sensors
from lumigrad.sensors.hits import Hits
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


def event_page(
    detector: Detector,
    hits: Hits,
    particles: Sequence[Particle] = (),
    light: ExpectedLight | None = None,
    title: str = "",
) -> str:
    """The page's text. Coordinates are the user's, and buttons choose what colours the sensors."""
    lit, to_user = lit_sensors(detector, hits), detector.frame.point_to_user
    position_m = to_user(detector.geometry.positions_m())
    early_ns, late_ns = lit.span_ns()
    size = float(np.clip(230 / np.sqrt(len(position_m)), 2, 6))

    def layer(
        name: str, row: np.ndarray, values: np.ndarray, unit: str, **colouring: Any
    ) -> go.Scatter3d:
        return go.Scatter3d(
            **_xyz(position_m[row]),
            name=name,
            mode="markers",
            marker={
                "size": size,
                "color": np.float32(values),
                "colorbar": {"title": unit, "len": 0.7},
            }
            | colouring,
            text=detector.numbering.numbers[row].astype(str),
            customdata=np.float32(values),
            hovertemplate=f"sensor %{{text}}<br>%{{customdata:.4g}} {unit}<extra></extra>",
            showlegend=False,
            visible=name == "charge",
        )

    def charges(name: str, row: np.ndarray, charge_pe: np.ndarray) -> go.Scatter3d:
        top = np.log10(lit.charge_pe.max(initial=3))
        decades = np.arange(-1, int(top) + 1)
        bar = {
            "title": "p.e.",
            "len": 0.7,
            "tickvals": decades,
            "ticktext": [f"{10.0**n:g}" for n in decades],
        }
        colouring = {
            "color": np.float32(np.log10(charge_pe)),
            "cmin": -1,
            "cmax": top,
            "colorbar": bar,
        }
        return layer(name, row, charge_pe, "p.e.", colorscale="Viridis", **colouring)

    clock = {"colorscale": "Plasma", "cmin": 0, "cmax": late_ns - early_ns}
    layers = [
        charges("charge", lit.row, lit.charge_pe),
        layer("time", lit.row, lit.time_ns - early_ns, f"ns after {early_ns:.0f}", **clock),
    ]
    if light is not None:
        row = np.flatnonzero(light.charge_pe >= 0.1)
        layers.append(charges("predicted charge", row, light.charge_pe[row]))
        if light.scintillation_pe.any():
            share = light.cherenkov_pe[row] / np.maximum(
                (light.cherenkov_pe + light.scintillation_pe)[row], 1e-30
            )
            layers.append(
                layer("Cherenkov share", row, share, "share", colorscale="Bluered", cmin=0, cmax=1)
            )

    faint: dict[str, Any] = {
        "size": 1,
        "color": "#999",
        "opacity": min(0.8, 1000 / len(position_m) + 0.05),
    }
    rest = [
        go.Scatter3d(
            **_xyz(position_m), name="all sensors", mode="markers", marker=faint, hoverinfo="skip"
        )
    ]
    for number, particle in enumerate(particles):
        track, ring = map(to_user, cone(detector, particle))
        line = {"color": TRACK_COLOURS[number % len(TRACK_COLOURS)], "width": 8}
        points = np.vstack([track, np.full(3, np.nan), ring])
        rest.append(
            go.Scatter3d(
                **_xyz(points), name=html.escape(caption(particle)), mode="lines", line=line
            )
        )

    places = list(range(len(layers)))
    buttons = [
        {
            "label": one.name,
            "method": "restyle",
            "args": [{"visible": [place == chosen for place in places]}, places],
        }
        for chosen, one in enumerate(layers)
    ]
    figure = go.Figure([*layers, *rest])
    figure.update_layout(
        template="plotly_white",
        margin={"l": 0, "r": 0, "t": 0, "b": 0},
        legend={"x": 0.01, "y": 0.9},
        scene={"aspectmode": "data", **{f"{axis}axis_title": f"{axis} (m)" for axis in "xyz"}},
        scene_camera_eye={"x": 1.4, "y": 1.4, "z": 0.7},
        updatemenus=[
            {
                "type": "buttons",
                "direction": "right",
                "x": 0.01,
                "y": 1,
                "xanchor": "left",
                "buttons": buttons,
            }
        ],
    )
    config = {"displaylogo": False, "modeBarButtonsToRemove": ["sendChartToCloud"]}
    plot = figure.to_html(
        config, include_plotlyjs=True, full_html=False, div_id="event", default_height="92vh"
    )
    return _PAGE.format(title=html.escape(title or "Event"), plot=plot)


def _xyz(points_m: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip("xyz", np.ascontiguousarray(points_m.T), strict=True))
