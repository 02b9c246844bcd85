"""The water and the black sheet of WCSim 1.12.17 with its default tuning, in NumPy.

The figures are the WCSim collaboration's (github.com/WCSim/WCSim, MIT licence).
"""

import numpy as np

DENSITY_G_PER_CM3 = 1.013
"""Of the true water that stops particles as fast, by Bethe's formula.

WCSim mixes its water from the elements, so its mean excitation energy is 69 eV and not 78.
"""
_NM = np.arange(280, 661, 10)
# fmt: off
_ABSORPTION_M = (
    470.1, 536.4, 606.0, 676.4, 743.5, 801.4, 842.7, 859.8, 847.1, 803.5, 733.6, 646.7, 553.1,
    462.0, 379.1, 307.4, 247.4, 198.3, 158.6, 118.7, 99.78, 84.88, 62.75, 39.64, 31.60, 29.79,
    27.28, 22.92, 20.93, 18.63, 14.45, 9.584, 5.835, 4.913, 4.715, 4.454, 4.179, 3.817, 3.168,
)
# fmt: on


def absorption(nm: np.ndarray) -> np.ndarray:
    """The rate per metre."""
    return np.exp(-np.interp(nm, _NM, np.log(_ABSORPTION_M)))


def rayleigh(nm: np.ndarray) -> np.ndarray:
    """The rate per metre: a fit that is within 0.5 % of the table."""
    log_ratio = np.log(nm / 400)
    return np.exp(0.4567 * log_ratio**2 - 4.8337 * log_ratio) / 131.89


def index(nm: np.ndarray) -> np.ndarray:
    """A fit that is within 0.00002 of the table."""
    return np.polyval([0.0011045, -0.0049368, 0.0187057, 1.3110256], 1000 / nm)


def black_sheet(nm: np.ndarray) -> np.ndarray:
    """Its reflectivity, over that below 400 nm."""
    return np.interp(nm, [400, 420, 430, 460, 470, 490], [45, 55, 57, 60, 59, 55]) / 45
