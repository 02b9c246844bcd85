"""A particle's two networks, with the curves that give them a yield, a length and a time.

Each network is a density on the cube [-1, 1]^3. Its coordinates are the energy, then the angle or
dE/dx, and then the distance along the track.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.siren.network import Network
from lumigrad.emission.tables import EmitterBase

ANGLE_BINS = 128
DISTANCE_BINS = 96
_RING_COSINE = 0.75
_RING_WIDTH = 0.04
_BACK, _FRONT = np.arcsinh((np.array([-1, 1]) - _RING_COSINE) / _RING_WIDTH).tolist()


class Surrogate(EmitterBase):
    """An emitter as networks. Its `overall` curves also have the distances that they cover."""

    light: Network
    """Photons per unit of cosine and of distance, against energy, angle and distance."""
    deposit: Network
    """Deposited energy, against energy, dE/dx and distance."""
    timing: Array
    """The coefficients of `emission_delay_ns`."""

    def reach_m(self, network: str, energy_mev: Any) -> Array:
        """The distance in water at which the last coordinate of `light` or `deposit` is 1."""
        return jnp.exp(self._at(self.overall, energy_mev)[f"log_{network}_reach_m"])


def cosine_at(coordinate: Any) -> Any:
    """The cosine of the angle to the track, at the second coordinate of the `light` network.

    The coordinate magnifies the ring, so that a small network resolves it. For NumPy or JAX arrays.
    """
    xp = coordinate.__array_namespace__()
    return _RING_COSINE + _RING_WIDTH * xp.sinh(_BACK + (coordinate + 1) / 2 * (_FRONT - _BACK))


def edges(bins: int) -> np.ndarray:
    """The edges of equal bins along one coordinate."""
    return np.linspace(-1, 1, bins + 1)


def centres(bins: int) -> np.ndarray:
    """The centres of equal bins along one coordinate."""
    return edges(bins)[1:] - 1 / bins


def emission_delay_ns(timing: Any, energy_mev: Any, distance_m: Any) -> Any:
    """How far emission at a distance s lags s / c: the paper's Eq. 6, A (exp((s / L)^b) - 1).

    The three rows of `timing` give log10 A, log10 L and b, each as a cubic in log10(E / GeV) with
    the highest power first. For NumPy or JAX arrays.
    """
    xp = timing.__array_namespace__()
    log_gev = xp.log10(energy_mev / 1e3)
    log_size, log_length, power = (xp.polyval(cubic, log_gev) for cubic in timing)
    log_exponent = power * xp.log(xp.maximum(distance_m, 1e-9) / 10**log_length)
    return 10**log_size * xp.expm1(xp.exp(xp.minimum(log_exponent, 2.5)))
