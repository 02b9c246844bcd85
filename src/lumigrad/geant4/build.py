"""An emitter from a sample of Geant4 events: measure each energy, then smooth across energies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.emission.curves import even_basis, smoother
from lumigrad.emission.profile import SLICES
from lumigrad.emission.tables import Emitter, bounded
from lumigrad.geant4.events import Events
from lumigrad.geant4.light import Cherenkov
from lumigrad.geant4.modes import Paths, find_modes
from lumigrad.geant4.sample import Sample, is_busy, recipe_for
from lumigrad.geant4.slices import Measured
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium
from lumigrad.optics.spectrum import at, floats
from lumigrad.particles import EMITTING

_STRAIGHT = np.zeros((SLICES, 2))
"""The slopes and the offsets of slices on the initial axis."""


def build_emitter(
    sample: Sample, medium: Medium, progress: Callable[[int, int], None] = lambda done, total: None
) -> Emitter:
    """The emitter for a medium's index and density, from a sample whose folder has been filled.

    The events are read twice. The first pass finds the modes, which need all energies. The second
    measures the slices, whose angles in `Emitter.fluctuating` are about those modes.
    """
    energies_mev = sample.energies_mev
    cherenkov = Cherenkov(medium.cherenkov_index)

    yields, sizes, paths, counts = [], [], [], []
    for done, energy_mev in enumerate(energies_mev, 1):
        events = _events(sample, energy_mev, cherenkov)
        yields.append(events.total_light() | {"conversion_m": sample.conversion_m(energy_mev)})
        sizes.append(events.sizes())
        paths.append(Paths.measure(events.light.aligned()))
        counts.append(len(events.steps))
        progress(done, 2 * len(energies_mev))

    stiffness = recipe_for(sample.particle).stiffness
    fit_yields = smoother(energies_mev, sample.floor_mev, np.array(counts))
    fit_shapes = smoother(energies_mev, sample.floor_mev, np.array(counts), stiffness)
    fit_modes = smoother(energies_mev, sample.floor_mev, 100 + energies_mev / 10)  # Smooth already.
    at_energies = even_basis(len(energies_mev))
    modes = _transformed(fit_modes, find_modes(paths, at_energies @ fit_shapes))

    light_m_per_ns = LIGHT_M_PER_NS / float(at(medium.group_index, 400.0))
    pooled, aligned = [], []
    for node, energy_mev in enumerate(energies_mev):
        events = _events(sample, energy_mev, cherenkov)
        light = events.light.pooled().light(events.photons, _STRAIGHT, _STRAIGHT, light_m_per_ns)
        pooled.append(light | events.deposit.pooled().deposit())

        modes_here = _transformed(at_energies[node], modes)
        slope, offset = paths[node].rebuilt(modes_here["tilt"], modes_here["offset"])
        offset_m = offset * events.light.scale_m
        light = events.light.aligned().light(events.photons, slope, offset_m, light_m_per_ns)
        aligned.append(light | events.deposit.aligned().deposit())
        progress(len(energies_mev) + node + 1, 2 * len(energies_mev))

    curves = {
        "overall": _knots(fit_yields, yields) | _knots(fit_shapes, sizes),
        "pooled": bounded(_knots(fit_shapes, pooled)),
        "aligned": bounded(_knots(fit_shapes, aligned)),
        "modes": modes,
    }
    return Emitter(
        kind=jnp.asarray(np.int32(EMITTING.index(sample.particle))),
        range_mev=floats(sample.range_mev),
        floor_mev=floats(sample.floor_mev),
        index=floats(cherenkov.index),
        density_g_per_cm3=medium.density_g_per_cm3,
        **jax.tree.map(floats, curves),
    )


def _events(sample: Sample, energy_mev: float, cherenkov: Cherenkov) -> Events:
    """The sample's events at one energy, with the same points every time."""
    rng = np.random.default_rng([sample.seed, round(energy_mev * 1e3)])
    count = int(np.clip(sample.effort, 0.1, 4) * (9e5 if is_busy(energy_mev) else 4e5))
    return Events(sample.particle, energy_mev, sample.events(energy_mev), cherenkov, count, rng)


def _transformed(matrix: np.ndarray, arrays: Measured) -> Measured:
    """The matrix times each array, along the array's first axis."""
    return {name: np.tensordot(matrix, values, 1) for name, values in arrays.items()}


def _knots(fit: np.ndarray, measured: list[Measured]) -> Measured:
    """The knots of each quantity, from a `smoother` and the measurements at each energy."""
    knots = {}
    for name in measured[0]:
        values = np.array([one[name] for one in measured])
        if name.endswith(("length", "spread", "spread_ns")):  # These have to stay positive.
            knots[name] = np.exp(np.tensordot(fit, np.log(values + 1e-4), 1))
        else:
            knots[name] = np.tensordot(fit, values, 1)
    return knots
