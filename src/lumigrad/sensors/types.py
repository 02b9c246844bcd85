"""What light meets at a sensor, and its chance to make a photoelectron there."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import lookup
from lumigrad.optics.medium import Surface
from lumigrad.optics.spectrum import floats


class SensorType(eqx.Module):
    """A sphere of glass with one channel. Every array field is differentiable."""

    surface: Surface
    quantum_efficiency: Array = eqx.field(converter=floats)
    """A spectrum."""
    angular_response: Array | None = None
    """Factors on the efficiency at evenly spaced cosines of incidence, from -1 (behind) to 1."""
    per_incident_photon: bool = eqx.field(static=True, default=True)
    """Whether the quantum efficiency counts reflected photons too, as data sheets do."""

    def acceptance(self, incidence_cosine: Array) -> Array:
        """The chance of recording an incident photon, per unit of quantum efficiency."""
        counted = 1.0 if self.per_incident_photon else 1 - self.surface.reflectivity
        if self.angular_response is None:
            return counted * jnp.ones_like(incidence_cosine)
        place = (incidence_cosine + 1) * (len(self.angular_response) - 1) / 2
        return counted * lookup(self.angular_response, place)

    def best_acceptance(self) -> float:
        """The largest acceptance for a photon that is not reflected, at any incidence."""
        angular = (
            1.0 if self.angular_response is None else np.max(np.asarray(self.angular_response))
        )
        unreflected = max(1 - float(self.surface.reflectivity), 1e-6)
        return angular / unreflected if self.per_incident_photon else angular
