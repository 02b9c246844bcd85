"""The light of a muon and of one cascade on its way, from the tables.

A muon that passes through has its ends far away, and a cascade alone has a muon of no length.

Where the medium varies, the tables are read at a scaled distance and delay. That is exact if all
rates change by one factor, and the factors are taken as their means along the direct light's way.
"""

import dataclasses
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission import energetic
from lumigrad.geometry.vector import Vec, safe_sqrt, take
from lumigrad.likelihoods.telescope import tables
from lumigrad.likelihoods.telescope.tables import CASCADE, Front, Tables
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import floats, spectrum_at
from lumigrad.optics.variation import Field, Layers
from lumigrad.sensors.response import ArrivalCounts

_NEAREST_M = 0.7
"""Distances are softened by this much."""
_LAYER_BLUR_M = 12.0
"""Scattered light wanders about so far above and below the straight way."""


class Path(NamedTuple):
    """In the tank's frame and on the event's clock. Distances count from the point `through_m`."""

    through_m: Vec
    direction: Vec
    t0_ns: Array
    start_m: Array
    """Of the cascade."""
    lead_m: Array
    length_m: Array
    """How far the muon goes before that and after it."""
    showers: Array
    """Their light over that of the bare muon."""
    log_cascade_mev: Array


class _View(NamedTuple):
    """How each sensor sees a line or a point."""

    distance_m: Array
    polar: Array
    azimuth: Array
    """Two cosines."""
    direct_ns: Array
    source_m: Vec


class TelescopeLight(eqx.Module):
    tables: Tables
    front: Front
    variation: Layers | Field | None
    blur_per_m: Array
    """The effective rate of scattering, which blurs the ends of a track."""
    density: float = eqx.field(static=True)

    @staticmethod
    def of(detector: Detector) -> "TelescopeLight":
        medium = jax.device_get(detector.medium)
        effective = medium.rayleigh_per_m + medium.mie_per_m * (1 - medium.mie_asymmetry)
        return TelescopeLight(
            tables=Tables.of(detector),
            front=Front.of(detector),
            variation=_blurred(medium.layers) if medium.layers else detector.medium.field,
            blur_per_m=floats(spectrum_at(effective, 420.0)),
            density=medium.density_g_per_cm3,
        )

    def on_modules(self, path: Path, centre_m: Vec, axis: Vec) -> Array:
        """The photoelectrons of whole modules."""
        mean_pe, places, _, _ = self._sources(path, centre_m, axis)
        return jnp.sum(mean_pe * _interpolated(self.tables.module[..., None], places)[0], axis=0)

    def on_tubes(
        self, path: Path, position_m: Vec, facing: Vec, time_ns: Array, blur: Array
    ) -> ArrivalCounts:
        """`blur` is a place in `BLURS_NS`."""
        mean_pe, places, direct_ns, scale = self._sources(path, position_m, facing)
        places = *places, tables.delay_place((time_ns[None] - direct_ns) * scale)
        charge, earlier, rate = _interpolated(self.tables.tube, places, blur * len(mean_pe))
        light = (jnp.sum(mean_pe * one, 0) for one in (charge, earlier, rate * scale))
        return ArrivalCounts(*light)

    def _sources(self, path: Path, position_m: Vec, facing: Vec) -> tuple[Any, ...]:
        """With the source as a first axis: the mean light, its places in the tables, the time of
        the direct light, and the scale of the delays.
        """
        line, shining = self._of_line(path, position_m, facing)
        point = self._of_point(path, position_m, facing)
        cascade_m = energetic.shower_track_m(jnp.exp(path.log_cascade_mev), self.density)
        amount = jnp.stack([shining, shining * path.showers, cascade_m + 0 * shining])
        view = jax.tree.map(lambda one, other: jnp.stack([one, one, other]), line, point)

        scale = dimming = jnp.ones(())
        if self.variation:
            factors = self.variation.mean(view.source_m, position_m[None])
            scale, dimming = factors.scattering, jnp.sqrt(factors.scattering * factors.absorption)
            amount *= dimming * jnp.where(np.arange(3)[:, None] == CASCADE, dimming, 1)
        dimmed = tables.distance_place(view.distance_m * dimming)
        (log_mean,) = _interpolated(self.tables.log_mean[..., None], (dimmed,))
        places = (
            tables.distance_place(view.distance_m * scale),
            tables.angle_share(view.polar) * (tables.POLARS - 1),
            tables.angle_share(view.azimuth) * (tables.AZIMUTHS - 1),
        )
        return amount * jnp.exp(log_mean), places, view.direct_ns, scale

    def _of_line(self, path: Path, position_m: Vec, facing: Vec) -> tuple[_View, Array]:
        """Also the share of an endless track's light that comes from between the two ends."""
        offset_m = position_m - path.through_m
        along_m = offset_m.dot(path.direction)
        aside = offset_m - path.direction * along_m
        aside_m = jnp.sqrt(aside.dot(aside) + _NEAREST_M**2)
        polar = -facing.dot(path.direction)
        azimuth = -facing.dot(aside) / (aside_m * safe_sqrt(1.001 - polar**2))
        emitted_m = self.front.emitted_at_m(along_m, aside_m)
        direct_ns = path.t0_ns + self.front.of_line_ns(along_m, aside_m)
        source_m = path.through_m + path.direction * emitted_m

        def between_ends(width_m: Array) -> Array:
            started, stopped = (
                emitted_m - path.start_m - end_m for end_m in (-path.lead_m, path.length_m)
            )
            return jax.nn.sigmoid(started / width_m) - jax.nn.sigmoid(stopped / width_m)

        scattered = 1 - 0.85 * jnp.exp(-aside_m * self.blur_per_m)
        sharp, wide = between_ends(0.5 + 0.08 * aside_m), between_ends(1 + 0.45 * aside_m)
        view = _View(aside_m, polar, azimuth, direct_ns, source_m)
        return view, jnp.maximum(sharp + scattered * (wide - sharp), 0)

    def _of_point(self, path: Path, position_m: Vec, facing: Vec) -> _View:
        centre_m = path.start_m + energetic.shower_centre_m(path.log_cascade_mev, self.density)
        source_m = path.through_m + path.direction * (centre_m + 0 * position_m.x)
        offset_m = position_m - source_m
        distance_m = jnp.sqrt(offset_m.dot(offset_m) + _NEAREST_M**2)
        cosines = offset_m.dot(path.direction) / distance_m, -offset_m.dot(facing) / distance_m
        direct_ns = path.t0_ns + centre_m / LIGHT_M_PER_NS + distance_m * self.front.ns_per_m
        return _View(distance_m, *cosines, direct_ns, source_m)


@jax.custom_jvp
def _interpolated(table: Array, places: tuple[Array, ...], first: Any = 0) -> Array:
    """The (values, sources, n) at places (sources, n), in a table (sources, ..., values).

    The sources are its rows from `first` on. It is differentiable in the places alone.
    """
    return _with_slopes(table, places, first)[0]


@_interpolated.defjvp
def _interpolated_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    value, *slopes = _with_slopes(*primals)
    return value, sum(
        slope * change[None] for slope, change in zip(slopes, tangents[1], strict=True)
    )


def _with_slopes(table: Array, places: tuple[Array, ...], first: Any) -> list[Array]:
    """Linear interpolation, and its slope along each axis."""
    *sizes, values = table.shape
    rows = first + jnp.arange(len(places[0]))[:, None]
    below = [
        jnp.clip(place.astype(jnp.int32), 0, size - 2)
        for place, size in zip(places, sizes[1:], strict=True)
    ]
    strides = np.cumprod([1, *sizes[:0:-1]], dtype=np.int32)[::-1]
    # Written as a sum, this is not worked out again for each corner.
    lowest = jnp.sum(jnp.stack(jnp.broadcast_arrays(rows, *below)) * strides[:, None, None], 0)
    offsets = np.array(list(product((0, 1), repeat=len(places))), np.int32) @ strides[1:]
    corners = take(table.reshape(-1, values), lowest[None] + offsets[:, None, None])

    parts = [jnp.moveaxis(corners, -1, 1)]
    for place, node in zip(places, below, strict=True):
        share = (place - node)[None, None]
        halves, within = [jnp.split(part, 2) for part in parts], jnp.clip(share, 0, 1)
        parts = [low + within * (high - low) for low, high in halves]
        parts.append(jnp.where(within == share, halves[0][1] - halves[0][0], 0.0))
    return [part[0] for part in parts]


def _blurred(layers: Layers) -> Layers:
    def blurred(factors: np.ndarray) -> Array:
        logarithms = np.log(np.clip(factors, 0.02, 50))
        width = _LAYER_BLUR_M / float(layers.thickness_m)
        return floats(np.exp(scipy.ndimage.gaussian_filter1d(logarithms, width, mode="nearest")))

    changes = {name: blurred(getattr(layers, name)) for name in ("absorption", "scattering")}
    return dataclasses.replace(layers, **changes, pure_absorption=None)
