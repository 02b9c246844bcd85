"""An emitter: a particle's `Profile` as a smooth function of its energy."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.emission.curves import basis
from lumigrad.emission.profile import SHARES, SHIFT_MODES, SLICES, TILT_MODES, Profile
from lumigrad.emission.spectra import frank_tamm
from lumigrad.errors import InputError
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats

PARTICLES = ("mu", "e", "gamma")
INDEX_REACH = 0.04
"""How far from its own refractive index an emitter can be adapted."""
_SEEN = (WAVELENGTHS_NM >= 320) & (WAVELENGTHS_NM <= 520)
"""Where photocathodes respond, and so where the cone's angle matters."""

Curves = dict[str, Array]
"""Knots of `curves`, on the first axis. Lengths without a unit are in units of exp(`log_scale_m`)."""


class Emitter(eqx.Module):
    """All emitters are pytrees of one structure and shape, so a function compiled for one serves the others."""

    kind: Array
    """The particle's place in `PARTICLES`."""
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

    @property
    def particle(self) -> str:
        return PARTICLES[int(self.kind)]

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
        still = jnp.zeros((TILT_MODES, SLICES))
        return self._profile(energy_mev, self.pooled, {"tilt": still, "offset": still, "shift": still[:SHIFT_MODES]})

    def fluctuating(self, energy_mev: ArrayLike) -> Profile:
        """Emission about each slice's own direction, and the modes in which events differ."""
        return self._profile(energy_mev, self.aligned, self._at(self.modes, energy_mev))

    def conversion_m(self, energy_mev: ArrayLike) -> Array:
        """The mean distance to a gamma's first interaction, and 0 for a charged particle."""
        return self._at(self.overall, energy_mev)["conversion_m"]

    def for_medium(self, medium: Medium) -> "Emitter":
        """This emitter with the yield and the cone of a medium whose index is near its own. Not for use in `jit`."""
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
        overall["log_photons"] = overall["log_photons"] + (after - before) * (slope + (after - before) * bend)
        overall["index_response"] = np.column_stack([slope + 2 * (after - before) * bend, bend])
        seen = [np.average(index, weights=band * _SEEN) for index in (own, other)]
        return dataclasses.replace(
            self,
            index=floats(other),
            overall=jax.tree.map(floats, overall),
            pooled=self.pooled | {"angle_rad": _with_cone(self.pooled["angle_rad"], *seen)},
            aligned=self.aligned | {"angle_rad": _with_cone(self.aligned["angle_rad"], *seen)},
        )

    def _place(self, energy_mev: ArrayLike) -> Array:
        low, high = jnp.log(self.range_mev - self.floor_mev)
        return (jnp.log(energy_mev - self.floor_mev) - low) / (high - low)

    def _within(self, energy_mev: ArrayLike) -> Array:
        low, high = self.range_mev
        return jnp.where(energy_mev < low, low, jnp.where(energy_mev > high, high, energy_mev))

    def _at(self, curves: Curves, energy_mev: ArrayLike) -> Curves:
        weights = basis(self._place(self._within(energy_mev)))
        return {name: jnp.tensordot(weights, knots, 1, precision="highest") for name, knots in curves.items()}

    def _sizes(self, energy_mev: ArrayLike) -> Curves:
        """The overall yield and lengths, which go on as power laws beyond both ends of the range."""
        within = self._within(energy_mev)
        logs = {name: knots for name, knots in self.overall.items() if name.startswith("log_")}
        values, slopes = jax.jvp(lambda energy: self._at(logs, energy), (within,), (within,))
        beyond = jnp.log(jnp.clip(energy_mev / within, 0.05, 20.0))
        return {name.removeprefix("log_"): jnp.exp(values[name] + beyond * slopes[name].clip(0)) for name in logs}

    def _profile(self, energy_mev: ArrayLike, curves: Curves, modes: Curves) -> Profile:
        energy_mev = floats(energy_mev)
        sizes, slices = self._sizes(energy_mev), self._at(curves, energy_mev)
        scale_m, deposit_scale_m = sizes["scale_m"], sizes["deposit_scale_m"]
        return Profile(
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


def _with_cone(angle_rad: Array, index: float, new_index: float) -> Array:
    """Move each slice's ring to its angle in another index, and stretch the light inside and outside to suit.

    A slow particle's ring is at its median angle. A larger median is from scattering, about a ring at full speed.
    """
    angle = np.asarray(angle_rad, float)
    ring = np.clip(np.median(angle, axis=-1, keepdims=True), 0.05, np.arccos(1 / index))
    moved = np.maximum(np.arccos(np.minimum(np.cos(ring) * index / new_index, 1)), 0.05)
    return floats(
        np.where(angle < ring, angle * moved / ring, np.pi - (np.pi - angle) * (np.pi - moved) / (np.pi - ring))
    )
