"""An event in a telescope: its modules from two sides, and their times against the fitted track."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.observed import Readout
from lumigrad.likelihoods.telescope.tables import Front
from lumigrad.particles import Particle, species
from lumigrad.plots.scene import caption, cone, track_colour
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.telescope.selection import Bursts, Layout, bursts_of, event_among

_LARGEST_POINTS = 130


def telescope_figure(
    detector: Detector, hits: Hits, particles: Sequence[Particle], title: str
) -> Figure:
    """Modules that seem to belong to the event are coloured by time and sized by charge."""
    layout, sound = Layout.of(detector), Readout.of(hits, detector).hits
    bursts = bursts_of(layout, sound)[0]
    event = event_among(layout, bursts) if len(sound.row) else bursts
    charge_pe = np.bincount(bursts.module, bursts.charge_pe, len(layout.centre_m))[event.module]
    origin_ns = event.time_ns.min(initial=np.inf)
    late_ns = event.time_ns - origin_ns
    times = ScalarMappable(Normalize(0, np.quantile([1, *late_ns], 0.97)), "turbo_r")
    sizes = 6 + _LARGEST_POINTS * np.sqrt(charge_pe / charge_pe.max(initial=30))
    style = {"s": sizes, "c": times.to_rgba(late_ns), "alpha": 0.85, "linewidths": 0}

    figure = Figure((12, 4.6), layout="constrained")
    side, top, by_time = figure.subplots(1, 3)
    centre_m = detector.frame.point_to_user(layout.centre_m)
    across = int(np.argmax(np.abs(particles[0].direction[:2]))) if particles else 0
    for axes, shown in ((side, [across, 2]), (top, [0, 1])):
        axes.scatter(*centre_m[:, shown].T, s=1, color="0.75")
        axes.scatter(*centre_m[event.module][:, shown].T, **style)
        axes.set(aspect="equal", xlabel=f"{'xyz'[shown[0]]} (m)", ylabel=f"{'xyz'[shown[1]]} (m)")
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        for number, particle in enumerate(particles):
            line_m = detector.frame.point_to_user(cone(detector, particle)[0])[:, shown]
            axes.plot(*line_m.T, color=track_colour(number), label=caption(particle))
    if particles:
        _against_track(by_time, detector, layout, bursts, event, particles[0], style)
        figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", frameon=False)
    else:
        by_time.scatter(bursts.time_ns - origin_ns, centre_m[bursts.module, 2], s=2, color="0.75")
        by_time.scatter(late_ns, centre_m[event.module, 2], **style)
        by_time.set(xlabel="time (ns)", ylabel="z (m)")
    figure.colorbar(times, ax=by_time, label="first burst (ns)", extend="max")
    counts = f"{len(sound.row):,} hits; {len(event.module):,} modules in the event"
    figure.suptitle(f"{title}\n{counts}".strip(), parse_math=False)
    return figure


def _against_track(
    axes: Axes,
    detector: Detector,
    layout: Layout,
    bursts: Bursts,
    event: Bursts,
    particle: Particle,
    style: dict,
) -> None:
    """A good fit lines the event's modules up just above zero."""
    direction = detector.frame.direction_to_tank(particle.direction)
    offset_m = layout.centre_m - detector.frame.point_to_tank(particle.position_m)
    ends_m = (0, 0) if species(particle.kind).showers else (-np.inf, np.inf)
    first_ns = particle.t0_ns + Front.of(detector).first_ns(offset_m, direction, ends_m)
    for some, drawn in ((bursts, {"s": 2, "color": "0.75"}), (event, style)):
        axes.scatter(
            offset_m[some.module] @ direction, some.time_ns - first_ns[some.module], **drawn
        )
    axes.set_yscale("symlog", linthresh=20)
    axes.set(xlabel="along the track (m)", ylabel="time after direct light (ns)", ylim=(-300, 3000))
