"""A new tube response: some photoelectrons bounce off the first dynode, and are recorded late."""

import dataclasses

import jax
import numpy as np

import lumigrad as lg


class LatePulses(lg.Response):
    """A sampler and its density are overridden together. Everything else follows from those two."""

    late_share: float = 0.3
    late_ns: float = 8.0

    def sample_transit(self, rng, count):
        is_late = rng.random(count) < self.late_share
        return super().sample_transit(rng, count) + is_late * self.late_ns

    def transit_cdf(self, wait_ns, variance_ns2):
        prompt = super().transit_cdf(wait_ns, variance_ns2)
        late = super().transit_cdf(wait_ns - self.late_ns, variance_ns2)
        return (1 - self.late_share) * prompt + self.late_share * late


usual = lg.preset("super-k", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
response = LatePulses(**vars(usual.sensors.response))
detector = dataclasses.replace(usual, sensors=dataclasses.replace(usual.sensors, response=response))
electron = lg.Particle("e", 200.0, position_m=(-1, 0.5, 0), direction=(0.8, 0, 0.6))

source = lg.TrackSource.of(electron, detector.medium)
binning = lg.Waveforms(start_ns=0.0, bin_ns=2.0, bins=150)
mean_times_ns = {}
for name, tubes in (("usual", usual), ("late", detector)):
    waveform_pe = lg.trace(tubes, source, jax.random.key(0), tally=binning).tally.sum(0)
    mean_times_ns[name] = np.average(2 * np.arange(150) + 1, weights=waveform_pe)
    print(f"with {name} pulses, the light is recorded at {mean_times_ns[name]:.1f} ns on average")

event = lg.simulate(detector, electron, tracks="emitter").event(0)
(fit,) = lg.reconstruct(detector, event, particle="e")
(unaware,) = lg.reconstruct(usual, event, particle="e")
print(f"the fit that knows of late pulses has a loss that is lower by {unaware.nll - fit.nll:.0f}")
