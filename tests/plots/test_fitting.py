from dataclasses import replace

import numpy as np
import pytest
from matplotlib.collections import LineCollection

from lumigrad.errors import InputError
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.particles import Particle
from lumigrad.plots.fitting import convergence_figure, landscape_figure
from lumigrad.tracking.results.fits import EventFit

VALLEY = np.array([[1.0, 0.95], [0.95, 1.0]])
GRID = np.linspace(-1, 1, 7)


def valley(point):
    return Quadratic(point @ VALLEY @ point / 2, VALLEY @ point, VALLEY)


def test_only_gauss_newton_heads_straight_for_the_bottom_of_a_valley():
    def aim(axes):
        lines = next(one for one in axes.collections if isinstance(one, LineCollection)).get_segments()
        start, step = np.concatenate([line[:-1] for line in lines]), np.concatenate([np.diff(x, axis=0) for x in lines])
        distance, length = np.linalg.norm([start, step], axis=2)
        return np.mean((-np.sum(start * step, axis=1) / (distance * length + 1e-12))[(distance > 0.3) & (length > 0)])

    plain, newton = map(aim, landscape_figure(valley, GRID, GRID).axes[:2])
    assert 0 < plain < 0.85 < newton


def test_a_landscape_needs_an_even_grid():
    with pytest.raises(InputError, match="evenly spaced"):
        landscape_figure(valley, GRID, GRID**3)


def test_convergence_shows_the_distance_at_each_step():
    true = Particle("mu", 500.0, (0, 0, 0), (0, 0, 1))
    fit = EventFit("ok", history=tuple((z, replace(true, position_m=(0, 0, -z))) for z in (1.0, 0.3, 0.1)))
    vertex, along = convergence_figure([fit, EventFit("too_few_hits")], [true, true]).axes[1:3]
    np.testing.assert_allclose([vertex.lines[0].get_ydata(), -along.lines[0].get_ydata()], [[100, 30, 10]] * 2)
    np.testing.assert_allclose(convergence_figure([fit]).axes[1].lines[0].get_ydata(), [90, 20, 0])
    with pytest.raises(InputError, match="history"):
        convergence_figure([EventFit("ok")])
