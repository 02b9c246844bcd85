"""The mean light of a charged particle, as rays."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.profile import ANGLE_LEVELS, DELAY_COSINES, EDGES, SHARES, Profile
from lumigrad.emission.scintillation import branch_weight, deexcitation_ns, scintillation_photons
from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.emission.spectra import cherenkov_spectrum, sample_wavelength
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.geometry.vector import Vec, lookup, take
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium, Scintillator
from lumigrad.optics.spectrum import floats
from lumigrad.particles import Particle, species

Light = Literal["all", "cherenkov", "scintillation"]
LIGHTS = ("all", "cherenkov", "scintillation")


class Births(NamedTuple):
    """Rays in the track's own terms."""

    distance_m: Array
    cosine: Array
    delay_ns: Array
    """Beyond the distance over c."""
    wavelength_nm: Array
    photons: Array


class TrackSource(Source):
    """The average event of an emitter.

    Its gradients are unbiased, in the track and in the scintillator.

    The emitter has to be the medium's own: see `Emitter.for_medium`. A gamma's light starts at
    `position_m`.
    """

    energy_mev: Array = eqx.field(converter=floats)
    position_m: Array = eqx.field(converter=floats)
    direction: Array = eqx.field(converter=floats)
    t0_ns: Array = eqx.field(converter=floats)
    emitter: Emitter
    light: Light = eqx.field(static=True, default="all")

    def __check_init__(self) -> None:
        if self.light not in LIGHTS:
            raise unknown("kind of light", self.light, LIGHTS)

    @staticmethod
    def ahead(
        energy_mev: float, direction: np.ndarray, distance_m: float, emitter: Emitter
    ) -> "TrackSource":
        """A track that starts where light from the origin at time 0 would be after `distance_m`."""
        start_m, start_ns = floats(distance_m * direction), floats(distance_m / LIGHT_M_PER_NS)
        return TrackSource(floats(energy_mev), start_m, floats(direction), start_ns, emitter)

    @staticmethod
    def of(
        particle: Particle, medium: Medium, emitter: Emitter | None = None, light: Light = "all"
    ) -> "TrackSource":
        """A particle in a medium, by default with the shipped emitter.

        A gamma converts at its mean distance.
        """
        emitter = (load_emitter(particle.kind) if emitter is None else emitter).for_medium(medium)
        emitter.require_energy(particle.energy_mev)
        direction = np.divide(particle.direction, np.linalg.norm(particle.direction))
        ahead_m = 0.0
        if species(emitter.particle).converts:
            ahead_m = float(emitter.conversion_m(particle.energy_mev))
        track = TrackSource.ahead(particle.energy_mev, direction, ahead_m, emitter)
        start_m, start_ns = (
            track.position_m + floats(particle.position_m),
            track.t0_ns + particle.t0_ns,
        )
        return dataclasses.replace(track, position_m=start_m, t0_ns=start_ns, light=light)

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        if self.light == "scintillation" and medium.scintillator is None:
            raise InputError(
                "the medium does not scintillate; give it a scintillator, or ask for all its light"
            )
        profile = self.emitter.average(self.energy_mev)
        if medium.scintillator is None or self.light == "cherenkov":
            births = self.cherenkov(profile, medium, draws)
        elif self.light == "scintillation":
            births = _scintillation(profile, medium.scintillator, draws)
        else:
            births = self._both(profile, medium, medium.scintillator, draws)
        axis = Vec.of(self.direction).unit()
        return Rays(
            Vec.of(self.position_m) + axis * births.distance_m,
            axis.deflected(births.cosine, draws.uniform(0)),
            self.t0_ns + births.distance_m / LIGHT_M_PER_NS + births.delay_ns,
            births.wavelength_nm,
            births.photons,
        )

    def cherenkov(self, profile: Profile, medium: Medium, draws: Draws) -> Births:
        along, outward = draws.even()
        row, within = _slice_at(along)
        cosines = jax.lax.optimization_barrier(jnp.cos(profile.angle_rad).ravel())
        cosine = lookup(cosines, row * len(ANGLE_LEVELS) + _rank_at(outward))
        column = row * len(DELAY_COSINES) + (cosine + 1) * (len(DELAY_COSINES) - 1) / 2
        jitter = 6**0.5 * (draws.uniform(1) - draws.uniform(2))
        return Births(
            take(profile.centre_m, row) + within * take(profile.length_m, row),
            cosine,
            lookup(profile.delay_ns.ravel(), column)
            + jitter * lookup(profile.spread_ns.ravel(), column),
            sample_wavelength(cherenkov_spectrum(medium), draws.uniform(3)),
            profile.photons,
        )

    def _both(
        self, profile: Profile, medium: Medium, scintillator: Scintillator, draws: Draws
    ) -> Births:
        """Each ray is of one kind, drawn in proportion to the yields so that all rays weigh about
        the same.
        """
        total = profile.photons + scintillation_photons(profile, scintillator).sum()
        # The weights carry the gradient of the yields; the chance with which they were drawn has
        # none.
        chance = jax.lax.stop_gradient(
            jnp.clip(profile.photons / jnp.maximum(total, 1e-20), 0.01, 0.99)
        )
        prompt, glow = (
            self.cherenkov(profile, medium, draws),
            _scintillation(profile, scintillator, draws),
        )
        prompt, glow = (
            prompt._replace(photons=prompt.photons / chance),
            glow._replace(photons=glow.photons / (1 - chance)),
        )
        is_prompt = draws.uniform(4) < chance
        return Births(
            *(jnp.where(is_prompt, one, other) for one, other in zip(prompt, glow, strict=True))
        )


def _scintillation(profile: Profile, scintillator: Scintillator, draws: Draws) -> Births:
    along, outward = draws.even()
    row, within = _slice_at(along)
    branch = draws.uniform(5)
    return Births(
        take(profile.deposit_centre_m, row) + within * take(profile.deposit_length_m, row),
        1 - 2 * outward,
        take(profile.deposit_delay_ns, row)
        + deexcitation_ns(scintillator, branch, draws.uniform(1), draws.uniform(2)),
        sample_wavelength(scintillator.spectrum, draws.uniform(3)),
        take(scintillation_photons(profile, scintillator) / SHARES, row)
        * branch_weight(scintillator, branch),
    )


def _slice_at(share: Array) -> tuple[Array, Array]:
    """The slice that holds a given share of the light, and the place in it from -1/2 to 1/2."""
    row = sum(((share >= edge).astype(jnp.int32) for edge in EDGES[1:-1]), jnp.zeros((), jnp.int32))
    return row, (share - take(floats(EDGES), row)) / take(floats(SHARES), row) - 0.5


def _rank_at(probability: Array) -> Array:
    """The fractional place of a probability among `ANGLE_LEVELS`, which are two parabolas."""
    last = len(ANGLE_LEVELS) - 1
    rank = last * jnp.where(
        probability < 0.5, jnp.sqrt(probability / 2), 1 - jnp.sqrt((1 - probability) / 2)
    )
    below = jnp.minimum(rank.astype(jnp.int32), last - 1)
    low, width = take(floats(ANGLE_LEVELS), below), take(floats(np.diff(ANGLE_LEVELS)), below)
    return below + jnp.clip((probability - low) / width, 0, 1)
