"""A new medium: water that absorbs more the lower it lies in the tank."""

import dataclasses

import equinox as eqx
import jax

import lumigrad as lg


class Stratified(lg.Medium):
    """Absorption is that of the medium's spectrum, times 1 - `slope_per_m` z."""

    slope_per_m: jax.Array = eqx.field(converter=jax.numpy.asarray, default=0.0)

    def optical_depth(self, optics, segment):
        uniform = super().optical_depth(optics, segment)
        # The rate is linear in height, so its mean along a segment is its value at the middle.
        middle_m = (segment.start_m.z + segment.end_m.z) / 2
        return uniform._replace(absorption=uniform.absorption * (1 - self.slope_per_m * middle_m))


tank = {"radius_m": 5, "height_m": 10, "sensors": 900}
uniform = lg.preset("sk-like", geometry=tank, medium={"absorption_m": 10})
detector = dataclasses.replace(uniform, medium=Stratified(**vars(uniform.medium), slope_per_m=0.18))
electron = lg.Particle("e", 800.0, position_m=(-1, 0, -1), direction=(0.6, 0, -0.8))

source = lg.TrackSource.of(electron, detector.medium)
expected_pe = lg.trace(detector, source, jax.random.key(0)).tally.sum()
event = lg.simulate(detector, electron, tracks="emitter").event(0)
print(f"rays expect {expected_pe:.0f} photoelectrons, and the event has {event.hits.charge_pe.sum():.0f}")

(fit,) = lg.reconstruct(detector, event, particle="e")
(unaware,) = lg.reconstruct(uniform, event, particle="e")
for name, one in (("stratified", fit), ("uniform", unaware)):
    print(f"in {name} water, the fit finds {one.tracks[0].particle.energy_mev:.0f} of 800 MeV")
