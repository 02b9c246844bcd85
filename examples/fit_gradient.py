"""How the mean fitted energy of some electrons follows the water, by `jax.grad` through their fits."""

import equinox as eqx
import jax
import jax.numpy as jnp

import lumigrad as lg

lg.use_cache()  # The first run compiles for a minute or two.

detector = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
events = lg.simulate(detector, lg.Gun.single("e", 500), events=2, seed=1, tracks="emitter")

# This fits the events once. The function that it returns is cheap.
tracks = lg.differentiable_fits(detector, events, particle="e")


def mean_energy_mev(absorption, efficiency):
    """What the fits would give if they assumed these factors on the absorption and the quantum efficiency."""
    assumed = eqx.tree_at(
        lambda d: (d.medium.absorption_per_m, d.sensors.quantum_efficiency),
        detector,
        (absorption * detector.medium.absorption_per_m, efficiency * detector.sensors.quantum_efficiency),
    )
    return jnp.mean(jnp.array([particles[0].energy_mev for particles in tracks(assumed)]))


energy_mev, slopes_mev = jax.value_and_grad(mean_energy_mev, argnums=(0, 1))(1.0, 1.0)
print(f"the mean energy is {energy_mev:.0f} MeV")
for name, slope_mev in zip(("absorption", "quantum efficiency"), slopes_mev, strict=True):
    print(f"with 1 % more {name} it changes by {slope_mev / 100:+.2f} MeV")
