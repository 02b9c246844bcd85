"""An event on the unrolled detector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from lumigrad.detector.model import Detector
from lumigrad.particles import Particle
from lumigrad.plots.charts import chart_of
from lumigrad.plots.scene import TRACK_COLOURS, Lit, caption, cone, lit_sensors
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.inspect import ExpectedLight

_FAINTEST_PE = 0.1
_HALO = withStroke(linewidth=2.2, foreground="white")


def event_figure(
    detector: Detector,
    hits: Hits,
    particles: Sequence[Particle] = (),
    light: ExpectedLight | None = None,
    title: str = "",
) -> Figure:
    """Maps of charge and time, with the rings of `particles`.

    With `light`, each has its prediction beside it, and in a scintillator a third row divides the
    light by origin.
    """
    maps, lit = _Maps(detector, particles), lit_sensors(detector, hits)
    rows = 1 if light is None else 3 if light.scintillation_pe.any() else 2
    figure = Figure(
        (11, 0.7 + rows * np.clip(4.9 * maps.aspect + 0.4, 2.4, 6)), layout="constrained"
    )
    panels = figure.subplots(rows, 2, squeeze=False)
    early_ns, late_ns = lit.span_ns()
    charges = (
        LogNorm(_FAINTEST_PE, max(np.quantile(lit.charge_pe, 0.999) if len(lit.row) else 0, 3)),
        "viridis",
    )
    times = Normalize(0, late_ns - early_ns), "plasma"

    by_charge, by_time = ([panels[0, 0]], [panels[0, 1]]) if light is None else panels[:2]
    order = np.argsort(lit.charge_pe)
    heading = f"{lit.charge_pe.sum():,.0f} p.e. on {len(lit.row):,} sensors"
    dots = maps.draw(by_charge[0], heading, lit.row[order], lit.charge_pe[order], *charges)
    figure.colorbar(dots, ax=list(by_charge), label="charge (p.e.)", shrink=0.7)
    dots = maps.draw(
        by_time[0], "first hits", lit.row[order], lit.time_ns[order] - early_ns, *times
    )
    figure.colorbar(
        dots,
        ax=list(by_time),
        label=f"time (ns) after {early_ns:.0f} ns",
        shrink=0.7,
        extend="both",
    )

    if light is not None:
        expected_pe = light.charge_pe
        # In an open array the many dark modules would hide the few that matter.
        shown = np.argsort(expected_pe)[
            0 if detector.geometry.shape.walled else np.sum(expected_pe < _FAINTEST_PE) :
        ]
        maps.draw(
            by_charge[1],
            f"predicted: {expected_pe.sum():,.0f} p.e.",
            shown,
            expected_pe[shown],
            *charges,
        )
        shown = shown[(light.cherenkov_pe + light.scintillation_pe)[shown] >= _FAINTEST_PE]
        maps.draw(
            by_time[1],
            "predicted: earliest direct light",
            shown,
            light.first_ns[shown] - early_ns,
            *times,
        )
        if rows == 3:
            _by_angle(panels[2, 0], detector, particles, lit, light)
            share = light.cherenkov_pe[shown] / (light.cherenkov_pe + light.scintillation_pe)[shown]
            overall = light.cherenkov_pe.sum() / (light.cherenkov_pe + light.scintillation_pe).sum()
            heading = (
                f"predicted direct light: {overall:.0%} Cherenkov, {1 - overall:.0%} scintillation"
            )
            dots = maps.draw(panels[2, 1], heading, shown, share, Normalize(0, 1), "coolwarm")
            figure.colorbar(dots, ax=panels[2, 1], label="Cherenkov share", shrink=0.7)

    if particles:
        keys = [
            Line2D([], [], color=maps.colour(number), label=caption(one))
            for number, one in enumerate(particles)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure


class _Maps:
    """Draws values per sensor on one detector's chart."""

    def __init__(self, detector: Detector, particles: Sequence[Particle]) -> None:
        self._chart, self._position_m = chart_of(detector.geometry), detector.geometry.positions_m()
        self._walled = detector.geometry.shape.walled
        self._cones = [cone(detector, particle) for particle in particles]
        corners = np.concatenate(self._chart.outlines)
        self._size_m = np.ptp(corners, axis=0)
        self._limits_m = np.array(
            [corners.min(0) - 0.01 * self._size_m, corners.max(0) + [0.01, 0.06] * self._size_m]
        )
        self.aspect = self._size_m[1] / self._size_m[0]

    @staticmethod
    def colour(number: int) -> str:
        return TRACK_COLOURS[number % len(TRACK_COLOURS)]

    def draw(
        self,
        axes: Axes,
        title: str,
        row: np.ndarray,
        values: np.ndarray,
        norm: Normalize,
        colours: str,
    ) -> EllipseCollection:
        """Later rows cover earlier ones."""
        chart = self._chart
        for outline in chart.outlines:
            axes.fill(*outline.T, facecolor="0.95", edgecolor="0.6", linewidth=0.6, zorder=0)
        for text, (x, y) in chart.labels.items():
            axes.text(x, y, text, ha="center", va="bottom", fontsize=8, color="0.4")
        for view in chart.views:
            if not self._walled:
                self._dots(axes, view(self._position_m), 0.4 * chart.dot_m).set_color("0.75")
            dots = self._dots(axes, view(self._position_m[row]), 1.15 * chart.dot_m)
            dots.set(array=values, norm=norm, cmap=colours)
            for number, (track, ring) in enumerate(self._cones):
                style: dict[str, Any] = {"color": self.colour(number), "path_effects": [_HALO]}
                axes.plot(*self._broken(view(ring)).T, linewidth=1.1, **style)
                axes.plot(
                    *view(track[1:] if self._walled else track).T,
                    "-+",
                    markevery=[-1][: len(track)],
                    **style,
                )
        axes.set(aspect="equal", xlim=self._limits_m[:, 0], ylim=self._limits_m[:, 1])
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
        return dots

    @staticmethod
    def _dots(axes: Axes, centres: np.ndarray, width_m: float) -> EllipseCollection:
        dots = EllipseCollection(
            width_m,
            width_m,
            0,
            units="xy",
            offsets=centres,
            offset_transform=axes.transData,
            rasterized=True,
        )
        axes.add_collection(dots, autolim=False)
        return dots

    def _broken(self, line: np.ndarray) -> np.ndarray:
        """With a gap wherever it crosses a cut of the chart."""
        jumps = np.linalg.norm(np.diff(line, axis=0), axis=1) > 0.015 * self._size_m.max()
        return np.insert(line, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _by_angle(
    axes: Axes, detector: Detector, particles: Sequence[Particle], lit: Lit, light: ExpectedLight
) -> None:
    """Charge against the angle from the first track, or without one from the direction of the
    Cherenkov light.
    """
    position_m = detector.frame.point_to_user(detector.geometry.positions_m())
    offset_m = position_m - (particles[0].position_m if particles else detector.frame.centre_m)
    axis = np.array(particles[0].direction) if particles else light.cherenkov_pe @ offset_m
    angle_deg = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(offset_m, axis), axis=1), offset_m @ axis)
    )
    edges = np.linspace(0, 180, 46)
    parts = {
        "indirect": light.other_pe,
        "scintillation": light.scintillation_pe,
        "Cherenkov": light.cherenkov_pe,
    }
    colours = ["0.75", "#6f92f3", "#e26952"]
    axes.hist(
        [angle_deg] * 3,
        list(edges),
        weights=list(parts.values()),
        stacked=True,
        color=colours,
        label=list(parts),
    )
    seen_pe = np.histogram(angle_deg[lit.row], edges, weights=lit.charge_pe)[0]
    axes.plot((edges[1:] + edges[:-1]) / 2, seen_pe, "k.", label="data")
    axes.set(xlabel="angle from the track (degrees)", ylabel="charge (p.e.)", xlim=(0, 180))
    axes.legend(frameon=False, fontsize=8)
