"""How a fit gets to its answer: the landscape of the loss, and the steps taken."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from lumigrad.errors import InputError
from lumigrad.inference.gauss_newton import Quadratic, covariance
from lumigrad.particles import Particle
from lumigrad.tracking.results.fits import EventFit

_LINEAR_WITHIN = {
    "vertex (cm)": 10,
    "along the track (cm)": 10,
    "direction (degrees)": 1,
    "t0 (ns)": 1,
    "momentum (%)": 2,
}
"""The panel of each of `_residuals`, and where its axis turns from linear to logarithmic."""


def landscape_figure(
    linearise: Callable[[np.ndarray], Quadratic],
    across: np.ndarray,
    up: np.ndarray,
    labels: tuple[str, str] = ("", ""),
    mark: tuple[float, float] | None = None,
) -> Figure:
    """A loss over two parameters, with the streamlines of gradient descent and of Gauss-Newton.

    `across` and `up` are evenly spaced values of the parameters. `linearise(point)` gives the loss,
    its gradient and its Gauss-Newton matrix. The gradient is taken in the parameters' own units, as
    a plain optimiser would take it.
    """
    across, up = _evenly_spaced(across), _evenly_spaced(up)
    loss = np.full((len(up), len(across)), np.nan)
    downhill, newton = np.full((2, 2, *loss.shape), np.nan)
    for row, column in np.ndindex(loss.shape):
        value, gradient, curvature = linearise(np.array([across[column], up[row]]))
        model = Quadratic(float(value), np.asarray(gradient, float), np.asarray(curvature, float))
        if model.is_finite():
            loss[row, column] = model.loss
            downhill[:, row, column] = -model.gradient
            newton[:, row, column] = -covariance(model.curvature) @ model.gradient
    if np.isnan(loss).all():
        raise InputError("the loss is not finite anywhere on the landscape; choose other ranges")

    figure = Figure((10.5, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    sigmas = np.sqrt(2 * (loss - np.nanmin(loss)))
    steps = {"gradient descent": downhill, "Gauss-Newton": newton}
    for axes, (name, step) in zip(panels, steps.items(), strict=True):
        filled = axes.contourf(across, up, sigmas, 20, cmap="viridis")
        axes.streamplot(across, up, *step, color="white", linewidth=0.7, density=0.9, arrowsize=0.8)
        if mark is not None:
            axes.plot(*mark, "r*", markersize=13, zorder=5)
        axes.set(title=name, xlim=across[[0, -1]], ylim=up[[0, -1]])
        axes.set_xlabel(labels[0], parse_math=False)
    panels[0].set_ylabel(labels[1], parse_math=False)
    figure.colorbar(filled, ax=panels, label=r"$\sqrt{2\,(\mathrm{loss} - \mathrm{lowest})}$")
    return figure


def _evenly_spaced(values: np.ndarray) -> np.ndarray:
    """The values as floats, if they can be an axis of a landscape."""
    values = np.asarray(values, float)
    steps = np.diff(values.ravel())
    if values.ndim != 1 or len(values) < 2 or not (steps[0] > 0 and np.allclose(steps, steps[0])):
        raise InputError(
            "each axis of a landscape needs rising, evenly spaced values; use numpy.linspace"
        )
    return values


def convergence_figure(fits: Sequence[EventFit], truth: Sequence[Particle] | None = None) -> Figure:
    """How far each fit is from its true particle, step by step.

    Without `truth`, a fit is compared with its own last step.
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
    loss_panel, *others = figure.subplots(2, 3, sharex=True).ravel()
    panels = dict(zip(_LINEAR_WITHIN, others, strict=True))
    for number, fit in enumerate(fits):
        if fit.history:
            losses, particles = zip(*fit.history, strict=True)
            goal = particles[-1] if truth is None else truth[number]
            residuals = [_residuals(particle, goal) for particle in particles]
            style = {"color": f"C{number % 10}", "lw": 1, "alpha": max(0.25, len(fits) ** -0.3)}
            loss_panel.plot(losses, **style)
            for name, axes in panels.items():
                axes.plot([step[name] for step in residuals], **style)
    loss_panel.set(ylabel="loss (each stage has its own)")
    for name, axes in panels.items():
        axes.set_yscale("symlog", linthresh=_LINEAR_WITHIN[name], subs=(2, 5))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}")
        axes.tick_params(which="minor", labelsize=7)
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.set(ylabel=name)
    figure.supxlabel("step", fontsize=10)
    return figure


def _residuals(fitted: Particle, goal: Particle) -> dict[str, float]:
    """How a particle differs from its goal, under the label of each panel."""
    offset_cm = 100 * np.subtract(fitted.position_m, goal.position_m)
    sine = np.linalg.norm(np.cross(fitted.direction, goal.direction))
    cosine = np.dot(fitted.direction, goal.direction)
    return {
        "vertex (cm)": float(np.linalg.norm(offset_cm)),
        "along the track (cm)": offset_cm @ goal.direction / np.linalg.norm(goal.direction),
        "direction (degrees)": np.degrees(np.arctan2(sine, cosine)),
        "t0 (ns)": fitted.t0_ns - goal.t0_ns,
        "momentum (%)": 100 * (fitted.momentum_mev / goal.momentum_mev - 1),
    }
