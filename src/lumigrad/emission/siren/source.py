"""Rays straight from the Cherenkov network, by the paper's two passes of importance sampling."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.emission.emitter import load_emitter, load_surrogate
from lumigrad.emission.profile import Profile
from lumigrad.emission.siren.network import density
from lumigrad.emission.siren.surrogate import (
    Surrogate,
    centres,
    cosine_at,
    edges,
    emission_delay_ns,
)
from lumigrad.emission.source import Draws
from lumigrad.emission.spectra import cherenkov_spectrum, sample_wavelength
from lumigrad.emission.track import Births, Light, TrackSource
from lumigrad.errors import InputError
from lumigrad.geometry.vector import take
from lumigrad.optics.medium import Medium
from lumigrad.particles import Particle

_ANGLES, _DISTANCES = 96, 64
_EVERYWHERE = 0.02
"""The share of rays that is spread over all cells, since a cell may be dark at its centre alone."""


class SirenSource(TrackSource):
    """A track whose Cherenkov rays each cost one evaluation of the network.

    Scintillation comes from the grid.
    """

    surrogate: Surrogate = eqx.field(kw_only=True)

    @staticmethod
    def trained(
        particle: Particle, medium: Medium, name_or_path: str | None = None, light: Light = "all"
    ) -> "SirenSource":
        """By default with the particle's shipped networks."""
        name = name_or_path or f"{particle.kind}-siren"
        emitter = load_emitter(name)
        track = TrackSource.of(particle, medium, emitter, light)
        if track.emitter.index is not emitter.index:
            raise InputError(
                f"{name} is for another refractive index; use it through TrackSource, which adapts it"
            )
        return SirenSource(**vars(track), surrogate=load_surrogate(name))

    def cherenkov(self, profile: Profile, medium: Medium, draws: Draws) -> Births:
        """The weights are normalised by the grid's integral, not by their own sum, since rays come
        in blocks.
        """
        network, energy = self.surrogate.light, 2 * self.surrogate.place(self.energy_mev) - 1
        widths = np.diff(cosine_at(edges(_ANGLES)))[:, None]
        cells = (
            density(network, energy, centres(_ANGLES)[:, None], centres(_DISTANCES)[None]) * widths
        ).ravel()
        # The weights carry the gradient; the proposal that the rays were drawn from has none.
        proposal = jax.lax.stop_gradient(
            (1 - _EVERYWHERE) * cells / cells.sum() + _EVERYWHERE / cells.size
        )

        chosen, jitter = draws.even()
        ends = jnp.cumsum(proposal)
        cell = jnp.minimum(jnp.searchsorted(ends, chosen), cells.size - 1)
        chance = take(proposal, cell)
        leftover = jnp.clip(
            (take(ends, cell) - chosen) / chance, 0, 1
        )  # Stratified among the rays of a cell.
        angle = (cell // _DISTANCES + jitter) * 2 / _ANGLES - 1
        along = (cell % _DISTANCES + leftover) / _DISTANCES

        cosine, width = jax.jvp(cosine_at, (angle,), (jnp.full_like(angle, 2 / _ANGLES),))
        weight = density(network, energy, angle, 2 * along - 1) * width / (chance * cells.sum())
        distance_m = along * self.surrogate.reach_m("light", self.energy_mev)
        return Births(
            distance_m / self.emitter.density_g_per_cm3,
            cosine,
            emission_delay_ns(
                self.surrogate.timing,
                jnp.clip(self.energy_mev, *self.surrogate.range_mev),
                distance_m,
            )
            / self.emitter.density_g_per_cm3,
            sample_wavelength(cherenkov_spectrum(medium), draws.uniform(3)),
            profile.photons * weight,
        )
