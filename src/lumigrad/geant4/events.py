"""Geant4's events at one energy, with points drawn from their light and from their deposit."""

from functools import cached_property

import numpy as np

from lumigrad.emission.tables import INDEX_REACH
from lumigrad.errors import InputError
from lumigrad.geant4.light import Cherenkov
from lumigrad.geant4.slices import Measured, Points
from lumigrad.geant4.steps import Steps
from lumigrad.particles import species


class Events:
    """What an emitter is built from or checked against, at one energy.

    About `count` photons are drawn. A gamma's events count from its first interaction.
    """

    def __init__(
        self,
        particle: str,
        energy_mev: float,
        steps: list[Steps],
        cherenkov: Cherenkov,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        converts = species(particle).converts
        self.steps = [one.from_first_interaction() for one in steps] if converts else steps
        self._cherenkov, self._count, self._rng = cherenkov, count, rng
        means = [cherenkov.mean(one) for one in self.steps]
        self.yields = np.array([mean.sum() for mean in means])
        if np.count_nonzero(self.yields) < 2:
            raise InputError(
                f"fewer than two of the {particle} events at {energy_mev:g} MeV make light in this "
                "medium; give a higher energy, or ask for more events"
            )
        emitting, totals = Points.choose(self.steps, means, count, rng)
        self.photons = cherenkov.photons(emitting, rng)
        self.light = Points(emitting, self.photons.position_m, self.photons.time_ns, totals)

    @cached_property
    def deposit(self) -> Points:
        """Points of the deposited energy, a third as many as the photons."""
        deposits_mev = [one.deposit_mev for one in self.steps]
        depositing, totals = Points.choose(self.steps, deposits_mev, self._count // 3, self._rng)
        return Points(depositing, *depositing.somewhere(self._rng), totals)

    def total_light(self) -> Measured:
        """The Cherenkov yield, its spread, and how it changes with the refractive index."""
        every = Steps.join(self.steps)

        def log_ratio(more_index: float) -> float:
            photons = Cherenkov(self._cherenkov.index + more_index).mean(every).sum()
            return np.log(max(photons / self.yields.sum(), 1e-3))

        lower, higher = log_ratio(-INDEX_REACH), log_ratio(INDEX_REACH)
        return {
            "log_photons": np.log(self.yields.mean()),
            "yield_spread": self.yields.std(ddof=1) / self.yields.mean(),
            "index_response": np.array(
                [(higher - lower) / (2 * INDEX_REACH), (higher + lower) / (2 * INDEX_REACH**2)]
            ),
        }

    def sizes(self) -> Measured:
        """The mean distances of the light and of the deposit, and how far the light reaches.

        The means are over every step and not over the points, since rare distant light makes them
        slow to settle.
        """
        every = Steps.join(self.steps)
        distance_m = np.abs(every.start_m[:, 2] + every.chord_m[:, 2] / 2).astype(float)
        return {
            "log_scale_m": np.log(np.average(distance_m, weights=self._cherenkov.mean(every))),
            "log_deposit_scale_m": np.log(np.average(distance_m, weights=every.deposit_mev)),
            "log_s_max_m": np.log(1.1 * self.light.quantile_m(0.9999)),
        }
