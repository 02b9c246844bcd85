"""A new light source, fitted to data through a loss of our own with plain `jax.grad`."""

import jax
import jax.numpy as jnp
import numpy as np

import lumigrad as lg


class Diffuser(lg.Source):
    """A ball at the origin whose intensity in the direction u is proportional to 1 + `dipole` · u."""

    dipole: jax.Array

    def emit(self, draws: lg.Draws, medium: lg.Medium) -> lg.Rays:
        height, turn = draws.even()
        direction = lg.Vec.of([0, 0, 1]).deflected(1 - 2 * height, turn)
        # The dipole weighs the rays and does not move them, so its gradient is unbiased.
        photons = 3e6 * (1 + direction.dot(lg.Vec.of(self.dipole)))
        return lg.Rays(lg.Vec.of([0, 0, 0]), direction, jnp.zeros(()), jnp.asarray(405.0), photons)


detector = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
sensor_m = detector.geometry.positions_m()
measured_m = np.array([0.5, 0.0, -0.3])


def loss(source: lg.Source, key: jax.Array) -> jax.Array:
    """How far the centre of the detected light is from the measured one, squared."""
    charge_pe = lg.trace(detector, source, key, lg.Tracing(rays=50_000)).tally
    return jnp.sum((charge_pe @ sensor_m / charge_pe.sum() - measured_m) ** 2)


slope_of, fitted = jax.jit(jax.grad(loss)), Diffuser(jnp.zeros(3))
for step in range(8):
    slope = slope_of(fitted, jax.random.key(step))  # A Diffuser, with a derivative in each field.
    fitted = Diffuser(fitted.dipole - 0.1 * slope.dipole)

print(f"fitted dipole: {fitted.dipole}")
