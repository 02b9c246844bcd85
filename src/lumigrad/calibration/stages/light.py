"""The light of every run and its derivatives, from two independent halves of the rays, pooled over
steps.

Paths do not depend on the optics, so forward-mode differentiation gives all optical derivatives for
about a quarter of the cost of the trace. A source's place and pointing are differenced instead,
over a step that is a sizeable part of what the sensors can resolve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation

from lumigrad.calibration.inputs.conditions import COLUMNS, DIRECTION, FACTORS, OPTICS, moved
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import key_of
from lumigrad.calibration.stages.screening import ratio
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS
from lumigrad.emission.lamps import Flash
from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import floats
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import Deposits, Tally, add_at

_NEIGHBOURS, _NEIGHBOURS_ON_STRINGS = 25, 3
_ENOUGH_FOR_VALUE, _ENOUGH_FOR_SLOPES = 50, 10_000
"""A sensor with this many rays' worth of indirect light is guided half by its own, and half by its
neighbours'.
"""
_PASSES = 3
"""The derivatives need far more smoothing than the value: they tell apart effects that almost
cancel.
"""
_REPEATS = {"isotropic": 1, "laser": 3}
"""Traces in one batch.

Outside its spot a laser shows indirect light alone, which is both telling and noisy.
"""


class Order(NamedTuple):
    """A piece of work: some batches of rays for one half of one run."""

    run: Run
    conditions: np.ndarray
    columns: tuple[int, ...]
    """The source's free columns of `conditions`."""
    batches: int
    tracing: Tracing
    seed: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Light:
    """Photoelectrons per detectable photon, on sensors of unit efficiency."""

    conditions: np.ndarray
    """Where it holds."""
    halves: np.ndarray
    """Of shape (half, run, direct or indirect, sensor, value and then derivatives in the
    conditions).
    """
    scatter: np.ndarray
    """How each of the latest batches differed from their mean, of shape (half, run, batch, sensor).
    """
    batches: int
    """In each half."""
    batch_rays: np.ndarray
    """For each run, as a column."""

    @staticmethod
    def gathered(
        orders: Sequence[Order], results: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> "Light":
        """From what `fill` made of the orders: those of every run for one half, and then for the
        other.
        """
        halves, scatter = (
            np.reshape(part, (2, -1, *part[0].shape)) for part in zip(*results, strict=True)
        )
        firsts = orders[: len(orders) // 2]
        rays = np.array([[order.tracing.rays * _REPEATS[order.run.source]] for order in firsts])
        return Light(
            np.array([order.conditions for order in firsts]),
            halves,
            scatter,
            orders[0].batches,
            rays,
        )

    @property
    def rays(self) -> np.ndarray:
        return 2 * self.batches * self.batch_rays

    def carried(self, conditions: np.ndarray) -> "Light":
        """The same rays under nearby conditions.

        Light is nearly linear in rates and shares, so this is too.
        """
        shift = (conditions - self.conditions)[:, : self.halves.shape[-1] - 1].astype(np.float32)
        halves = self.halves.copy()
        halves[..., 0] += (self.halves[..., 1:] @ shift[:, None, :, None])[..., 0]
        return replace(self, conditions=conditions, halves=halves)

    def joined(self, newer: "Light") -> "Light":
        """The rays of both, under the conditions of the newer."""
        halves, batches = self.carried(newer.conditions).halves, self.batches + newer.batches
        halves += (newer.halves - halves) * (newer.batches / batches)
        return replace(newer, halves=halves, batches=batches)

    def guide(self, smoother: csr_array) -> np.ndarray:
        """Each half's value and derivatives with the indirect part smoothed: a little blurred, and
        far less noisy.
        """
        guide = self.halves[:, :, 0].copy()
        for half, run in np.ndindex(guide.shape[:2]):
            own = self.halves[half, run, 1]
            rays = np.maximum(own[:, :1], 0) * self.rays[run] / 2
            near = wide = smoother @ own
            for _ in range(_PASSES - 1):
                wide = smoother @ wide
            value = own[:, :1] + (near - own)[:, :1] / (1 + rays / _ENOUGH_FOR_VALUE)
            blend = own + (wide - own) / (1 + rays / _ENOUGH_FOR_SLOPES)
            guide[half, run] += blend * ratio(value, blend[:, :1])
        guide[..., 0] = (
            np.maximum(guide[..., 0], 0) + 0.5 / self.rays
        )  # No ray on a sensor does not mean no light.
        return guide


def smoother_for(detector: Detector) -> csr_array:
    """What `Light.guide` averages over."""
    geometry = detector.geometry
    most = _NEIGHBOURS if geometry.shape.walled else _NEIGHBOURS_ON_STRINGS
    return geometry.neighbour_mean(int(np.clip(len(geometry) // 20, 1, most)))


def fill(detector: Detector, with_sources: bool, order: Order) -> tuple[np.ndarray, np.ndarray]:
    """The mean light and derivatives of an order, and the scatter of its batches."""
    centred, optics = detector.centred(), floats(order.conditions[: len(OPTICS)])

    def batch(conditions: np.ndarray, number: int) -> np.ndarray:
        lamp = moved(order.run, conditions).model_copy(update={"photons": 1.0}).lamp(detector.frame)
        if isinstance(lamp, Flash):
            axes = Rotation.from_quat(
                np.random.default_rng([*order.seed, number]).normal(size=4)
            ).as_matrix()
            lamp = _TurnedFlash(lamp.position_m, lamp.wavelength_nm, lamp.photons, floats(axes))
        keys = (key_of(*order.seed, number, repeat) for repeat in range(_REPEATS[order.run.source]))
        return np.mean(
            [_linearised(optics, centred, lamp, key, order.tracing) for key in keys], axis=0
        )

    batches = np.array([batch(order.conditions, number) for number in range(order.batches)])
    columns = len(COLUMNS) - len(FACTORS) if with_sources else len(OPTICS)
    light = np.pad(batches.mean(0), ((0, 0), (0, 0), (0, columns - len(OPTICS))))
    for column in order.columns:
        step = _step(detector, order, column)
        ahead, behind = (
            batch(order.conditions + sign * step, order.batches)[..., 0] for sign in (1, -1)
        )
        light[..., 1 + column] = (ahead - behind) / (2 * step[column])
    values = batches[..., 0].sum(1)
    return light, values - values.mean(0)


def clearance_m(detector: Detector, position_m: object) -> float:
    """The distance from a point in the user's frame to the nearest surface; negative beyond it."""
    geometry, point = detector.geometry, detector.frame.point_to_tank(position_m)
    gaps_m = np.linalg.norm(geometry.positions_m() - point, axis=1) - np.asarray(geometry.radius_m)
    return float(min(gaps_m.min(), geometry.shape.depth_m(point)))


def _step(detector: Detector, order: Order, column: int) -> np.ndarray:
    """A flash moves by a tenth of its clearance.

    A laser's spot has an edge, which moves by half a sensor's radius.
    """
    run, geometry = moved(order.run, order.conditions), detector.geometry
    room_m, radius_m = clearance_m(detector, run.position_m), float(np.median(geometry.radius_m))
    if COLUMNS[column] in DIRECTION:
        size = radius_m / 2 / (2 * geometry.shape.half_size_m().min())
    else:
        size = min(radius_m / 2, 0.9 * room_m) if run.source == "laser" else room_m / 10
    return size * np.eye(len(COLUMNS))[column]


class _TurnedFlash(Flash):
    """A flash whose lattice of rays is turned at random.

    Lattices on one axis all beat against the sensors in the same pattern. The product of one half's
    pattern in the weights and the other's in the residuals would then add up over the sensors,
    instead of averaging out.
    """

    axes: Array

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        rays = super().emit(draws, medium)
        return rays._replace(
            direction=Vec(*(rays.direction.dot(Vec.of(axis)) for axis in self.axes))
        )


class _DirectAndIndirect(Tally):
    def empty(self, detector: Detector) -> Array:
        return jnp.zeros(2 * len(detector.geometry))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        return add_at(total, 2 * deposits.sensor + jnp.minimum(deposits.leg, 1), deposits.charge_pe)

    def finish(self, total: Array, detector: Detector) -> Array:
        return total.reshape(-1, 2).T


@eqx.filter_jit
def _linearised(
    optics: Array, detector: Detector, lamp: Source, key: Array, tracing: Tracing
) -> Array:
    """One batch, of shape (direct or indirect, sensor, value and then derivatives in `optics`)."""

    def light(optics: Array) -> tuple[Array, Array]:
        fields = [PARAMETERS[name].leaf_of for name in (*OPTICS, "quantum_efficiency")]
        coloured = eqx.tree_at(
            lambda tree: [field(tree) for field in fields], detector, [*optics, jnp.ones(())]
        )
        tally = trace(coloured, lamp, key, tracing, _DirectAndIndirect()).tally
        return tally, tally

    slopes, value = jax.jacfwd(light, has_aux=True)(optics)
    return jnp.concatenate([value[..., None], slopes], axis=-1)
