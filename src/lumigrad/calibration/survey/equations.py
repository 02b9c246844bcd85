"""One step of weighted least squares in values of sensors, of bodies and of the whole detector.

The sensors' values are profiled out first, and then each body's, by Schur complements. So the work
grows in proportion to the number of hits, sensors and bodies.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack


class Levels(NamedTuple):
    """An array for each of the three kinds of unknown."""

    sensors: np.ndarray
    """(sensors,)"""
    bodies: np.ndarray
    """(bodies, values of each)"""
    shared: np.ndarray


class Step(NamedTuple):
    change: Levels
    body_covariance: np.ndarray
    """(bodies, values, values) with all other unknowns profiled out."""
    own_covariance: np.ndarray
    """The same if the shared values were known."""


def columns(values: np.ndarray, owner: np.ndarray, owners: int) -> csr_array:
    """The design matrix in which each hit has a row of `values` in the columns of its owner."""
    hits, size = values.shape
    places = owner[:, None] * size + np.arange(size)
    starts = size * np.arange(hits + 1)
    return csr_array((values.ravel(), places.ravel(), starts), shape=(hits, owners * size))


def solve(
    designs: tuple[csr_array, csr_array, csr_array],
    residual: np.ndarray,
    weight: np.ndarray,
    values: Levels,
    precision: Levels,
) -> Step:
    """The designs follow `Levels`. Each of the present `values` has a Gaussian prior about 0.

    All of a sensor's hits must belong to one body.
    """
    of_sensors, of_rest = designs[0], hstack(designs[1:], format="csr")
    weighted = diags_array(weight) @ of_rest
    pulls = (np.ravel(prior * value) for prior, value in zip(precision, values, strict=True))
    sensor_pull, *other_pulls = pulls

    stiffness = of_sensors.T @ weight + precision.sensors
    sensor_step = (of_sensors.T @ (weight * residual) - sensor_pull) / stiffness
    coupling = of_sensors.T @ weighted
    response = diags_array(1 / stiffness) @ coupling
    normal = csr_array(of_rest.T @ weighted - coupling.T @ response)
    right = weighted.T @ residual - np.concatenate(other_pulls) - coupling.T @ sensor_step

    bodies, size = values.bodies.shape
    split = bodies * size
    own = normal[:split, :split].tocoo()
    blocks = precision.bodies[:, :, None] * np.eye(size)
    np.add.at(blocks, (own.row // size, own.row % size, own.col % size), own.data)
    inverse = np.linalg.inv(blocks)
    body_step = np.einsum("bij,bj->bi", inverse, right[:split].reshape(bodies, size))
    cross = normal[:split, split:].toarray()
    body_response = inverse @ cross.reshape(bodies, size, -1)

    curvature = normal[split:, split:].toarray() + np.diag(precision.shared)
    shared_covariance = np.linalg.inv(curvature - cross.T @ body_response.reshape(split, -1))
    shared_step = shared_covariance @ (right[split:] - cross.T @ body_step.ravel())
    body_step -= body_response @ shared_step
    sensor_step -= response @ np.append(body_step, shared_step)
    through_shared = (body_response.reshape(split, -1) @ shared_covariance).reshape(
        bodies, size, -1
    )
    covariance = inverse + through_shared @ body_response.swapaxes(1, 2)
    return Step(Levels(sensor_step, body_step, shared_step), covariance, inverse)
