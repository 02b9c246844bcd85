"""Profiling by Schur complement, where each group of measurements has a nuisance parameter.

The nuisance parameters' block of the Fisher matrix is then diagonal, so they are eliminated group
by group, and the matrix over all of them is never formed.
"""

import numpy as np
from numpy.typing import ArrayLike


def ratio(above: ArrayLike, below: ArrayLike) -> np.ndarray:
    """`above / below`, and zero where `below` is not positive, as for a group with no data."""
    positive = np.greater(below, 0)
    return np.where(positive, np.divide(above, np.where(positive, below, 1.0)), 0.0)


def profile_out(jacobian: np.ndarray, nuisance: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A Jacobian, less the part that each group's nuisance parameter absorbs when it is refitted.

    `jacobian` has the shape (measurements, groups, parameters), and so has the result. The other
    two are (measurements, groups). `nuisance` is the derivative of each prediction in the nuisance
    parameter of its group, which is fitted by making the sum of `weight` times residual zero.

    For a maximum-likelihood fit, `weight` is `nuisance` over the variance. The Fisher matrix of the
    result is then the Schur complement of the nuisance block in the whole Fisher matrix.
    """
    pull = np.einsum("mg,mgp->gp", weight, jacobian)
    stiffness = np.sum(weight * nuisance, axis=0)
    return jacobian - ratio(nuisance, stiffness)[..., None] * pull
