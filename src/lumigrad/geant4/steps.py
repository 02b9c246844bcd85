"""The steps of the charged particles of one event."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Steps:
    """One row per step, for a particle that starts at the origin, along +z, at time 0."""

    start_m: np.ndarray
    start_ns: np.ndarray
    chord_m: np.ndarray
    """From the start of the step to its end."""
    duration_ns: np.ndarray
    beta: np.ndarray
    """At the start and at the end."""
    length_m: np.ndarray
    """The true path, which is longer than the chord."""
    deposit_mev: np.ndarray

    @staticmethod
    def from_rows(rows: np.ndarray) -> "Steps":
        """From the worker's columns, in mm, ns and MeV: x y z t, dx dy dz dt, both betas, length,
        deposit.
        """
        metres = np.float32(1e-3)
        start, chord, length = rows[:, :3] * metres, rows[:, 4:7] * metres, rows[:, 10] * metres
        return Steps(start, rows[:, 3], chord, rows[:, 7], rows[:, 8:10], length, rows[:, 11])

    def __len__(self) -> int:
        return len(self.length_m)

    def __getitem__(self, rows: np.ndarray) -> "Steps":
        return Steps(*(column.take(rows, axis=0) for column in vars(self).values()))

    @staticmethod
    def join(parts: Iterable["Steps"]) -> "Steps":
        return Steps(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )

    def direction(self) -> np.ndarray:
        """The unit vector along each chord, and +z for a step that goes nowhere."""
        size = np.sqrt(np.einsum("ij,ij->i", self.chord_m, self.chord_m))[:, None]
        return np.where(
            size > 0,
            self.chord_m / np.maximum(size, 1e-30),
            np.array([0, 0, 1], self.chord_m.dtype),
        )

    def mean_beta(self) -> np.ndarray:
        return (self.beta[:, 0] + self.beta[:, 1]) / 2

    def somewhere(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The position and time of a random point of each step."""
        along = rng.random(len(self), np.float32)
        return self.start_m + along[
            :, None
        ] * self.chord_m, self.start_ns + along * self.duration_ns

    def loss_kev_per_mm(self) -> np.ndarray:
        """dE/dx, and 0 for energy that a particle leaves at rest."""
        return np.where(self.length_m > 0, self.deposit_mev / np.maximum(self.length_m, 1e-30), 0.0)

    def at_density(self, density_g_per_cm3: float) -> "Steps":
        """These steps in water of 1 g/cm³, scaled to another density: they are the same in g/cm²."""
        stretched = {
            name: column / density_g_per_cm3
            for name, column in vars(self).items()
            if name.endswith(("_m", "_ns"))
        }
        return dataclasses.replace(self, **stretched)

    def from_first_interaction(self) -> "Steps":
        """The same steps, with the earliest as the origin of z and of time."""
        first = self.start_ns.argmin()
        start_m = self.start_m - np.array([0, 0, self.start_m[first, 2]], self.start_m.dtype)
        return dataclasses.replace(
            self, start_m=start_m, start_ns=self.start_ns - self.start_ns[first]
        )
