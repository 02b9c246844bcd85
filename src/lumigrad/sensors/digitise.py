"""From photoelectrons to what the electronics record."""

import numpy as np
from scipy.special import ndtr

from lumigrad.sensors.response import Sensors

_SMEARING_STEPS_PE, _SMEARING = (20, 130), np.array([0.012, 0.0075, 0.005])
"""Relative resolution of the total charge below, between and above two charges (after Abe et al. 2014)."""


def pulses(
    sensors: Sensors, row: np.ndarray, time_ns: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, charge and reported time of every photoelectron, with the dark noise added."""
    time_ns = time_ns + np.asarray(sensors.time_offset_ns, float)[row]
    time_ns = time_ns + float(sensors.transit_spread_ns) * rng.standard_normal(len(row))

    live, (opens_ns, closes_ns) = np.flatnonzero(np.asarray(sensors.live)), sensors.window_ns
    dark = rng.poisson(len(live) * float(sensors.dark_rate_hz) * (closes_ns - opens_ns) * 1e-9)
    row = np.concatenate([row, rng.choice(live, dark)])
    time_ns = np.concatenate([time_ns, rng.uniform(opens_ns, closes_ns, dark)])

    # A gamma distribution has the given width, a mean of exactly 1, and no negative charges.
    variance = float(sensors.charge_spread) ** 2
    return row, rng.gamma(1 / variance, variance, len(row)) if variance else np.ones(len(row)), time_ns


def digitise(
    sensors: Sensors, row: np.ndarray, time_ns: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One hit for each sensor above threshold: its row, its total charge, and its earliest time."""
    row, charge_pe, time_ns = pulses(sensors, row, time_ns, rng)
    row, charge_pe, time_ns = merge(row, charge_pe, time_ns)
    if not float(sensors.charge_spread):
        charge_pe *= 1 + _SMEARING[np.digitize(charge_pe, _SMEARING_STEPS_PE)] * rng.standard_normal(len(row))
    fired = charge_pe > float(sensors.threshold_pe)
    return row[fired], charge_pe[fired], time_ns[fired]


def merge(row: np.ndarray, charge_pe: np.ndarray, time_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sensor once, in order, with its total charge and its earliest time."""
    rows, place = np.unique(row, return_inverse=True)
    first_ns = np.full(len(rows), np.inf)
    np.minimum.at(first_ns, place, time_ns)
    return rows, np.bincount(place, charge_pe, len(rows)).astype(float), first_ns


def waveforms(
    sensors: Sensors,
    row: np.ndarray,
    time_ns: np.ndarray,
    rng: np.random.Generator,
    edges_ns: np.ndarray,
    pulse_ns: float,
) -> np.ndarray:
    """Charge in each time bin of each sensor, with every photoelectron a Gaussian pulse of width `pulse_ns`."""
    row, charge_pe, time_ns = pulses(sensors, row, time_ns, rng)
    total = np.zeros((len(sensors.live), len(edges_ns) - 1))
    for start in range(0, len(row), 10_000):
        part = slice(start, start + 10_000)
        shape = np.diff(ndtr((edges_ns - time_ns[part, None]) / max(pulse_ns, 1e-6)))
        np.add.at(total, row[part], charge_pe[part, None] * shape)
    return total
