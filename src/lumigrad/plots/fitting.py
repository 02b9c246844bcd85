"""How a fit gets to its answer: the landscape of the loss, and the steps taken."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from lumigrad.errors import InputError
from lumigrad.inference.gauss_newton import Quadratic, covariance
from lumigrad.particles import Particle
from lumigrad.tracking.results.fits import EventFit


def landscape_figure(
    linearise: Callable[[np.ndarray], Quadratic],
    across: np.ndarray,
    up: np.ndarray,
    labels: tuple[str, str] = ("", ""),
    mark: tuple[float, float] | None = None,
) -> Figure:
    """A loss over two evenly spaced parameters, with the streamlines of gradient descent and of
    Gauss-Newton.

    `linearise(point)` gives the loss, its gradient and its Gauss-Newton matrix. The gradient is
    taken in the parameters' own units, as a plain optimiser would take it.
    """
    across, up = np.asarray(across, float), np.asarray(up, float)
    for values in (across, up):
        steps = np.diff(values.ravel())
        if (
            values.ndim != 1
            or len(values) < 2
            or not steps[0] > 0
            or not np.allclose(steps, steps[0])
        ):
            raise InputError(
                "each axis of a landscape needs rising, evenly spaced values; use numpy.linspace"
            )
    loss, descents = (
        np.full((len(up), len(across)), np.nan),
        np.full((2, 2, len(up), len(across)), np.nan),
    )
    for row, column in np.ndindex(loss.shape):
        value, gradient, curvature = linearise(np.array([across[column], up[row]]))
        model = Quadratic(float(value), np.asarray(gradient, float), np.asarray(curvature, float))
        if model.is_finite():
            loss[row, column] = model.loss
            descents[..., row, column] = (
                -model.gradient,
                -covariance(model.curvature) @ model.gradient,
            )
    if np.isnan(loss).all():
        raise InputError("the loss is not finite anywhere on the landscape; choose other ranges")

    figure = Figure((10.5, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name, descent in zip(
        panels, ("gradient descent", "Gauss-Newton"), descents, strict=True
    ):
        filled = axes.contourf(
            across, up, np.sqrt(2 * (loss - np.nanmin(loss))), 20, cmap="viridis"
        )
        axes.streamplot(
            across, up, *descent, color="white", linewidth=0.7, density=0.9, arrowsize=0.8
        )
        if mark is not None:
            axes.plot(*mark, "r*", markersize=13, zorder=5)
        axes.set(title=name, xlim=across[[0, -1]], ylim=up[[0, -1]])
        axes.set_xlabel(labels[0], parse_math=False)
    panels[0].set_ylabel(labels[1], parse_math=False)
    figure.colorbar(filled, ax=panels, label=r"$\sqrt{2\,(\mathrm{loss} - \mathrm{lowest})}$")
    return figure


def convergence_figure(fits: Sequence[EventFit], truth: Sequence[Particle] | None = None) -> Figure:
    """Each fit's distance, step by step, from its true particle, or without `truth` from its own
    last step.
    """
    if truth is not None and len(truth) != len(fits):
        raise InputError(
            f"there are {len(fits)} fits and {len(truth)} true particles; give one for each fit"
        )
    if not any(fit.history for fit in fits):
        raise InputError(
            "no fit has a history; give fits straight from a Reconstructor, since tables keep none"
        )
    figure = Figure((11, 6), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True).ravel()
    for number, fit in enumerate(fits):
        if fit.history:
            goal = fit.history[-1][1] if truth is None else truth[number]
            curves = np.array([(loss, *_misses(particle, goal)) for loss, particle in fit.history])
            for axes, curve in zip(panels, curves.T, strict=True):
                axes.plot(
                    curve, color=f"C{number % 10}", linewidth=1, alpha=max(0.25, len(fits) ** -0.3)
                )
    panels[0].set(ylabel="loss (each stage has its own)")
    names = (
        "vertex (cm)",
        "along the track (cm)",
        "direction (degrees)",
        "t0 (ns)",
        "momentum (%)",
    )
    for axes, name, linear in zip(panels[1:], names, (10, 10, 1, 1, 2), strict=True):
        axes.set_yscale("symlog", linthresh=linear, subs=(2, 5))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}")
        axes.tick_params(which="minor", labelsize=7)
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.set(ylabel=name)
    figure.supxlabel("step", fontsize=10)
    return figure


def _misses(fitted: Particle, goal: Particle) -> tuple[float, ...]:
    offset_cm = 100 * np.subtract(fitted.position_m, goal.position_m)
    sine = np.linalg.norm(np.cross(fitted.direction, goal.direction))
    return (
        float(np.linalg.norm(offset_cm)),
        offset_cm @ goal.direction / np.linalg.norm(goal.direction),
        np.degrees(np.arctan2(sine, np.dot(fitted.direction, goal.direction))),
        fitted.t0_ns - goal.t0_ns,
        100 * (fitted.momentum_mev / goal.momentum_mev - 1),
    )
