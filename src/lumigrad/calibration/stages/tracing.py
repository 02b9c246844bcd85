"""Tracing one run's light, together with its derivatives in the run's conditions.

Paths do not depend on the optics, so forward-mode differentiation gives all optical derivatives for
about a third of the cost of the trace. A source's position and direction get central differences
instead, over a step that is a sizeable part of what the sensors can resolve.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.inputs.conditions import (
    COLUMNS,
    DIRECTION,
    FACTORS,
    OPTICS,
    Entries,
    columns,
    moved,
    with_entries,
)
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import key_of
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, with_values
from lumigrad.emission.lamps import EitherLamp
from lumigrad.emission.source import Source
from lumigrad.geometry.frame import Frame
from lumigrad.optics.spectrum import floats
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import Deposits, Tally, add_at

TRACES_PER_BATCH = {"isotropic": 1, "laser": 3}
"""Outside its spot a laser shows indirect light alone, which is both telling and noisy."""


class Task(NamedTuple):
    """A piece of work: some batches of rays for one half of one run."""

    run: Run
    conditions: np.ndarray
    source_columns: tuple[int, ...]
    """The columns of `conditions` in which the source's position and direction are free."""
    batches: int
    tracing: Tracing
    seed: tuple[int, ...]
    entries: Entries = ()
    """Those with which `conditions` ends."""


class TracedRun(NamedTuple):
    """Photoelectrons per detectable photon, on sensors of unit efficiency."""

    mean: np.ndarray
    """Of shape (direct or indirect, sensor, value and then derivatives in the conditions)."""
    deviations: np.ndarray
    """How the value of each batch differs from their mean, of shape (batch, sensor)."""


def trace_run(detector: Detector, with_sources: bool, task: Task) -> TracedRun:
    """Do one task. Only `with_sources` do the derivatives have columns for the source."""
    batches = np.array([_batch(detector, task, number) for number in range(task.batches)])
    derivatives = len(COLUMNS) - len(FACTORS) if with_sources else len(OPTICS)
    skipped = (len(COLUMNS) if task.entries else derivatives) - len(OPTICS)
    mean = np.insert(batches.mean(0), np.full(skipped, 1 + len(OPTICS)), 0, axis=-1)
    for column in task.source_columns:
        size = _difference_step(detector, task, COLUMNS[column])
        step = size * np.eye(len(task.conditions))[column]
        ahead = _batch(detector, task._replace(conditions=task.conditions + step), task.batches)
        behind = _batch(detector, task._replace(conditions=task.conditions - step), task.batches)
        mean[..., 1 + column] = (ahead[..., 0] - behind[..., 0]) / (2 * size)
    values = batches[..., 0].sum(1)
    return TracedRun(mean, values - values.mean(0))


def clearance_m(detector: Detector, position_m: object) -> float:
    """The distance from a point in the user's frame to the nearest surface; negative beyond it."""
    geometry = detector.geometry
    point = detector.frame.point_to_tank(position_m)
    return float(min(geometry.clearances_m(point).min(), geometry.shape.depth_m(point)))


def turned_lamp(run: Run, frame: Frame, seed: tuple[int, ...]) -> Source:
    """The run's lamp. A flash's lattice of rays is turned at random.

    Lattices on one axis all beat against the sensors in the same pattern. The product of one half's
    pattern in the weights and the other's in the residuals would then add up over the sensors,
    instead of averaging out.
    """
    is_flash = run.source == "isotropic"
    axis = np.random.default_rng(seed).normal(size=3) if is_flash else run.pointing()
    return EitherLamp(
        position_m=floats(frame.point_to_tank(run.position_m)),
        direction=floats(frame.direction_to_tank(axis)),
        wavelength_nm=floats(run.wavelength_nm),
        photons=floats(run.photons),
        numerical_aperture=floats(run.numerical_aperture),
        is_flash=np.array(is_flash),
    )


def _batch(detector: Detector, task: Task, number: int) -> np.ndarray:
    """The light of one batch and its derivatives in the optics, in the shape of `_linearised`."""
    one_photon = moved(task.run, task.conditions).model_copy(update={"photons": 1.0})
    lamp = turned_lamp(one_photon, detector.frame, (*task.seed, number))
    optics = floats(np.append(columns(task.conditions, OPTICS), task.conditions[len(COLUMNS) :]))
    keys = [key_of(*task.seed, number, n) for n in range(TRACES_PER_BATCH[task.run.source])]
    centred = detector.centred()
    traces = [_linearised(optics, centred, lamp, key, task.tracing, task.entries) for key in keys]
    return np.mean(traces, axis=0)


def _difference_step(detector: Detector, task: Task, name: str) -> float:
    """The step of a central difference in one component of a source's position or direction.

    A flash moves by a tenth of its clearance. A laser's spot has an edge, which moves by half a
    sensor's radius.
    """
    room_m = clearance_m(detector, moved(task.run, task.conditions).position_m)
    edge_step_m = float(np.median(detector.geometry.radius_m)) / 2
    if name in DIRECTION:
        return edge_step_m / (2 * detector.geometry.shape.half_size_m().min())
    return min(edge_step_m, 0.9 * room_m) if task.run.source == "laser" else room_m / 10


class _DirectAndIndirect(Tally):
    """Each sensor's charge from the first leg of the rays, and from all later legs."""

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros(2 * len(detector.geometry))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        return add_at(total, 2 * deposits.sensor + jnp.minimum(deposits.leg, 1), deposits.charge_pe)

    def finish(self, total: Array, detector: Detector) -> Array:
        return total.reshape(-1, 2).T


@eqx.filter_jit
def _linearised(
    optics: Array, detector: Detector, lamp: Source, key: Array, tracing: Tracing, entries: Entries
) -> Array:
    """One trace, of shape (direct or indirect, sensor, value and then derivatives in `optics`)."""

    rows = [PARAMETERS[name] for name in OPTICS]
    held = np.flatnonzero(
        [row.leaf_of(detector) is not None for row in rows] + [True] * len(entries)
    )

    def light(optics: Array) -> tuple[Array, Array]:
        varied = with_values(detector, {"quantum_efficiency": 1.0})
        plain = len(held) - len(entries)
        for place, leaf in zip(held[:plain], optics[:plain], strict=True):
            varied = rows[place].with_leaf(varied, leaf)
        varied = with_entries(varied, entries, optics[plain:])
        tally = trace(varied, lamp, key, tracing, _DirectAndIndirect()).tally
        return tally, tally

    slopes, value = jax.jacfwd(light, has_aux=True)(optics[held])
    every_slope = jnp.zeros((*value.shape, len(optics))).at[..., held].set(slopes)
    return jnp.concatenate([value[..., None], every_slope], axis=-1)
