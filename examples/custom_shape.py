"""A new tank, a hexagonal prism, and the waveforms that a flash leaves in it: their mean, and one draw."""

import jax
import jax.numpy as jnp
import numpy as np

import lumigrad as lg

AZIMUTHS = np.radians(np.arange(0, 360, 60))
OUTWARD = np.vstack([np.column_stack([np.cos(AZIMUTHS), np.sin(AZIMUTHS), 0 * AZIMUTHS]), [[0, 0, 1], [0, 0, -1]]])


class Prism(lg.Shape):
    """Eight flat faces, each `reach_m` from the centre."""

    reach_m: float

    def span(self, origin: lg.Vec, direction: lg.Vec, inset_m: float = 0.0) -> tuple[jax.Array, jax.Array]:
        speed = direction.rows() @ OUTWARD.T
        speed = jnp.where(jnp.abs(speed) < 1e-9, 1e-9, speed)
        crosses_m = (self.reach_m - inset_m - origin.rows() @ OUTWARD.T) / speed
        return jnp.where(speed < 0, crosses_m, -jnp.inf).max(-1), jnp.where(speed > 0, crosses_m, jnp.inf).min(-1)

    def normal(self, point: lg.Vec) -> lg.Vec:
        return -lg.Vec.of(OUTWARD)[jnp.argmax(point.rows() @ OUTWARD.T, axis=-1)]

    def depth_m(self, points: np.ndarray) -> np.ndarray:
        return self.reach_m - np.max(points @ OUTWARD.T, axis=-1)

    def half_size_m(self) -> np.ndarray:
        return self.reach_m * np.array([1, 2 / 3**0.5, 1])


sensor_m = [
    3 * face + aside_m * np.cross([0, 0, 1], face) + [0, 0, z_m]
    for face in OUTWARD[:6]
    for aside_m in (-1, 0, 1)
    for z_m in (-2, -1, 0, 1, 2)
]
detector = lg.preset("wcte-like").with_geometry(Prism(3.0), sensor_m, radius_m=0.25)

flash = lg.Flash(position_m=(1, 0, 0), wavelength_nm=405, photons=2e5)
binning = lg.Waveforms(start_ns=0.0, bin_ns=2.0, bins=40, pulse_ns=1.5)
expected_pe = lg.trace(detector, flash, jax.random.key(0), tally=binning).tally
drawn_pe = lg.sample_waveforms(detector, flash, jax.random.key(1), binning)

for name, charge_pe in (("expected", expected_pe), ("drawn", drawn_pe)):
    print(f"{name}: {charge_pe.sum():.0f} photoelectrons, most of them in bin {charge_pe.sum(0).argmax()}")
