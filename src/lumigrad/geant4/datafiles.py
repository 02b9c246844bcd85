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
    """The scaled cross-section (beta / Z)^2 k dsigma/dk, in Tsai's notation and in millibarns.

    The photon's energy k is a `fraction` of the electron's kinetic energy.
    """
    kinetic_mev = np.maximum(kinetic_mev, 0.1)
    total = kinetic_mev + ELECTRON_MEV
    photon = np.maximum(fraction, 1e-9) * kinetic_mev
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
    # The Thomas-Fermi atom is no model of hydrogen, so full screening is pinned to its known limit.
    if z == 1:
        on_nucleus += 4 * (HYDROGEN_RADIATION_LOGS[0] - np.log(184.15)) * np.exp(-gamma)
        on_electrons += 4 * (HYDROGEN_RADIATION_LOGS[1] - np.log(1194)) * np.exp(-epsilon)

    left = 1 - photon / total
    leading = (1 + left**2 - 2 / 3 * left) * (on_nucleus.clip(0) + on_electrons.clip(0) / z)
    next_order = (
        1 / (1 + 6.5 * gamma + 6 * gamma**2) + 1 / (1 + 40 * epsilon + 400 * epsilon**2) / z
    )
    unit_mb = FINE_STRUCTURE * ELECTRON_RADIUS_SQUARED_MB * (1 - (ELECTRON_MEV / total) ** 2)
    return np.maximum(unit_mb * (leading + 4 / 9 * left * next_order), 1e-3)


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
    kinetic_mev = np.geomspace(1e-3, 1e4, 57)
    fraction = [1e-12, *np.linspace(0.025, 0.95, 38), 0.97, 0.99, 0.995, 0.999, 0.9999, 1]
    axes: list[Iterable[float]] = [
        (4, len(fraction), len(kinetic_mev)),
        fraction,
        np.log(kinetic_mev),
    ]
    for z, edge_mev in K_EDGE_MEV.items():
        bremsstrahlung = bremsstrahlung_mb(z, kinetic_mev[:, None], np.array(fraction))
        _write(folder / f"brem_SB/br{z}", [*axes, *bremsstrahlung])

        # The photoelectric effect: E^3 times the cross-section up to 0.6 MeV, and a fit above.
        energies_mev = np.geomspace(edge_mev, 0.6, 80)
        times_cube = [np.polyval(sandia(z, energy), energy) / energy for energy in energies_mev]
        _write_curve(folder / f"epics2017/phot/pe-cs-{z}.dat", energies_mev, times_cube)
        for part in ("low", "high"):
            fit = [(1, 1, 0.6), (edge_mev, *sandia(z, 1.0), 0, 0)]
            _write(folder / f"epics2017/phot/pe-{part}-{z}.dat", fit)

        _write_curve(folder / f"epics2017/rayl/re-cs-{z}.dat", np.array([1e-6, 1e5]), [1e-60] * 2)


def _write_curve(path: Path, x: np.ndarray, y: Iterable[float]) -> None:
    _write(path, [(x[0], x[-1], len(x)), (len(x),), *zip(x, y, strict=True)])


def _write(path: Path, rows: Iterable[Iterable[float]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (" ".join(f"{value:.7g}" for value in row) + "\n" for row in rows)
    path.write_text("".join(lines))
