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
from lumigrad.emission.track import WAVELENGTH_STREAM, Births, Light, TrackSource
from lumigrad.errors import InputError
from lumigrad.geometry.vector import take
from lumigrad.optics.medium import Medium
from lumigrad.particles import Particle

_ANGLES = 96
_DISTANCES = 64
_EVERYWHERE = 0.02
"""The share of rays that is spread over all cells, since a cell may be dark at its centre alone."""


class SirenSource(TrackSource):
    """A track whose Cherenkov rays each cost one evaluation of the network.

    Its scintillation light comes from the tables that were made from the networks.
    """

    surrogate: Surrogate = eqx.field(kw_only=True)

    @staticmethod
    def trained(
        particle: Particle, medium: Medium, name_or_path: str | None = None, light: Light = "all"
    ) -> "SirenSource":
        """A particle in a medium, by default with its shipped networks."""
        name = name_or_path or f"{particle.kind}-siren"
        emitter = load_emitter(name)
        track = TrackSource.of(particle, medium, emitter, light)
        if track.emitter.index is not emitter.index:
            raise InputError(
                f"{name} is for another refractive index; "
                "use it through TrackSource, which adapts it"
            )
        return SirenSource(**vars(track), surrogate=load_surrogate(name))

    def cherenkov(self, profile: Profile, medium: Medium, draws: Draws) -> Births:
        """Cherenkov rays with the importance weights of the paper's Eqs. 2-3.

        The weights are normalised by the integral over the grid, and not by their own sum, since
        rays come in blocks.
        """
        surrogate = self.surrogate
        energy = 2 * surrogate.place(self.energy_mev) - 1

        # The first pass finds the light in each cell of a grid in angle and distance.
        grid = density(
            surrogate.light, energy, centres(_ANGLES)[:, None], centres(_DISTANCES)[None]
        )
        cells = (grid * np.diff(cosine_at(edges(_ANGLES)))[:, None]).ravel()
        proposal = (1 - _EVERYWHERE) * cells / cells.sum() + _EVERYWHERE / cells.size
        # The weights carry the gradient, so the proposal that rays are drawn from must have none.
        proposal = jax.lax.stop_gradient(proposal)

        chosen, across_cell = draws.even()
        cumulative = jnp.cumsum(proposal)
        cell = jnp.minimum(jnp.searchsorted(cumulative, chosen), cells.size - 1)
        chance = take(proposal, cell)
        # What is left of the number that chose the cell spreads its rays evenly along it.
        along_cell = jnp.clip((take(cumulative, cell) - chosen) / chance, 0, 1)
        angle = (cell // _DISTANCES + across_cell) * 2 / _ANGLES - 1
        along = (cell % _DISTANCES + along_cell) / _DISTANCES

        # The second pass evaluates the network at each ray.
        cosine, cell_width = jax.jvp(cosine_at, (angle,), (jnp.full_like(angle, 2 / _ANGLES),))
        light = density(surrogate.light, energy, angle, 2 * along - 1) * cell_width
        in_water_m = along * surrogate.reach_m("light", self.energy_mev)
        delay_ns = emission_delay_ns(
            surrogate.timing, surrogate.clipped(self.energy_mev), in_water_m
        )
        spectrum = cherenkov_spectrum(medium)
        return Births(
            distance_m=in_water_m / self.emitter.density_g_per_cm3,
            cosine=cosine,
            delay_ns=delay_ns / self.emitter.density_g_per_cm3,
            wavelength_nm=sample_wavelength(spectrum, draws.uniform(WAVELENGTH_STREAM)),
            photons=profile.photons * (light / (chance * cells.sum())),
        )
