"""Muons and cascades from a GeV to an EeV, by the parametrisations that telescopes use.

The mean loss of a muon and the light of a shower are those of KM3NeT's jppy. A shower's profile
and a hadron's share of light are those of IceCube's PPC.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.profile import SHARES, angle_shares
from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.emission.spectra import frank_tamm, sample_wavelength
from lumigrad.geometry.vector import Vec, lookup
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium
from lumigrad.optics.spectrum import at, floats

MOST_MEV = 1e12
_QUANTILES = 4096
_LEVELS = (np.arange(_QUANTILES) + 0.5) / _QUANTILES

# Lengths are in water of 1 g/cm³.
_SHOWER_M_PER_MEV = 4.9e-3
"""A shower shines like so much bare track."""
_SHOWER_SCALE_M = 0.57
_RADIATED_PER_M = 3.4e-4
"""The share of a muon's energy."""
_PAIR_SHARE = 0.005
"""The mean share of it that one pair takes. Pairs make up half of what is radiated."""
_KNOCK_ON_MEV_PER_M = 8.5
"""Knock-on electrons above an energy come at this rate over that energy."""
_SOFT_MEV, _SOFT_LIGHT = 500.0, 0.17
"""Losses below this energy are even, and add this share to the light of the bare track."""
_STEP_M = 10.0
_ENERGIES_MEV = np.geomspace(10, 10 * MOST_MEV, 600)


class Losses(NamedTuple):
    """What a particle leaves along its way: a bare track, and showers."""

    length_m: float
    along_m: np.ndarray
    energy_mev: np.ndarray

    def within(self, most_m: float) -> "Losses":
        is_within = self.along_m < most_m
        return Losses(
            min(self.length_m, most_m), self.along_m[is_within], self.energy_mev[is_within]
        )


def cascade(energy_mev: float, is_hadron: bool = False) -> Losses:
    share = 1 - 0.69 * max(energy_mev / 188, 1) ** -0.163 if is_hadron else 1
    return Losses(0.0, np.zeros(1), np.array([share * energy_mev]))


def muon(energy_mev: float, most_m: float, density: float, rng: np.random.Generator) -> Losses:
    """A straight muon with its random losses, up to its end or to `most_m`."""
    showers: list[tuple[float, float]] = []
    gone_m = 0.0
    while energy_mev > 1 and gone_m < most_m * density:
        step_m = min(_STEP_M, range_m(energy_mev, 1.0))
        lost_mev = _hard_losses_mev(energy_mev, step_m, rng)
        lost_mev *= min(energy_mev / (lost_mev.sum() + 1e-9), 1)
        showers += zip(gone_m + step_m * rng.random(len(lost_mev)), lost_mev, strict=True)
        even_mev = step_m * max(_loss_mev_per_m(energy_mev) - _hard_mev_per_m(energy_mev), 200)
        energy_mev = energy_mev - lost_mev.sum() - even_mev if step_m == _STEP_M else 0
        gone_m += step_m
    along_m, lost_mev = np.reshape(showers, (-1, 2)).T
    return Losses(gone_m / density, along_m / density, lost_mev)


def _hard_losses_mev(energy_mev: float, step_m: float, rng: np.random.Generator) -> np.ndarray:
    """Pairs, gammas with a spectrum of 1/E, and knock-on electrons with one of 1/E²."""
    ratio = max(energy_mev / _SOFT_MEV, 1)
    rates_per_m = [
        _RADIATED_PER_M / 2 / _PAIR_SHARE,
        _RADIATED_PER_M / 2 * np.log(ratio),
        _KNOCK_ON_MEV_PER_M / _SOFT_MEV * (1 - 1 / ratio),
    ]
    pairs, gammas, electrons = map(rng.random, rng.poisson(step_m * np.array(rates_per_m)))
    return np.concatenate(
        [
            -np.log1p(-pairs) * _PAIR_SHARE * energy_mev,
            _SOFT_MEV * ratio**gammas,
            _SOFT_MEV / (1 - electrons * (1 - 1 / ratio)),
        ]
    )


def _hard_mev_per_m(energy_mev: Any) -> Any:
    knock_on = _KNOCK_ON_MEV_PER_M * np.log(np.maximum(energy_mev / _SOFT_MEV, 1))
    return _RADIATED_PER_M * energy_mev + knock_on


def _loss_mev_per_m(energy_mev: Any) -> Any:
    return np.minimum(230 + 15.5e-4 * energy_mev, 267 + _RADIATED_PER_M * energy_mev)


@functools.cache
def _ranges_m() -> np.ndarray:
    middles_mev = np.sqrt(_ENERGIES_MEV * np.append(1, _ENERGIES_MEV[:-1]))
    return np.cumsum(np.diff(_ENERGIES_MEV, prepend=0) / _loss_mev_per_m(middles_mev))


def range_m(energy_mev: float, density: float) -> float:
    """Of a muon that loses energy at the mean rate."""
    return float(np.interp(energy_mev, _ENERGIES_MEV, _ranges_m())) / density


def energy_of_range_mev(length_m: float, density: float) -> float:
    return float(np.interp(length_m * density, _ranges_m(), _ENERGIES_MEV))


def energy_of_showers_mev(ratio: float) -> float:
    """That of a muon whose frequent showers make `ratio` times the light of its bare track.

    The gammas are left out, since most muons cross an array without a large one.
    """
    frequent_mev_per_m = _hard_mev_per_m(_ENERGIES_MEV) - _RADIATED_PER_M / 2 * _ENERGIES_MEV
    ratios = _SOFT_LIGHT + _SHOWER_M_PER_MEV * frequent_mev_per_m
    return float(np.interp(ratio, ratios, _ENERGIES_MEV))


def shower_track_m(energy_mev: Any, density: float) -> Any:
    """The length of bare track that shines as much as a shower."""
    return _SHOWER_M_PER_MEV * energy_mev / density


def shower_centre_m(log_mev: Any, density: float) -> Any:
    """How far from a shower's start its light is, on average. For NumPy or JAX arrays."""
    shape = 2.018 + 0.632 * (log_mev - np.log(1e3))
    return _SHOWER_SCALE_M / density * shape.clip(1)


class Energetic(Source):
    """The light of some `Losses`. Wavelengths are drawn as often as they are detected."""

    position_m: Array = eqx.field(converter=floats)
    direction: Array = eqx.field(converter=floats)
    bare_m: Array = eqx.field(converter=floats)
    showers_m: Array = eqx.field(converter=floats)
    """The bare track that shines as much as all the showers."""
    along_m: Array = eqx.field(converter=floats)
    cosines: Array = eqx.field(converter=floats)
    """These two are quantiles of where the showers' light starts, and of its angle to the axis."""
    efficiency: Array = eqx.field(converter=floats)

    @staticmethod
    def of(
        losses: Losses, position_m: Any, direction: Any, density: float, efficiency: Any
    ) -> "Energetic":
        """It starts at time 0."""
        rng = np.random.default_rng(0)
        lights_m = np.append(
            _SOFT_LIGHT * losses.length_m, shower_track_m(losses.energy_mev, density)
        )
        owner = np.searchsorted(np.cumsum(lights_m), _LEVELS * lights_m.sum())
        start_m, energy_mev = (np.append(1, column)[owner] for column in losses[1:])
        scale_m = _SHOWER_SCALE_M / density
        depth_m = rng.gamma(shower_centre_m(np.log(energy_mev), density) / scale_m, scale_m)
        along_m = np.where(owner, start_m + depth_m, losses.length_m * rng.random(_QUANTILES))
        shape = losses.length_m, lights_m.sum(), np.sort(along_m), _shower_cosines()
        return Energetic(*map(floats, (position_m, direction, *shape, efficiency)))

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        seen_per_m = frank_tamm(medium.cherenkov_index) * self.efficiency
        wavelength_nm = sample_wavelength(seen_per_m, draws.uniform(0))
        track_m, (along, outward) = self.bare_m + self.showers_m, draws.even()
        is_bare = draws.uniform(1) * track_m < self.bare_m
        in_shower_m = lookup(self.along_m, along * _QUANTILES - 0.5)
        distance_m = jnp.where(is_bare, along * self.bare_m, in_shower_m)
        cone = 1 / at(medium.cherenkov_index, wavelength_nm)
        cosine = jnp.where(is_bare, cone, lookup(self.cosines, outward * _QUANTILES - 0.5))
        axis = Vec.of(self.direction).unit()
        return Rays(
            position_m=Vec.of(self.position_m) + axis * distance_m,
            direction=axis.deflected(cosine, draws.uniform(2)),
            time_ns=distance_m / LIGHT_M_PER_NS,
            wavelength_nm=wavelength_nm,
            photons=track_m * seen_per_m.sum() / (at(self.efficiency, wavelength_nm) + 1e-9),
        )


@functools.cache
def _shower_cosines() -> np.ndarray:
    """From the electron's emitter at 10 GeV. They hardly change above that."""
    edges = np.linspace(-1, 1, 1001)
    shares = SHARES @ angle_shares(np.asarray(load_emitter("e").average(1e4).angle_rad), edges)
    return np.interp(_LEVELS, np.append(0, np.cumsum(shares)) / shares.sum(), edges)
