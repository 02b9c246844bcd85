"""Resolutions against a setting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D


class Series(NamedTuple):
    name: str
    across: Sequence[float] | Sequence[str]
    forecast: np.ndarray
    """(points, quantities)"""
    fitted: np.ndarray | None
    """(points, 3, quantities): the resolution, and the two ends of its interval."""


def scan_figure(across: str, series: Sequence[Series], labels: Sequence[str]) -> Figure:
    """One panel for each of four quantities.

    An infinite resolution has no point, and an infinite interval no bar.
    """
    figure = Figure((10, 7 + 0.15 * min(len(series), 10)), layout="constrained")
    keys = [Line2D([], [], color="k", marker="x", linestyle="--", label="forecast")]
    if series[0].fitted is not None:
        keys.append(
            Line2D(
                [], [], color="k", marker="o", linestyle="", label="fitted, with its 68 % interval"
            )
        )
    keys += [
        Line2D([], [], color=f"C{n % 10}", label=one.name[:160])
        for n, one in enumerate(series[:10])
        if one.name
    ]
    for quantity, (axes, name) in enumerate(
        zip(figure.subplots(2, 2, sharex=True).ravel(), labels, strict=True)
    ):
        for number, one in enumerate(series):
            colour, words = f"C{number % 10}", isinstance(one.across[0], str)
            places = np.arange(len(one.across)) if words else np.array(one.across)
            if words:
                axes.set_xticks(
                    places, [str(text)[:200] for text in one.across], fontsize=8, parse_math=False
                )
                axes.set_xlim(-0.5, len(places) - 0.5)
                places = places + 0.4 * ((number + 0.5) / len(series) - 0.5)
            axes.plot(places, one.forecast[:, quantity], "x" if words else "x--", color=colour)
            if one.fitted is not None:
                value, low, high = np.where(np.isfinite(one.fitted), one.fitted, np.nan)[
                    ..., quantity
                ].T
                axes.errorbar(
                    places, value, [value - low, high - value], fmt="o", color=colour, capsize=3
                )
        axes.set(ylabel=name, ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.set_xlabel(across if quantity > 1 else "", parse_math=False)
        axes.grid(alpha=0.3)
    for text in figure.legend(
        handles=keys, loc="outside upper center", frameon=False, fontsize=7.5
    ).get_texts():
        text.set_parse_math(False)
    return figure
