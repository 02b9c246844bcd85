"""The mean light of a charged particle, as rays."""

import dataclasses
from typing import Literal, NamedTuple, get_args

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
from lumigrad.geometry.vector import Vec, lookup, stored, take
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium, Scintillator
from lumigrad.optics.spectrum import floats
from lumigrad.particles import Particle, species

Light = Literal["all", "cherenkov", "scintillation"]

_AZIMUTH, _FIRST_DELAY, _SECOND_DELAY, WAVELENGTH_STREAM, _KIND_OF_LIGHT, _BRANCH = range(6)
"""The streams of `Draws.uniform` that a ray uses."""


class Births(NamedTuple):
    """Rays at birth, relative to the start and the direction of their track."""

    distance_m: Array
    cosine: Array
    delay_ns: Array
    """The time of the birth, less the distance over c."""
    wavelength_nm: Array
    photons: Array
    """The whole yield, as each ray estimates it."""


class TrackSource(Source):
    """The average event of an emitter, with unbiased gradients in the track and the scintillator.

    The emitter has to be the medium's own: see `Emitter.for_medium`. A gamma's light starts at
    `position_m`.
    """

    energy_mev: Array = eqx.field(converter=floats)
    position_m: Array = eqx.field(converter=floats)
    direction: Array = eqx.field(converter=floats)
    t0_ns: Array = eqx.field(converter=floats)
    emitter: Emitter
    light: Light = eqx.field(static=True, default="all")
    share: Array = eqx.field(converter=floats, default=1.0)
    """Only this first part of its light is made."""

    def __check_init__(self) -> None:
        if self.light not in get_args(Light):
            raise unknown("kind of light", self.light, get_args(Light))

    @staticmethod
    def ahead(
        energy_mev: float, direction: np.ndarray, distance_m: float, emitter: Emitter
    ) -> "TrackSource":
        """A track that starts where and when a gamma from the origin has flown `distance_m`."""
        return TrackSource(
            energy_mev=floats(energy_mev),
            position_m=floats(distance_m * direction),
            direction=floats(direction),
            t0_ns=floats(distance_m / LIGHT_M_PER_NS),
            emitter=emitter,
        )

    @staticmethod
    @usual_modes()
    def of(
        particle: Particle, medium: Medium, emitter: Emitter | None = None, light: Light = "all"
    ) -> "TrackSource":
        """A particle in a medium, by default with the shipped emitter.

        A gamma converts at its mean distance.
        """
        emitter = (emitter or load_emitter(particle.kind)).for_medium(medium)
        emitter.require_energy(particle.energy_mev)
        direction = np.divide(particle.direction, np.linalg.norm(particle.direction))
        converts = species(emitter.particle).converts
        dark_m = float(emitter.conversion_m(particle.energy_mev)) if converts else 0.0
        track = TrackSource.ahead(particle.energy_mev, direction, dark_m, emitter)
        return dataclasses.replace(
            track,
            position_m=track.position_m + floats(particle.position_m),
            t0_ns=track.t0_ns + particle.t0_ns,
            light=light,
        )

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        """Rays whose positions and directions are those of the paper's Eqs. 4-5."""
        if self.light == "scintillation" and medium.scintillator is None:
            raise InputError(
                "the medium does not scintillate; give it a scintillator, or ask for all its light"
            )
        profile = self.emitter.average(self.energy_mev)
        if medium.scintillator is None or self.light == "cherenkov":
            births = self.cherenkov(profile, medium, draws)
        elif self.light == "scintillation":
            births = _scintillation(profile, medium.scintillator, draws, self.share)
        else:
            births = self._both(profile, medium, medium.scintillator, draws)
        births, axis = stored((births, Vec.of(self.direction).unit()))
        return Rays(
            position_m=Vec.of(self.position_m) + axis * births.distance_m,
            direction=axis.deflected(births.cosine, draws.uniform(_AZIMUTH)),
            time_ns=self.t0_ns + births.distance_m / LIGHT_M_PER_NS + births.delay_ns,
            wavelength_nm=births.wavelength_nm,
            photons=births.photons,
        )

    def cherenkov(self, profile: Profile, medium: Medium, draws: Draws) -> Births:
        """Cherenkov rays of equal weight, drawn from the profile's slices and their quantiles."""
        along, outward = draws.even()
        row, within = _slice_at(along * self.share)
        cosines = stored(jnp.cos(profile.angle_rad).ravel())
        cosine = stored(lookup(cosines, stored(row * len(ANGLE_LEVELS) + _rank_at(outward))))

        delay_place = row * len(DELAY_COSINES) + (cosine + 1) * (len(DELAY_COSINES) - 1) / 2
        mean_ns = lookup(profile.delay_ns.ravel(), delay_place)
        spread_ns = lookup(profile.spread_ns.ravel(), delay_place)
        unit_jitter = 6**0.5 * (draws.uniform(_FIRST_DELAY) - draws.uniform(_SECOND_DELAY))
        spectrum = cherenkov_spectrum(medium)
        return Births(
            distance_m=take(profile.centre_m, row) + within * take(profile.length_m, row),
            cosine=cosine,
            delay_ns=mean_ns + unit_jitter * spread_ns,
            wavelength_nm=sample_wavelength(spectrum, draws.uniform(WAVELENGTH_STREAM)),
            photons=profile.photons * self.share,
        )

    def _both(
        self, profile: Profile, medium: Medium, scintillator: Scintillator, draws: Draws
    ) -> Births:
        """The sum of Cherenkov and scintillation light: the paper's Eq. 7.

        Each ray is of one kind, drawn in proportion to the yields, so all weigh about the same.
        """
        total = profile.photons + scintillation_photons(profile, scintillator).sum()
        cherenkov_share = profile.photons / jnp.maximum(total, 1e-20)
        # The weights carry the gradient of the yields, so the chance of the draw must have none.
        chance = jax.lax.stop_gradient(jnp.clip(cherenkov_share, 0.01, 0.99))
        is_cherenkov = draws.uniform(_KIND_OF_LIGHT) < chance
        cherenkov = self.cherenkov(profile, medium, draws)
        scintillation = _scintillation(profile, scintillator, draws, self.share)
        return jax.tree.map(
            lambda one, other: jnp.where(is_cherenkov, one, other),
            cherenkov._replace(photons=cherenkov.photons / chance),
            scintillation._replace(photons=scintillation.photons / (1 - chance)),
        )


def _scintillation(
    profile: Profile, scintillator: Scintillator, draws: Draws, share: Array
) -> Births:
    """Isotropic rays, drawn in proportion to the deposit and weighted by their slice's yield."""
    along, outward = draws.even()
    row, within = _slice_at(along * share)
    branch = draws.uniform(_BRANCH)
    decay_ns = deexcitation_ns(
        scintillator, branch, draws.uniform(_FIRST_DELAY), draws.uniform(_SECOND_DELAY)
    )
    photons = take(scintillation_photons(profile, scintillator) / SHARES, row)
    centre_m, length_m = take((profile.deposit_centre_m, profile.deposit_length_m), row)
    return Births(
        distance_m=centre_m + within * length_m,
        cosine=1 - 2 * outward,
        delay_ns=take(profile.deposit_delay_ns, row) + decay_ns,
        wavelength_nm=sample_wavelength(scintillator.spectrum, draws.uniform(WAVELENGTH_STREAM)),
        photons=share * photons * branch_weight(scintillator, branch),
    )


def _slice_at(share: Array) -> tuple[Array, Array]:
    """The slice that holds a given share of the light, and the place in it from -1/2 to 1/2."""
    passed = [(share >= edge).astype(jnp.int32) for edge in EDGES[1:-1]]
    row = stored(sum(passed, jnp.zeros((), jnp.int32)))
    return row, (share - take(floats(EDGES), row)) / take(floats(SHARES), row) - 0.5


def _rank_at(probability: Array) -> Array:
    """The fractional place of a probability among `ANGLE_LEVELS`.

    The levels lie on two parabolas, whose inverse finds the level below with no search.
    """
    last = len(ANGLE_LEVELS) - 1
    lower_half = jnp.sqrt(probability / 2)
    upper_half = 1 - jnp.sqrt((1 - probability) / 2)
    rank = last * jnp.where(probability < 0.5, lower_half, upper_half)
    below = stored(jnp.minimum(rank.astype(jnp.int32), last - 1))
    level, width = take((floats(ANGLE_LEVELS), floats(np.diff(ANGLE_LEVELS))), below)
    return below + jnp.clip((probability - level) / width, 0, 1)
