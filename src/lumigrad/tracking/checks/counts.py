"""What a sensor records on average, asked of its response once and then looked up."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import single
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.programs import minor_program
from lumigrad.sensors.response import Response

_EXPECTED_PE = np.geomspace(1e-4, 1e3, 128)


class Counts(NamedTuple):
    """Tables over the expected photoelectrons."""

    log_chance_of_none: np.ndarray
    recorded_pe: np.ndarray

    def silence(self, expected_pe: np.ndarray) -> np.ndarray:
        """Minus the logarithm of the chance of no hit."""
        return -_look_up(self.log_chance_of_none, expected_pe)

    def hit_chance(self, expected_pe: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.silence(expected_pe))

    def charge_pe(self, expected_pe: np.ndarray) -> np.ndarray:
        return _look_up(self.recorded_pe, expected_pe)


@lru_cache(4)
def counts_of(model: LightModel, excess: float = 0.0) -> Counts:
    """For the model's sensors. `excess` is that of `Response.log_prob`."""
    return Counts(*np.asarray(_tables(model.tables.response, single(excess)), float))


def around(model: LightModel, observed: Observed) -> np.ndarray:
    """(neighbours, sensors) the charges of the sensors nearest to each, without its own."""
    return single(observed.charge_pe)[model.neighbours[1:]]


@minor_program
def _tables(response: Response, excess: Array) -> Array:
    expected_pe = jnp.asarray(single(_EXPECTED_PE))
    recorded_pe = expected_pe - response.lost_pe(expected_pe)
    return jnp.stack([response.log_prob_no_hit(expected_pe, excess), recorded_pe])


def _look_up(table: np.ndarray, expected_pe: np.ndarray) -> np.ndarray:
    return np.interp(expected_pe, np.append(0, _EXPECTED_PE), np.append(0, table))
