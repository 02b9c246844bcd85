"""A particle's two networks, with the curves that give them a yield, a length and a time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.curves import basis, place_of
from lumigrad.emission.siren.network import Network
from lumigrad.emission.tables import Curves

ANGLE_BINS, DISTANCE_BINS = 128, 96
_RING_COSINE, _RING_WIDTH = 0.75, 0.04
_BACK, _FRONT = np.arcsinh((np.array([-1, 1]) - _RING_COSINE) / _RING_WIDTH).tolist()


class Surrogate(eqx.Module):
    """The first five fields are as in `Emitter`.

    `overall` also has the distances over which the networks run.
    """

    kind: Array
    range_mev: Array
    floor_mev: Array
    index: Array
    overall: Curves
    light: Network
    """Photons per unit of cosine and of distance, against energy, angle and distance."""
    deposit: Network
    """Deposited energy, against energy, dE/dx and distance."""
    timing: Array
    """The coefficients of `emission_delay_ns`."""
    density_g_per_cm3: float = eqx.field(static=True, default=1.0, kw_only=True)

    def place(self, energy_mev: Any) -> Array:
        return place_of(jnp.clip(energy_mev, *self.range_mev), self.range_mev, self.floor_mev)

    def reach_m(self, network: str, energy_mev: Any) -> Array:
        """The distance at which the third coordinate of `light` or `deposit` is 1.

        It is -1 at the start.
        """
        return jnp.exp(
            jnp.dot(
                basis(self.place(energy_mev)),
                self.overall[f"log_{network}_reach_m"],
                precision="highest",
            )
        )


def cosine_at(coordinate: Any) -> Any:
    """The cosine at the second coordinate of `light`, which magnifies the ring so that a small
    network resolves it.
    """
    xp = coordinate.__array_namespace__()
    return _RING_COSINE + _RING_WIDTH * xp.sinh(_BACK + (coordinate + 1) / 2 * (_FRONT - _BACK))


def edges(bins: int) -> np.ndarray:
    return np.linspace(-1, 1, bins + 1)


def centres(bins: int) -> np.ndarray:
    return edges(bins)[1:] - 1 / bins


def emission_delay_ns(timing: Any, energy_mev: Any, distance_m: Any) -> Any:
    """The paper's stretched exponential, A (exp((s / L)^b) - 1): how far emission lags s / c.

    For NumPy or JAX.

    The rows of `timing` are cubics in log10(E / GeV), highest power first, for log10 A, log10 L and
    b.
    """
    xp = timing.__array_namespace__()
    log_size, log_length, power = (
        xp.polyval(cubic, xp.log10(energy_mev / 1e3)) for cubic in timing
    )
    stretched = xp.exp(
        xp.minimum(power * xp.log(xp.maximum(distance_m, 1e-9) / 10**log_length), 2.5)
    )
    return 10**log_size * xp.expm1(stretched)
