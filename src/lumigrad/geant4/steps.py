"""The steps of the charged particles of one event."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_M_PER_MM = np.float32(1e-3)


@dataclass(frozen=True, eq=False)
class Steps:
    """One row per step, for a particle that starts at the origin, along +z, at time 0.

    Geant4 makes them in water of 1 g/cm³. `at_density` gives those of another medium.
    """

    start_m: np.ndarray
    start_ns: np.ndarray
    chord_m: np.ndarray
    """From the start of the step to its end."""
    duration_ns: np.ndarray
    beta: np.ndarray
    """(steps, 2) the speed over c, at the start and at the end."""
    length_m: np.ndarray
    """The true path, which is longer than the chord."""
    deposit_mev: np.ndarray

    @staticmethod
    def from_rows(rows: np.ndarray) -> "Steps":
        """From the (steps, 12) array that Geant4's process sends, which is in mm, ns and MeV."""
        return Steps(
            start_m=rows[:, 0:3] * _M_PER_MM,
            start_ns=rows[:, 3],
            chord_m=rows[:, 4:7] * _M_PER_MM,
            duration_ns=rows[:, 7],
            beta=rows[:, 8:10],
            length_m=rows[:, 10] * _M_PER_MM,
            deposit_mev=rows[:, 11],
        )

    def __len__(self) -> int:
        return len(self.length_m)

    def __getitem__(self, rows: np.ndarray) -> "Steps":
        return Steps(*(column.take(rows, axis=0) for column in vars(self).values()))

    @staticmethod
    def join(parts: Iterable["Steps"]) -> "Steps":
        """The steps of all the parts, one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Steps(*map(np.concatenate, columns))

    def direction(self) -> np.ndarray:
        """The unit vector along each chord, and +z for a step that goes nowhere."""
        size_m = np.sqrt(row_dot(self.chord_m, self.chord_m))[:, None]
        forward = np.array([0, 0, 1], self.chord_m.dtype)
        return np.where(size_m > 0, self.chord_m / np.maximum(size_m, 1e-30), forward)

    def mean_beta(self) -> np.ndarray:
        return (self.beta[:, 0] + self.beta[:, 1]) / 2

    def somewhere(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The position and time of a random point of each step."""
        along = rng.random(len(self), np.float32)
        position_m = self.start_m + along[:, None] * self.chord_m
        return position_m, self.start_ns + along * self.duration_ns

    def loss_kev_per_mm(self) -> np.ndarray:
        """dE/dx, and 0 for energy that a particle leaves at rest."""
        return np.where(self.length_m > 0, self.deposit_mev / np.maximum(self.length_m, 1e-30), 0.0)

    def at_density(self, density_g_per_cm3: float) -> "Steps":
        """These steps in water, scaled to another density. A track is the same in g/cm²."""
        stretched = {
            name: column / density_g_per_cm3
            for name, column in vars(self).items()
            if name.endswith(("_m", "_ns"))
        }
        return dataclasses.replace(self, **stretched)

    def from_first_interaction(self) -> "Steps":
        """The same steps, with the earliest as the origin of z and of time."""
        first = self.start_ns.argmin()
        origin_m = np.array([0, 0, self.start_m[first, 2]], self.start_m.dtype)
        return dataclasses.replace(
            self, start_m=self.start_m - origin_m, start_ns=self.start_ns - self.start_ns[first]
        )


def row_dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The dot product of each row of one array with the same row of another."""
    return np.einsum("ij,ij->i", one, other)
