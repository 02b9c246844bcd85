"""Resolutions against a setting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D


class Series(NamedTuple):
    """One curve of a scan."""

    name: str
    across: Sequence[float] | Sequence[str]
    """The setting's value at each point."""
    forecast: np.ndarray
    """The resolutions, with the shape (points, quantities)."""
    fitted: np.ndarray | None
    """The resolutions and the two ends of their intervals, as (points, 3, quantities)."""


def scan_figure(across: str, series: Sequence[Series], labels: Sequence[str]) -> Figure:
    """One panel for each of four quantities, against the setting that is called `across`.

    An infinite resolution has no point, and an infinite interval no bar.
    """
    figure = Figure((10, 7 + 0.15 * min(len(series), 10)), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for quantity, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        for number, one in enumerate(series):
            shift = 0.4 * ((number + 0.5) / len(series) - 0.5)
            _draw(axes, one, quantity, f"C{number % 10}", shift)
        axes.set(ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.set_xlabel(across if quantity > 1 else "", parse_math=False)
        axes.grid(alpha=0.3)

    keys = [Line2D([], [], color="k", marker="x", linestyle="--", label="forecast")]
    if series[0].fitted is not None:
        label = "fitted, with its 68 % interval"
        keys.append(Line2D([], [], color="k", marker="o", linestyle="", label=label))
    keys += [
        Line2D([], [], color=f"C{number}", label=one.name[:160])
        for number, one in enumerate(series[:10])
        if one.name
    ]
    legend = figure.legend(handles=keys, loc="outside upper center", frameon=False, fontsize=7.5)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _draw(axes: Axes, series: Series, quantity: int, colour: str, shift: float) -> None:
    """Draw one quantity of a series. Points named by words are not joined, and move by `shift`."""
    places = np.array(series.across)
    if by_words := isinstance(series.across[0], str):
        words = [str(text)[:200] for text in series.across]
        axes.set_xticks(np.arange(len(words)), words, fontsize=8, parse_math=False)
        axes.set_xlim(-0.5, len(words) - 0.5)
        places = np.arange(len(words)) + shift
    axes.plot(places, series.forecast[:, quantity], "x" if by_words else "x--", color=colour)
    if series.fitted is not None:
        fitted = series.fitted[..., quantity]
        value, low, high = np.where(np.isfinite(fitted), fitted, np.nan).T
        axes.errorbar(places, value, [value - low, high - value], fmt="o", color=colour, capsize=3)
