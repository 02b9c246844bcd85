"""An emitter: a particle's `Profile` as a smooth function of its energy."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.emission.curves import KNOTS, basis, place_of
from lumigrad.emission.profile import (
    ANGLE_LEVELS,
    DELAY_COSINES,
    LOSSES_KEV_PER_MM,
    SHARES,
    SHIFT_MODES,
    SLICES,
    TILT_MODES,
    Profile,
    at_density,
)
from lumigrad.emission.spectra import cone_cosine, frank_tamm, seen_index
from lumigrad.errors import InputError
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.particles import EMITTING

PARTICLES = EMITTING
INDEX_REACH = 0.04
"""How far from its own refractive index an emitter can be adapted."""
_LEAST_GAP_RAD = 7e-5

Curves = dict[str, Array]
"""Knots of `curves`, on the first axis.

Lengths without a unit are in units of exp(`log_scale_m`).
"""
_LOGS = ("log_photons", "log_scale_m", "log_deposit_scale_m", "log_s_max_m")
_OVERALL = dict.fromkeys((*_LOGS, "yield_spread", "conversion_m"), ()) | {"index_response": (2,)}
_SLICED = {
    **dict.fromkeys(
        ("centre", "length", "deposit_centre", "deposit_length", "deposit_delay_ns"), (SLICES,)
    ),
    **dict.fromkeys(("delay_ns", "spread_ns"), (SLICES, len(DELAY_COSINES))),
    "angle_rad": (SLICES, len(ANGLE_LEVELS)),
    "loss_shares": (SLICES, len(LOSSES_KEV_PER_MM)),
}
MODE_SHAPES = {
    "tilt": (TILT_MODES, SLICES),
    "offset": (TILT_MODES, SLICES),
    "shift": (SHIFT_MODES, SLICES),
}


class Emitter(eqx.Module):
    """All emitters are pytrees of one structure and shape, so a function compiled for one serves
    the others.
    """

    kind: Array
    """The particle's place in `particles.EMITTING`."""
    range_mev: Array
    floor_mev: Array
    index: Array
    """The spectrum of the refractive index that the light is made with."""
    overall: Curves
    pooled: Curves
    """Slices of all events' light together."""
    aligned: Curves
    """Slices of each event's own light, about their own direction."""
    modes: Curves
    density_g_per_cm3: float = eqx.field(static=True, default=1.0, kw_only=True)
    """The tables are always for 1 g/cm³. Profiles are scaled to this density as they are read."""

    @property
    def particle(self) -> str:
        return EMITTING[int(self.kind)]

    @property
    def energy_range_mev(self) -> tuple[float, float]:
        low, high = np.asarray(self.range_mev, float)
        return float(f"{low:.6g}"), float(f"{high:.6g}")

    def require_energy(self, energy_mev: float) -> None:
        low, high = self.energy_range_mev
        if not low <= energy_mev <= high:
            raise InputError(
                f"energy {energy_mev:g} MeV is outside the range of the {self.particle} emitter; "
                f"give a kinetic energy from {low:g} to {high:g} MeV"
            )

    def average(self, energy_mev: ArrayLike) -> Profile:
        """The mean event, about the initial direction. Its modes are zero."""
        return self._profile(floats(energy_mev), self.pooled, None)

    def fluctuating(self, energy_mev: ArrayLike) -> Profile:
        """Emission about each slice's own direction, and the modes in which events differ."""
        return self._profile(floats(energy_mev), self.aligned, self.modes)

    def conversion_m(self, energy_mev: ArrayLike) -> Array:
        """The mean distance to a gamma's first interaction, and 0 for a charged particle."""
        return self._at(self.overall, energy_mev)["conversion_m"] / self.density_g_per_cm3

    def for_medium(self, medium: Medium) -> "Emitter":
        """This emitter with the yield and the cone of a medium whose index is near its own.

        Not for use in `jit`.
        """
        emitter = self._with_index(medium)
        if medium.density_g_per_cm3 == self.density_g_per_cm3:
            return emitter
        return dataclasses.replace(emitter, density_g_per_cm3=medium.density_g_per_cm3)

    def _with_index(self, medium: Medium) -> "Emitter":
        own = np.asarray(self.index, float)
        other = np.broadcast_to(np.asarray(medium.cherenkov_index, float), own.shape)
        band = frank_tamm(np.inf * own)
        if np.abs(other - own)[band > 0].max() < 1e-5:
            return self
        before, after = (np.average(index, weights=band) for index in (own, other))
        if not abs(after - before) <= INDEX_REACH:
            raise InputError(
                f"the {self.particle} emitter is for a mean refractive index of {before:.3f}, too far from this "
                f"medium's {after:.3f}; make one with: lumigrad emitter build --particle {self.particle} -d DETECTOR"
            )
        overall = {name: np.asarray(knots) for name, knots in self.overall.items()}
        slope, bend = overall["index_response"].T
        overall["log_photons"] = overall["log_photons"] + (after - before) * (
            slope + (after - before) * bend
        )
        overall["index_response"] = np.column_stack([slope + 2 * (after - before) * bend, bend])
        seen = seen_index(own), seen_index(other)
        return dataclasses.replace(
            self,
            index=floats(other),
            overall=jax.tree.map(floats, overall),
            pooled=self.pooled | {"angle_rad": _with_cone(self.pooled["angle_rad"], *seen)},
            aligned=self.aligned | {"angle_rad": _with_cone(self.aligned["angle_rad"], *seen)},
        )

    def check(self) -> None:
        """Raise ValueError unless every table is there, has its shape and is finite."""
        groups = (
            (self.overall, _OVERALL),
            (self.pooled, _SLICED),
            (self.aligned, _SLICED),
            (self.modes, MODE_SHAPES),
        )
        for curves, shapes in groups:
            if {name: knots.shape for name, knots in curves.items()} != {
                n: (KNOTS, *s) for n, s in shapes.items()
            }:
                raise ValueError("the tables are not those of an emitter")
        low, high = self.energy_range_mev
        if self.index.shape != WAVELENGTHS_NM.shape or not float(self.floor_mev) < low < high:
            raise ValueError("the axes are not those of an emitter")
        if not 0 < self.density_g_per_cm3 < np.inf:
            raise ValueError("the density is not a positive number")
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(self)):
            raise ValueError("a table is not finite")

    def _within(self, energy_mev: ArrayLike) -> Array:
        low, high = self.range_mev
        return jnp.where(energy_mev < low, low, jnp.where(energy_mev > high, high, energy_mev))

    @functools.partial(jax.jit, inline=True)
    def _at(self, curves: Curves, energy_mev: ArrayLike) -> Curves:
        weights = basis(place_of(self._within(energy_mev), self.range_mev, self.floor_mev))
        return {
            name: jnp.tensordot(weights, knots, 1, precision="highest")
            for name, knots in curves.items()
        }

    def _sizes(self, energy_mev: ArrayLike) -> Curves:
        """The overall yield and lengths, which go on as power laws beyond both ends of the range."""
        within = self._within(energy_mev)
        logs = {name: self.overall[name] for name in _LOGS}
        values, slopes = jax.jvp(lambda energy: self._at(logs, energy), (within,), (within,))
        beyond = jnp.log(jnp.clip(energy_mev / within, 0.05, 20.0))
        return {
            name.removeprefix("log_"): jnp.exp(values[name] + beyond * slopes[name].clip(0))
            for name in logs
        }

    @functools.partial(jax.jit, inline=True)
    def _profile(self, energy_mev: Array, curves: Curves, mode_curves: Curves | None) -> Profile:
        still = {name: jnp.zeros(shape) for name, shape in MODE_SHAPES.items()}
        modes = still if mode_curves is None else self._at(mode_curves, energy_mev)
        sizes, slices = self._sizes(energy_mev), self._at(curves, energy_mev)
        scale_m, deposit_scale_m = sizes["scale_m"], sizes["deposit_scale_m"]
        profile = Profile(
            photons=sizes["photons"],
            yield_spread=self._at(self.overall, energy_mev)["yield_spread"],
            s_max_m=sizes["s_max_m"],
            centre_m=scale_m * slices["centre"],
            length_m=scale_m * slices["length"],
            angle_rad=slices["angle_rad"],
            delay_ns=slices["delay_ns"],
            spread_ns=slices["spread_ns"],
            tilt_modes=modes["tilt"],
            offset_modes=scale_m * modes["offset"],
            shift_modes=scale_m * modes["shift"],
            deposit_mev=jnp.maximum(energy_mev, 0.0) * SHARES,
            deposit_centre_m=deposit_scale_m * slices["deposit_centre"],
            deposit_length_m=deposit_scale_m * slices["deposit_length"],
            deposit_delay_ns=slices["deposit_delay_ns"],
            loss_shares=slices["loss_shares"],
        )
        return at_density(profile, self.density_g_per_cm3)


def bounded(knots: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Restore what smoothing may break: slices in order, angles that rise from 0 to pi, and shares
    that add up.
    """
    gaps = _LEAST_GAP_RAD * np.arange(len(ANGLE_LEVELS))
    angle = gaps + np.maximum.accumulate(
        (np.sort(knots["angle_rad"]) - gaps).clip(0, np.pi - gaps[-1]), axis=-1
    )
    angle[..., 0], angle[..., -1] = 0, np.pi
    shares = knots["loss_shares"].clip(0)
    return knots | {
        "centre": np.sort(knots["centre"]),
        "deposit_centre": np.sort(knots["deposit_centre"]),
        "angle_rad": angle,
        "loss_shares": shares / shares.sum(axis=-1, keepdims=True),
    }


def _with_cone(angle_rad: Array, index: float, new_index: float) -> Array:
    """Move each slice's ring to its angle in another index, and stretch the light inside and
    outside to suit.

    A slow particle's ring is at its median angle. A larger median is from scattering, about a ring
    at full speed.
    """
    angle = np.asarray(angle_rad, float)
    ring = np.clip(np.median(angle, axis=-1, keepdims=True), 0.05, np.arccos(cone_cosine(index)))
    moved = np.maximum(np.arccos(np.minimum(np.cos(ring) * index / new_index, 1)), 0.05)
    return floats(
        np.where(
            angle < ring,
            angle * moved / ring,
            np.pi - (np.pi - angle) * (np.pi - moved) / (np.pi - ring),
        )
    )
