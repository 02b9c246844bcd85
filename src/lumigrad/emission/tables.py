"""An emitter: a particle's `Profile` as a smooth function of its energy."""

import dataclasses
import functools
from typing import Any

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
from lumigrad.emission.spectra import IN_BAND, cone_cosine, mean_index, seen_index
from lumigrad.errors import InputError
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.particles import EMITTING

INDEX_REACH = 0.04
"""How far from its own refractive index an emitter can be adapted."""
_LEAST_GAP_RAD = 7e-5
_LEAST_RING_RAD = 0.05

Curves = dict[str, Array]
"""The knots of splines in energy, on the first axis, by the name of the quantity.

Lengths without a unit are in units of exp(`log_scale_m`), or of exp(`log_deposit_scale_m`).
"""
_LOG_SIZES = ("log_photons", "log_scale_m", "log_deposit_scale_m", "log_s_max_m")
OVERALL_SHAPES = {
    **dict.fromkeys(_LOG_SIZES, ()),
    "yield_spread": (),
    "conversion_m": (),
    "index_response": (2,),  # The log yield's first two coefficients in a change of the index.
}
_SLICE_SHAPES = {
    "centre": (SLICES,),
    "length": (SLICES,),
    "angle_rad": (SLICES, len(ANGLE_LEVELS)),
    "delay_ns": (SLICES, len(DELAY_COSINES)),
    "spread_ns": (SLICES, len(DELAY_COSINES)),
    "deposit_centre": (SLICES,),
    "deposit_length": (SLICES,),
    "deposit_delay_ns": (SLICES,),
    "loss_shares": (SLICES, len(LOSSES_KEV_PER_MM)),
}
MODE_SHAPES = {
    "tilt": (TILT_MODES, SLICES),
    "offset": (TILT_MODES, SLICES),
    "shift": (SHIFT_MODES, SLICES),
}


class EmitterBase(eqx.Module):
    """What tables and networks have in common: a particle, its energies, a medium and a yield."""

    kind: Array
    """The particle's place in `particles.EMITTING`."""
    range_mev: Array
    """The lowest and the highest kinetic energy."""
    floor_mev: Array
    """The curves are splines in log(E - floor)."""
    index: Array
    """The spectrum of the refractive index that the light is made with."""
    overall: Curves
    """The quantities of the whole track, such as its yield and its length."""
    density_g_per_cm3: float = eqx.field(static=True, default=1.0, kw_only=True)
    """The curves are always for 1 g/cm³. They are scaled to this density as they are read."""

    @property
    def particle(self) -> str:
        return EMITTING[int(self.kind)]

    @property
    def energy_range_mev(self) -> tuple[float, float]:
        """The range as plain numbers, without the rounding error of single precision."""
        low, high = np.asarray(self.range_mev, float)
        return float(f"{low:.6g}"), float(f"{high:.6g}")

    def require_energy(self, energy_mev: float) -> None:
        """Raise InputError for a kinetic energy outside the range."""
        low, high = self.energy_range_mev
        if not low <= energy_mev <= high:
            raise InputError(
                f"energy {energy_mev:g} MeV is outside the range of the {self.particle} emitter; "
                f"give a kinetic energy from {low:g} to {high:g} MeV"
            )

    def common_fields(self, overall: Curves) -> dict[str, Any]:
        """The fields above, with other `overall` curves: for networks from tables, and back."""
        fields = dataclasses.fields(EmitterBase)
        return {field.name: getattr(self, field.name) for field in fields} | {"overall": overall}

    def clipped(self, energy_mev: ArrayLike) -> Array:
        """The nearest energy in the range. Unlike `jnp.clip`, it has the full slope at the ends."""
        low, high = self.range_mev
        return jnp.where(energy_mev < low, low, jnp.where(energy_mev > high, high, energy_mev))

    def place(self, energy_mev: ArrayLike) -> Array:
        """Where an energy lies in the range, from 0 to 1."""
        return place_of(self.clipped(energy_mev), self.range_mev, self.floor_mev)

    @functools.partial(jax.jit, inline=True)
    def _at(self, curves: Curves, energy_mev: ArrayLike) -> Curves:
        """The value of each curve at one energy."""
        weights = basis(self.place(energy_mev))
        return {
            name: jnp.tensordot(weights, knots, 1, precision="highest")
            for name, knots in curves.items()
        }


class Emitter(EmitterBase):
    """Tables of a particle's light and of its energy deposit, differentiable in its energy.

    All emitters for one density are pytrees of one structure and shape, so a function compiled for
    one serves the others.
    """

    pooled: Curves
    """Slices of all events' light together."""
    aligned: Curves
    """Slices of each event's own light, about their own direction."""
    modes: Curves
    """How the slices of one event differ from the `aligned` ones."""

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
        """This emitter in a medium of any density, and of a refractive index near its own.

        In a scintillator, where Cherenkov light is a small part, any index will do.
        It returns itself if it is the medium's already. It is not for use in `jit`.
        """
        changes = self._changes_for_index(medium.cherenkov_index, medium.scintillator is not None)
        if medium.density_g_per_cm3 != self.density_g_per_cm3:
            changes["density_g_per_cm3"] = medium.density_g_per_cm3
        return dataclasses.replace(self, **changes) if changes else self

    def check(self) -> None:
        """Raise ValueError unless every table is there, has its shape and is finite."""
        for curves, shapes in (
            (self.overall, OVERALL_SHAPES),
            (self.pooled, _SLICE_SHAPES),
            (self.aligned, _SLICE_SHAPES),
            (self.modes, MODE_SHAPES),
        ):
            expected = {name: (KNOTS, *shape) for name, shape in shapes.items()}
            if jax.tree.map(np.shape, curves) != expected:
                raise ValueError("the tables are not those of an emitter")
        low, high = self.energy_range_mev
        if self.index.shape != WAVELENGTHS_NM.shape or not float(self.floor_mev) < low < high:
            raise ValueError("the axes are not those of an emitter")
        if not 0 < self.density_g_per_cm3 < np.inf:
            raise ValueError("the density is not a positive number")
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(self)):
            raise ValueError("a table is not finite")

    def _changes_for_index(self, index: Array, may_be_rough: bool) -> dict[str, Any]:
        """The fields that differ for another refractive index: the yield and the cone."""
        old = np.asarray(self.index, float)
        new = np.broadcast_to(np.asarray(index, float), old.shape)
        if np.abs(new - old)[IN_BAND].max() < 1e-5:
            return {}
        step = mean_index(new) - mean_index(old)
        if not (abs(step) <= INDEX_REACH or (may_be_rough and step > 0)):
            raise InputError(
                f"the {self.particle} emitter is for a mean refractive index of "
                f"{mean_index(old):.3f}, too far from this medium's {mean_index(new):.3f}; "
                f"make one with: lumigrad emitter build --particle {self.particle} -d DETECTOR"
            )
        slope, bend = np.asarray(self.overall["index_response"]).T
        log_ratio = step * (slope + step * bend)
        if step > INDEX_REACH:
            # Frank and Tamm's law, at the one speed at which the yield has that slope in the index.
            own = mean_index(old)
            log_ratio = np.log1p(slope.clip(0) * own / 2 * (1 - (own / (own + step)) ** 2))
        log_photons = np.asarray(self.overall["log_photons"]) + log_ratio
        new_yield = {
            "log_photons": floats(log_photons),
            "index_response": floats(np.column_stack([slope + 2 * step * bend, bend])),
        }
        return {
            "index": floats(new),
            "overall": self.overall | new_yield,
            "pooled": _with_cone(self.pooled, seen_index(old), seen_index(new)),
            "aligned": _with_cone(self.aligned, seen_index(old), seen_index(new)),
        }

    def _sizes(self, energy_mev: ArrayLike) -> Curves:
        """The yield and the overall lengths, which go on as power laws beyond the range."""
        within_mev = self.clipped(energy_mev)
        log_sizes = {name: self.overall[name] for name in _LOG_SIZES}
        # With the energy itself as the tangent, the slopes are d log(size) / d log(energy).
        logs, powers = jax.jvp(functools.partial(self._at, log_sizes), [within_mev], [within_mev])
        beyond = jnp.log(jnp.clip(energy_mev / within_mev, 0.05, 20.0))
        return {
            name.removeprefix("log_"): jnp.exp(logs[name] + beyond * powers[name].clip(0))
            for name in _LOG_SIZES
        }

    @functools.partial(jax.jit, inline=True)
    def _profile(self, energy_mev: Array, curves: Curves, mode_curves: Curves | None) -> Profile:
        no_modes = {name: jnp.zeros(shape) for name, shape in MODE_SHAPES.items()}
        modes = no_modes if mode_curves is None else self._at(mode_curves, energy_mev)
        sizes = self._sizes(energy_mev)
        slices = self._at(curves, energy_mev)
        in_water = Profile(
            photons=sizes["photons"],
            yield_spread=self._at(self.overall, energy_mev)["yield_spread"],
            s_max_m=sizes["s_max_m"],
            centre_m=sizes["scale_m"] * slices["centre"],
            length_m=sizes["scale_m"] * slices["length"],
            angle_rad=slices["angle_rad"],
            delay_ns=slices["delay_ns"],
            spread_ns=slices["spread_ns"],
            tilt_modes=modes["tilt"],
            offset_modes=sizes["scale_m"] * modes["offset"],
            shift_modes=sizes["scale_m"] * modes["shift"],
            deposit_mev=jnp.maximum(energy_mev, 0.0) * SHARES,
            deposit_centre_m=sizes["deposit_scale_m"] * slices["deposit_centre"],
            deposit_length_m=sizes["deposit_scale_m"] * slices["deposit_length"],
            deposit_delay_ns=slices["deposit_delay_ns"],
            loss_shares=slices["loss_shares"],
        )
        return at_density(in_water, self.density_g_per_cm3)


def bounded(knots: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The knots of slices, with the bounds restored that smoothing may have broken.

    Slices come in order, angles rise strictly from 0 to pi, and shares add up to 1. A spline stays
    between its knots, so these bounds then hold at every energy.
    """
    least_rad = _LEAST_GAP_RAD * np.arange(len(ANGLE_LEVELS))
    excess_rad = (np.sort(knots["angle_rad"]) - least_rad).clip(0, np.pi - least_rad[-1])
    angle_rad = least_rad + np.maximum.accumulate(excess_rad, axis=-1)
    angle_rad[..., [0, -1]] = 0, np.pi
    shares = knots["loss_shares"].clip(0)
    return knots | {
        "centre": np.sort(knots["centre"]),
        "deposit_centre": np.sort(knots["deposit_centre"]),
        "angle_rad": angle_rad,
        "loss_shares": shares / shares.sum(axis=-1, keepdims=True),
    }


def _with_cone(slices: Curves, old_index: float, new_index: float) -> Curves:
    """Slices whose rings are at their angles in another index, with all other light stretched.

    A slow particle's ring is at its median angle. A larger median is from scattering, about a ring
    at full speed.
    """
    angle = np.asarray(slices["angle_rad"], float)
    widest = np.arccos(cone_cosine(old_index))
    old_ring = np.median(angle, axis=-1, keepdims=True).clip(_LEAST_RING_RAD, widest)
    new_cosine = np.minimum(np.cos(old_ring) * old_index / new_index, 1)
    new_ring = np.maximum(np.arccos(new_cosine), _LEAST_RING_RAD)
    inside = angle * new_ring / old_ring
    outside = np.pi - (np.pi - angle) * (np.pi - new_ring) / (np.pi - old_ring)
    return slices | {"angle_rad": floats(np.where(angle < old_ring, inside, outside))}
