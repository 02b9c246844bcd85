"""An event on the unrolled detector."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from lumigrad.detector.model import Detector
from lumigrad.jax_modes import usual_modes
from lumigrad.particles import Particle
from lumigrad.plots.charts import chart_of
from lumigrad.plots.scene import FAINTEST_PE, caption, cone, lit_sensors, time_span_ns, track_colour
from lumigrad.plots.telescope import telescope_figure
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.tracking.inspect import ExpectedLight

_WHITE_EDGE = withStroke(linewidth=2.2, foreground="white")


@usual_modes()
def event_figure(
    detector: Detector,
    hits: Hits,
    particles: Sequence[Particle] = (),
    light: ExpectedLight | None = None,
    title: str = "",
) -> Figure:
    """Maps of charge and time, with the rings of `particles`.

    With `light`, each has its prediction beside it, and in a scintillator a third row divides the
    light by origin. A telescope has a picture of its own.
    """
    if detector.geometry.is_telescope and light is None:
        return telescope_figure(detector, hits, particles, title)
    maps = _Maps(detector, particles)
    lit = lit_sensors(detector, hits)
    rows = 1 if light is None else 2 + int(light.scintillation_pe.any())
    height = 0.7 + rows * np.clip(4.9 * maps.aspect + 0.4, 2.4, 6)
    figure = Figure((11, height), layout="constrained")
    panels = figure.subplots(rows, 2, squeeze=False)
    # Each of these has the panel of the data, and then any of the prediction.
    by_charge, by_time = panels.T if light is None else panels[:2]

    early_ns, late_ns = time_span_ns(lit)
    brightest_pe = np.quantile(lit.charge_pe, 0.999) if len(lit.row) else 0
    charges = ScalarMappable(LogNorm(FAINTEST_PE, max(brightest_pe, 3)), "viridis")
    times = ScalarMappable(Normalize(0, late_ns - early_ns), "plasma")
    order = np.argsort(lit.charge_pe)
    heading = f"{lit.charge_pe.sum():,.0f} p.e. on {len(lit.row):,} sensors"
    maps.draw(by_charge[0], heading, lit.row[order], lit.charge_pe[order], charges)
    maps.draw(by_time[0], "first hits", lit.row[order], lit.time_ns[order] - early_ns, times)
    figure.colorbar(charges, ax=by_charge, label="charge (p.e.)", shrink=0.7)
    clock = f"time (ns) after {early_ns:.0f} ns"
    figure.colorbar(times, ax=by_time, label=clock, shrink=0.7, extend="both")

    if light is not None:
        shown = np.argsort(light.charge_pe)
        if not detector.geometry.shape.walled:
            # In an open array the many dark modules would hide the few that matter.
            shown = shown[light.charge_pe[shown] >= FAINTEST_PE]
        heading = f"predicted: {light.charge_pe.sum():,.0f} p.e."
        maps.draw(by_charge[1], heading, shown, light.charge_pe[shown], charges)
        direct_pe = light.cherenkov_pe + light.scintillation_pe
        shown = shown[direct_pe[shown] >= FAINTEST_PE]
        first_ns = light.first_ns[shown] - early_ns
        maps.draw(by_time[1], "predicted: earliest direct light", shown, first_ns, times)
        if rows == 3:
            _by_angle(panels[2, 0], detector, particles, lit, light)
            _cherenkov_share(panels[2, 1], maps, shown, light.cherenkov_pe, direct_pe)

    if particles:
        keys = [
            Line2D([], [], color=track_colour(number), label=caption(particle))
            for number, particle in enumerate(particles)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure


class _Maps:
    """Draws a value for each sensor on one detector's chart, under the rings of some particles."""

    def __init__(self, detector: Detector, particles: Sequence[Particle]) -> None:
        self._chart = chart_of(detector.geometry)
        self._position_m = detector.geometry.positions_m()
        self._walled = detector.geometry.shape.walled
        self._cones = [cone(detector, particle) for particle in particles]
        corners = np.concatenate(self._chart.outlines)
        self._size_m = np.ptp(corners, axis=0)
        lower_left = corners.min(axis=0) - 0.01 * self._size_m
        upper_right = corners.max(axis=0) + [0.01, 0.06] * self._size_m
        self._xlim, self._ylim = zip(lower_left, upper_right, strict=True)
        self.aspect = self._size_m[1] / self._size_m[0]

    def draw(
        self, axes: Axes, title: str, row: np.ndarray, values: np.ndarray, scale: ScalarMappable
    ) -> None:
        """Colour the sensors `row` by their `values`. Later ones cover earlier ones."""
        chart = self._chart
        for outline in chart.outlines:
            axes.fill(*outline.T, facecolor="0.95", edgecolor="0.6", linewidth=0.6, zorder=0)
        for text, (x, y) in chart.labels.items():
            axes.text(x, y, text, ha="center", va="bottom", fontsize=8, color="0.4")
        for view in chart.views:
            if not self._walled:
                _dots(axes, view(self._position_m), 0.4 * chart.dot_m).set_color("0.75")
            dots = _dots(axes, view(self._position_m[row]), 1.15 * chart.dot_m)
            dots.set(array=values, norm=scale.norm, cmap=scale.cmap)
            for number, (track, ring) in enumerate(self._cones):
                plot = partial(axes.plot, color=track_colour(number), path_effects=[_WHITE_EDGE])
                plot(*self._broken(view(ring)).T, linewidth=1.1)
                # On a wall, only the cross at which the track aims has a place.
                line = view(track[1:] if self._walled else track)
                plot(*line.T, "-+", markevery=[-1] if len(line) else [])
        axes.set(aspect="equal", xlim=self._xlim, ylim=self._ylim)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()

    def _broken(self, line: np.ndarray) -> np.ndarray:
        """The (n, 2) line with a gap wherever it crosses a cut of the chart."""
        jumps = np.linalg.norm(np.diff(line, axis=0), axis=1) > 0.015 * self._size_m.max()
        return np.insert(line, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _dots(axes: Axes, centres: np.ndarray, width_m: float) -> EllipseCollection:
    """Add discs whose width is in the chart's metres, and not in points."""
    dots = EllipseCollection(
        widths=width_m,
        heights=width_m,
        angles=0,
        units="xy",
        offsets=centres,
        offset_transform=axes.transData,
        rasterized=True,
    )
    axes.add_collection(dots, autolim=False)
    return dots


def _cherenkov_share(
    axes: Axes, maps: _Maps, row: np.ndarray, cherenkov_pe: np.ndarray, direct_pe: np.ndarray
) -> None:
    """Map how much of the predicted direct light on the sensors `row` is Cherenkov light."""
    overall = cherenkov_pe.sum() / direct_pe.sum()
    heading = f"predicted direct light: {overall:.0%} Cherenkov, {1 - overall:.0%} scintillation"
    shares = ScalarMappable(Normalize(0, 1), "coolwarm")
    maps.draw(axes, heading, row, cherenkov_pe[row] / direct_pe[row], shares)
    axes.figure.colorbar(shares, ax=axes, label="Cherenkov share", shrink=0.7)


def _by_angle(
    axes: Axes, detector: Detector, particles: Sequence[Particle], lit: Pulses, light: ExpectedLight
) -> None:
    """Plot charge against the angle from the first track.

    With no track, the angle is about the tank's centre, from the direction of the Cherenkov light.
    """
    position_m = detector.positions_m()
    offset_m = position_m - (particles[0].position_m if particles else detector.frame.centre_m)
    axis = np.array(particles[0].direction) if particles else light.cherenkov_pe @ offset_m
    across = np.linalg.norm(np.cross(offset_m, axis), axis=1)
    angle_deg = np.degrees(np.arctan2(across, offset_m @ axis))
    edges = np.linspace(0, 180, 46)
    axes.hist(
        [angle_deg] * 3,
        list(edges),
        weights=[light.other_pe, light.scintillation_pe, light.cherenkov_pe],
        label=["indirect", "scintillation", "Cherenkov"],
        color=["0.75", "#6f92f3", "#e26952"],
        stacked=True,
    )
    seen_pe = np.histogram(angle_deg[lit.row], edges, weights=lit.charge_pe)[0]
    axes.plot((edges[1:] + edges[:-1]) / 2, seen_pe, "k.", label="data")
    axes.set(xlabel="angle from the track (degrees)", ylabel="charge (p.e.)", xlim=(0, 180))
    axes.legend(frameon=False, fontsize=8)
