"""An emitter drawn over Geant4's events."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lumigrad.geant4.check import Comparison


def comparison_figure(comparisons: Sequence[Comparison], name: str) -> Figure:
    """One row for each energy, with the light at all angles, near the ring, and along the track."""
    figure = Figure(figsize=(12, 0.4 + 2.6 * len(comparisons)), layout="constrained")
    rows = figure.subplots(len(comparisons), 3, squeeze=False)
    for (wide, ring, along), one in zip(rows, comparisons, strict=True):
        label = f"Geant4, {one.events} events"
        for axes, shares in ((wide, one.by_angle), (ring, one.by_angle), (along, one.by_distance)):
            widths = np.diff(shares.edges)
            axes.stairs(shares.geant4 / widths, shares.edges, fill=True, color="0.8", label=label)
            axes.stairs(shares.emitter / widths, shares.edges, color="C3", label=name)
        ring_deg = one.ring_deg.geant4
        wide.set(xlim=(0, 180), ylabel=f"{one.energy_mev:g} MeV\nshare per degree")
        wide.set(yscale="log", ylim=(1e-6, 1))
        wide.legend(frameon=False)
        ring.set(xlim=(ring_deg - 12, ring_deg + 12), ylabel="share per degree")
        along.set(xlim=(0, one.by_distance.edges[-1]), ylabel="share per metre")
    wide.set_xlabel("angle (degrees)")
    ring.set_xlabel("angle (degrees)")
    along.set_xlabel("distance (m)")
    return figure
