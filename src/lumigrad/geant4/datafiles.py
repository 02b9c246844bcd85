"""Stand-ins for the few data files that Geant4's standard electromagnetic physics opens.

They have the layout of G4EMLOW but none of its contents. Bremsstrahlung is Tsai's screened
Bethe-Heitler cross-section (Rev. Mod. Phys. 46 (1974) 815), the photoelectric effect is the Sandia
fit that is compiled into Geant4, and gamma rays do not Rayleigh scatter. Like `worker`, this needs
nothing but NumPy.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

ELECTRON_MEV = 0.51099895
FINE_STRUCTURE = 1 / 137.035999
ELECTRON_RADIUS_SQUARED_MB = 79.40787
K_EDGE_MEV = {1: 13.6e-6, 8: 538e-6}
HYDROGEN_RADIATION_LOGS = (5.31, 6.144)


def bremsstrahlung_mb(z: int, kinetic_mev: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """(beta / Z)^2 k dsigma/dk, for a photon that takes `fraction` of the electron's kinetic
    energy.
    """
    kinetic_mev = np.maximum(kinetic_mev, 0.1)
    total, photon = kinetic_mev + ELECTRON_MEV, np.maximum(fraction, 1e-9) * kinetic_mev
    screening = 100 * ELECTRON_MEV * photon / (total * (total - photon))
    gamma, epsilon = screening / np.cbrt(z), screening / np.cbrt(z) ** 2

    phi = (
        16.863
        - 2 * np.log1p((0.55846 * gamma) ** 2)
        + 2.4 * np.exp(-0.9 * gamma)
        + 1.6 * np.exp(-1.5 * gamma)
    )
    psi = (
        24.340
        - 2 * np.log1p((3.621 * epsilon) ** 2)
        + 2.8 * np.exp(-8 * epsilon)
        + 1.2 * np.exp(-29.2 * epsilon)
    )
    coupling = (FINE_STRUCTURE * z) ** 2
    coulomb = coupling * (1 / (1 + coupling) + 0.20206 - 0.0369 * coupling)
    on_nucleus = phi - 4 / 3 * np.log(z) - 4 * coulomb
    on_electrons = psi - 8 / 3 * np.log(z)
    if (
        z == 1
    ):  # The Thomas-Fermi atom is no model of hydrogen, so full screening is pinned to its known limit.
        on_nucleus += 4 * (HYDROGEN_RADIATION_LOGS[0] - np.log(184.15)) * np.exp(-gamma)
        on_electrons += 4 * (HYDROGEN_RADIATION_LOGS[1] - np.log(1194)) * np.exp(-epsilon)

    left = 1 - photon / total
    leading = (1 + left**2 - 2 / 3 * left) * (on_nucleus.clip(0) + on_electrons.clip(0) / z)
    small = (
        4
        / 9
        * left
        * (1 / (1 + 6.5 * gamma + 6 * gamma**2) + 1 / (1 + 40 * epsilon + 400 * epsilon**2) / z)
    )
    beta_squared = 1 - (ELECTRON_MEV / total) ** 2
    return np.maximum(
        FINE_STRUCTURE * ELECTRON_RADIUS_SQUARED_MB * beta_squared * (leading + small), 1e-3
    )


def prepare(root: Path) -> None:
    """Make what Geant4 looks for as soon as it is imported."""
    (root / "PhotonEvaporation6.1.2").mkdir(parents=True, exist_ok=True)
    (root / "G4EMLOW8.8").mkdir(exist_ok=True)
    _write(root / "G4ENSDFSTATE3.0/ENSDFSTATE.dat", [])


def write_tables(root: Path, sandia: Callable[[int, float], np.ndarray]) -> None:
    """Write water's tables.

    `sandia(Z, MeV)` gives the four coefficients of 1/E to 1/E^4, in barns.
    """
    folder = root / "G4EMLOW8.8"
    kinetic = np.geomspace(1e-3, 1e4, 57)
    fraction = np.concatenate(
        [[1e-12], np.linspace(0.025, 0.95, 38), [0.97, 0.99, 0.995, 0.999, 0.9999, 1]]
    )
    for z, edge in K_EDGE_MEV.items():
        table = bremsstrahlung_mb(z, kinetic[:, None], fraction)
        _write(
            folder / f"brem_SB/br{z}",
            [(4, len(fraction), len(kinetic)), fraction, np.log(kinetic), *table],
        )

        energies = np.geomspace(edge, 0.6, 80)
        times_cube = [np.polyval(sandia(z, energy), energy) / energy for energy in energies]
        _write_curve(folder / f"epics2017/phot/pe-cs-{z}.dat", energies, times_cube)
        for part in ("low", "high"):
            _write(
                folder / f"epics2017/phot/pe-{part}-{z}.dat",
                [(1, 1, 0.6), (edge, *sandia(z, 1.0), 0, 0)],
            )
        _write_curve(
            folder / f"epics2017/rayl/re-cs-{z}.dat", np.array([1e-6, 1e5]), [1e-60, 1e-60]
        )


def _write_curve(path: Path, x: np.ndarray, y: Iterable[float]) -> None:
    _write(path, [(x[0], x[-1], len(x)), (len(x),), *zip(x, y, strict=True)])


def _write(path: Path, rows: Iterable[Iterable[float]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(" ".join(f"{value:.7g}" for value in row) + "\n" for row in rows))
