"""Values for each sensor, under Gaussian priors whose widths come from the data (empirical Bayes).

Where sensors differ by less than the flashes can tell, the width comes out near zero, and the
values stay near their mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.inference.profiling import ratio

_LEAST_WIDTH = 1e-4
_ODD_SIGMAS = 5.0
"""A sensor that lies so far out is not one of the crowd, and keeps its own value."""


def prior_variances(
    pull: np.ndarray, information: np.ndarray, may_be_odd: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """That of each value's prior, and that of the crowd, along the first axis.

    With no prior a value would be `pull / information`, with the variance `1 / information`.
    """
    centred = pull - information * ratio(pull.sum(0), information.sum(0))
    is_odd = np.zeros(pull.shape, bool)
    for _ in range(3):
        usual = np.where(is_odd, 0, information)
        excess = np.where(is_odd, 0, centred**2 - information).sum(0)
        variance = np.maximum(ratio(excess, (usual**2).sum(0)), _LEAST_WIDTH**2)
        is_odd = centred**2 > _ODD_SIGMAS**2 * (information + variance * information**2)
        is_odd &= (information > 0) & may_be_odd
    return np.where(is_odd, ratio(centred, information) ** 2, variance), variance


class SensorTerms(NamedTuple):
    """The parts of the gradient and the Fisher matrix that concern the sensors' own values."""

    gradient: np.ndarray
    """(sensors, kinds of value)"""
    curvature: np.ndarray
    """(sensors, kinds, kinds)"""
    cross: np.ndarray
    """(sensors, kinds, shared parameters)"""


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The sensors' terms with their priors, at some values."""

    gradient: np.ndarray
    covariance: np.ndarray
    """(sensors, kinds, kinds) at fixed shared parameters."""
    cross: np.ndarray
    widths: np.ndarray
    """Of the sensors' true values, for each kind."""

    @staticmethod
    def of(terms: SensorTerms, values: np.ndarray, may_be_odd: Any = True) -> "Shrinkage":
        kinds = values.shape[1]
        information = np.einsum("skk->sk", terms.curvature)
        pull = np.einsum("skl,sl->sk", terms.curvature, values) - terms.gradient
        own_variance, variance = prior_variances(pull, information, may_be_odd)
        curvature = terms.curvature + np.eye(kinds) / own_variance[:, None]
        gradient = terms.gradient + values / own_variance
        return Shrinkage(gradient, np.linalg.inv(curvature), terms.cross, np.sqrt(variance))

    def profiled(self, shared: Quadratic) -> Quadratic:
        """The model in the shared parameters, with every sensor refitted: a Schur complement."""
        response = self.covariance @ self.cross
        gradient = shared.gradient - np.einsum("skp,sk->p", response, self.gradient)
        curvature = shared.curvature - np.tensordot(self.cross, response, ([0, 1], [0, 1]))
        return Quadratic(shared.loss, gradient, curvature)

    def step(self, shared_step: np.ndarray) -> np.ndarray:
        """How the sensors' values move with a step in the shared parameters."""
        return -np.einsum("skl,sl->sk", self.covariance, self.gradient + self.cross @ shared_step)
