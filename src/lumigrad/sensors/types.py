"""What light meets at a sensor, and its chance to make a photoelectron there."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.solids import Incidence
from lumigrad.geometry.vector import lookup
from lumigrad.optics.medium import Surface
from lumigrad.optics.spectrum import floats, floats_or_none
from lumigrad.sensors.curves import on_map


class SensorType(eqx.Module):
    """The glass and the cathode of a tube. Every array field is differentiable."""

    surface: Surface
    quantum_efficiency: Array = eqx.field(converter=floats)
    """A spectrum."""
    angular_response: Array | None = eqx.field(converter=floats_or_none, default=None)
    """Factors on the efficiency at evenly spaced cosines of incidence, from -1 (behind) to 1."""
    per_incident_photon: bool = eqx.field(static=True, default=True, converter=bool)
    """Whether the quantum efficiency counts reflected photons too, as data sheets do."""
    acceptance_map: Array | None = eqx.field(converter=floats_or_none, default=None)
    """More such factors, over the place and the angle of an `Incidence`: see `on_map`."""
    delay_map_ns: Array | None = eqx.field(converter=floats_or_none, default=None)
    """How much later a photoelectron is recorded, on a grid of the same kind."""

    def acceptance(self, incidence: Incidence, wavelength_nm: Array) -> Array:
        """The chance of recording an incident photon, per unit of quantum efficiency."""
        chance = jnp.ones_like(incidence.frontal)
        if not self.per_incident_photon:
            chance *= 1 - self.surface.reflected(wavelength_nm, incidence.angle)
        if self.angular_response is not None:
            row = (incidence.frontal + 1) * (len(self.angular_response) - 1) / 2
            chance *= lookup(self.angular_response, row)
        if self.acceptance_map is not None:
            chance *= on_map(self.acceptance_map, incidence.place, incidence.angle)
        return chance

    def delay_ns(self, incidence: Incidence) -> Array:
        if self.delay_map_ns is None:
            return jnp.zeros_like(incidence.frontal)
        return on_map(self.delay_map_ns, incidence.place, incidence.angle)

    def best_acceptance(self) -> float:
        """The largest acceptance for a photon that is not reflected, at any incidence."""
        angle = np.linspace(0, 1, 101)
        chance = np.ones_like(angle)
        if self.acceptance_map is not None:
            chance = on_map(np.asarray(self.acceptance_map), angle[::5, None], angle).max(0)
        if self.angular_response is not None:
            chance *= np.max(np.asarray(self.angular_response))
        if self.per_incident_photon:
            chance /= np.maximum(1 - self.surface.most_reflected(angle), 1e-6)
        return float(chance.max())
