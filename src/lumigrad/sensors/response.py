"""The settings of the photosensors. Every float array is differentiable unless it says otherwise."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import lookup
from lumigrad.optics.medium import Surface
from lumigrad.optics.spectrum import floats


class Sensors(eqx.Module):
    surface: Surface
    quantum_efficiency: Array = eqx.field(converter=floats)
    """A spectrum."""
    efficiency: Array = eqx.field(converter=floats)
    """Each sensor's factor on the quantum efficiency."""
    time_offset_ns: Array = eqx.field(converter=floats)
    """What each sensor adds to the time that it reports."""
    live: Array = eqx.field(converter=jnp.asarray)
    """False for a masked sensor. It still blocks and reflects light, but records nothing and enters no fit."""
    transit_spread_ns: Array = eqx.field(converter=floats)
    charge_spread: Array = eqx.field(converter=floats, default=0.0)
    """Relative width of one photoelectron's charge. At 0 the total is smeared by about 1 % instead."""
    threshold_pe: Array = eqx.field(converter=floats, default=0.0)
    """A sensor with less charge records no hit. It has no gradient."""
    dark_rate_hz: Array = eqx.field(converter=floats, default=0.0)
    angular_response: Array | None = None
    """Factors on the efficiency at evenly spaced cosines of incidence, from -1 (behind) to 1 (head on)."""
    window_ns: tuple[float, float] = eqx.field(static=True, default=(-400.0, 950.0))
    """When dark noise is recorded, on the clock of a simulated event."""
    per_incident_photon: bool = eqx.field(static=True, default=True)
    """Whether the quantum efficiency counts all incident photons, as data sheets do, or the unreflected ones."""

    def acceptance(self, incidence_cosine: Array) -> Array:
        """The chance that an incident photon is recorded, over the quantum and per-sensor efficiencies."""
        kept = jnp.ones_like(incidence_cosine) * (1.0 if self.per_incident_photon else 1 - self.surface.reflectivity)
        if self.angular_response is None:
            return kept
        return kept * lookup(self.angular_response, (incidence_cosine + 1) * (len(self.angular_response) - 1) / 2)

    def gain(self) -> Array:
        """Each sensor's efficiency, and zero where it is masked."""
        return jnp.where(self.live, self.efficiency, 0.0)
