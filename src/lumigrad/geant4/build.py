"""An emitter from a sample of Geant4 events: measure each energy, then smooth across energies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.emission.curves import basis, smoother
from lumigrad.emission.profile import SLICES
from lumigrad.emission.source import Photons
from lumigrad.emission.tables import INDEX_REACH, Emitter, bounded
from lumigrad.errors import InputError
from lumigrad.geant4.light import Cherenkov
from lumigrad.geant4.modes import Paths, find_modes
from lumigrad.geant4.sample import BUSIEST_MEV, Sample, recipe_for
from lumigrad.geant4.slices import Points
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium
from lumigrad.optics.spectrum import at, floats
from lumigrad.particles import EMITTING, species

Measured = dict[str, np.ndarray]


def build_emitter(
    sample: Sample, medium: Medium, progress: Callable[[int, int], None] | None = None
) -> Emitter:
    """The emitter for a medium's Cherenkov index, from a sample whose folder has been filled.

    The events are read twice, since the angles of `Emitter.fluctuating` are about the modes of all
    energies.
    """
    energies, cherenkov = sample.energies_mev, Cherenkov(np.asarray(medium.cherenkov_index))
    speed = LIGHT_M_PER_NS / float(at(medium.group_index, 400.0))
    report = progress or (lambda done, total: None)

    yields, sizes, paths, counts = [], [], [], []
    for done, energy in enumerate(energies, 1):
        events = Events(sample, energy, cherenkov)
        yields.append(
            events.total_light() | {"conversion_m": np.array(sample.conversion_m(energy))}
        )
        sizes.append(events.sizes())
        paths.append(Paths.measure(events.light.aligned()))
        counts.append(len(events.steps))
        report(done, 2 * len(energies))

    fit = smoother(
        energies, sample.floor_mev, np.array(counts), recipe_for(sample.particle).stiffness
    )
    overall = _smoothed(smoother(energies, sample.floor_mev, np.array(counts)), yields) | _smoothed(
        fit, sizes
    )
    at_energies = basis(np.linspace(0, 1, len(energies)))
    gentle = smoother(
        energies, sample.floor_mev, 100 + energies / 10
    )  # The modes are smooth already.
    found = find_modes(paths, at_energies @ fit)
    modes = {name: np.tensordot(gentle, values, 1) for name, values in found.items()}

    pooled, aligned = [], []
    for node, energy in enumerate(energies):
        events = Events(sample, energy, cherenkov)
        light, photons, deposit = events.light, events.photons, events.deposit
        slope, offset = paths[node].rebuilt(
            *(np.tensordot(at_energies[node], modes[name], 1) for name in ("tilt", "offset"))
        )
        straight = np.zeros((SLICES, 2))
        pooled.append(
            light.pooled().light(photons, straight, straight, speed) | deposit.pooled().deposit()
        )
        aligned.append(
            light.aligned().light(photons, slope, offset * light.scale_m, speed)
            | deposit.aligned().deposit()
        )
        report(len(energies) + node + 1, 2 * len(energies))

    curves = overall, _smoothed(fit, pooled), _smoothed(fit, aligned), modes
    axis = floats(sample.range_mev), floats(sample.floor_mev), floats(cherenkov.index)
    return Emitter(
        jnp.asarray(np.int32(EMITTING.index(sample.particle))),
        *axis,
        *jax.tree.map(floats, curves),
        density_g_per_cm3=medium.density_g_per_cm3,
    )


class Events:
    """The events at one energy, with points drawn from their light and their deposit.

    The same every time.
    """

    def __init__(self, sample: Sample, energy_mev: float, cherenkov: Cherenkov) -> None:
        self.steps = from_start(sample.particle, sample.events(energy_mev))
        self._cherenkov = cherenkov
        rng = np.random.default_rng([sample.seed, round(energy_mev * 1e3)])
        count = int(
            np.clip(sample.effort, 0.1, 4)
            * (9e5 if BUSIEST_MEV[0] <= energy_mev <= BUSIEST_MEV[1] else 4e5)
        )

        means = [cherenkov.mean(steps) for steps in self.steps]
        self.yields = np.array([mean.sum() for mean in means])
        if np.count_nonzero(self.yields) < 2:
            raise InputError(
                f"a {sample.particle} of {energy_mev:g} MeV makes no light in this medium; start higher"
            )
        emitting, totals = Points.choose(self.steps, means, count, rng)
        self.photons: Photons = cherenkov.photons(emitting, rng)
        self.light = Points(emitting, self.photons.position_m, self.photons.time_ns, totals)

        depositing, totals = Points.choose(
            self.steps, [steps.deposit_mev for steps in self.steps], count // 3, rng
        )
        self.deposit = Points(depositing, *depositing.somewhere(rng), totals)

    def total_light(self) -> Measured:
        """The yield, and the first two coefficients of its logarithm as a series in a change of the
        index.
        """
        every = Steps.join(self.steps)
        moved = (
            Cherenkov(self._cherenkov.index + step).mean(every).sum()
            for step in (-INDEX_REACH, INDEX_REACH)
        )
        lower, higher = (np.log(max(photons / self.yields.sum(), 1e-3)) for photons in moved)
        return {
            "log_photons": np.log(self.yields.mean()),
            "yield_spread": self.yields.std(ddof=1) / self.yields.mean(),
            "index_response": np.array(
                [(higher - lower) / INDEX_REACH, (higher + lower) / INDEX_REACH**2]
            )
            / 2,
        }

    def sizes(self) -> Measured:
        """The scales come from every step of every event: rare distant light makes them slow to
        settle.
        """
        every = Steps.join(self.steps)
        distance_m = np.abs(every.start_m[:, 2] + every.chord_m[:, 2] / 2).astype(float)
        return {
            "log_scale_m": np.log(np.average(distance_m, weights=self._cherenkov.mean(every))),
            "log_deposit_scale_m": np.log(np.average(distance_m, weights=every.deposit_mev)),
            "log_s_max_m": np.log(1.1 * self.light.quantile_m(0.9999)),
        }


def from_start(particle: str, events: list[Steps]) -> list[Steps]:
    """Events as emitters see them: a gamma's from its first interaction."""
    if species(particle).converts:
        return [steps.from_first_interaction() for steps in events]
    return events


def _smoothed(fit: np.ndarray, measured: list[Measured]) -> Measured:
    """Knots for each quantity.

    A spline stays between its knots, so bounds on the knots hold at every energy.
    """
    knots = {}
    for name in measured[0]:
        values = np.array([one[name] for one in measured])
        if name.endswith(("length", "spread", "spread_ns")):
            knots[name] = np.exp(np.tensordot(fit, np.log(values + 1e-4), 1))
        else:
            knots[name] = np.tensordot(fit, values, 1)
    return bounded(knots) if "angle_rad" in knots else knots
