"""A new emitter, and what it does to the energy that the usual fit finds."""

from jax.typing import ArrayLike

import lumigrad as lg


class Dimmed(lg.Emitter):
    """A particle that makes a fifth less Cherenkov light than its tables say."""

    def average(self, energy_mev: ArrayLike) -> lg.Profile:
        return dimmed(super().average(energy_mev))

    def fluctuating(self, energy_mev: ArrayLike) -> lg.Profile:
        return dimmed(super().fluctuating(energy_mev))


def dimmed(profile: lg.Profile) -> lg.Profile:
    return profile._replace(photons=0.8 * profile.photons)


detector = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
emitters = {"e": Dimmed(**vars(lg.load_emitter("e")))}

electron = lg.Particle("e", 800.0, position_m=(-2, 0, 0), direction=(1, 0, 0))
event = lg.simulate(detector, electron, tracks=lg.EmitterTracks(emitters)).event(0)

(fit,) = lg.reconstruct(detector, event, particle="e")  # With emitters=emitters, the fit would know of the loss.
print(f"a dimmed electron of {electron.energy_mev:.0f} MeV passes for {fit.tracks[0].particle.energy_mev:.0f} MeV")
