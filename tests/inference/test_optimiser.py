import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares

from lumigrad.inference import losses
from lumigrad.inference.gauss_newton import Quadratic, Schedule, covariance, minimise


def residuals(point):
    return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0], point[2] * 1e-4 - point[1]])


def valley(point, _):
    jacobian = np.array([[-20 * point[0], 10, 0], [-1, 0, 0], [0, -1, 1e-4]])
    return Quadratic(residuals(point) @ residuals(point) / 2, jacobian.T @ residuals(point), jacobian.T @ jacobian)


def test_finds_the_bottom_of_a_curved_and_badly_scaled_valley():
    start = np.array([-1.2, 1.0, 0.0])
    best = minimise(valley, start, Schedule(steps=200, tolerance=1e-14, damping=1e-6), np.array([1, 1, 1e4]))
    assert best.state.converged and np.all(np.diff(best.state.losses) <= 0)
    assert best.point == pytest.approx(least_squares(residuals, start, x_scale="jac").x, rel=1e-4)


def test_resuming_from_a_state_changes_nothing():
    states, schedule = [], Schedule(steps=12, tolerance=0)
    whole = minimise(valley, np.array([-1.2, 1.0, 0.0]), schedule, on_step=states.append)
    assert np.array_equal(minimise(valley, states[4], schedule).point, whole.point)


def test_steps_are_clipped_bounded_and_never_into_nan():
    def cliff(point, _):
        return Quadratic(np.nan if point[0] > 3 else (point[0] - 9) ** 2 / 2, point - 9, np.eye(1))

    trail = np.ravel(minimise(cliff, np.zeros(1), Schedule(steps=40, clip=0.5)).state.trail)
    assert np.diff(trail).max() <= 0.5 and 2.5 < trail[-1] <= 3
    assert minimise(cliff, np.zeros(1), Schedule(), project=lambda point: point.clip(0, 2)).point == 2


def test_the_tail_averages_noise_away():
    def noisy(point, number):
        return Quadratic(0.0, point - 5 + np.random.default_rng(number).standard_normal(1), np.eye(1))

    best = minimise(noisy, np.zeros(1), Schedule(steps=420, tail=400, tolerance=0))
    assert abs(best.point[0] - 5) < 4 / 400**0.5 < np.std(best.state.trail[-400:])


def test_covariance_survives_a_flat_direction():
    assert covariance(np.array([[4.0, 1], [1, 2]])) == pytest.approx(np.linalg.inv([[4, 1], [1, 2]]))
    assert covariance(np.ones((2, 2)))[0, 0] > 1e10


@pytest.mark.parametrize("loss", losses.CHARGE_LOSSES.values())
def test_slopes_are_derivatives_and_weights_are_curvatures(loss):
    expected, observed = jnp.array([0.3, 2.0, 50.0]), jnp.array([0.0, 3.0, 41.0])
    slope = jax.grad(lambda m: loss(m, observed).loss.sum())(expected)
    assert np.asarray(slope) == pytest.approx(np.asarray(loss(expected, observed).slope), rel=1e-3)
    curvature = jax.grad(jax.grad(lambda m: loss(m, 7.0).loss))(7.0)
    assert float(curvature) == pytest.approx(float(loss(7.0, 7.0).weight), rel=1e-3)


def test_the_poisson_loss_is_that_likelihood():
    change = losses.poisson(2.0, 5.0).loss - losses.poisson(6.0, 5.0).loss
    assert float(change) == pytest.approx(np.diff(stats.poisson.logpmf(5, [2, 6]))[0], rel=1e-5)


def test_secants_make_up_for_a_matrix_that_is_too_steep_in_some_directions():
    def bowl(point, _):
        return Quadratic(point @ point / 2, point, np.diag([1.0, 4.0, 9.0]))

    plain, corrected = (minimise(bowl, np.full(3, 5.0), Schedule(8, tolerance=0, secants=n)) for n in (0, 4))
    assert corrected.state.model.loss < plain.state.model.loss / 30
    assert np.diag(corrected.state.model.curvature).tolist() == [1, 4, 9], "errors still come from the matrix itself"
