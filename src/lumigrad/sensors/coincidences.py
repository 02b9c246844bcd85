"""Decays of potassium-40 beside a module, which several of its tubes see at once."""

import numpy as np

from lumigrad.geometry.layout import Geometry
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.hits import NOISE, Pulses

_FORWARD = 3.0
"""A tube is seen exp(this times its cosine to the decay) times as often as one at right angles."""


def coincidences(geometry: Geometry, sensors: Sensors, rng: np.random.Generator) -> Pulses:
    """The photoelectrons of one readout window."""
    rates_hz, solids = sensors.response.coincidences_hz, geometry.solids
    if rates_hz is None or not solids.has_modules:
        return Pulses.ideal(np.zeros(0, int), np.zeros(0))
    tubes, window_ns = np.asarray(solids.channels).T, sensors.response.window_ns
    counts = rng.poisson(np.asarray(rates_hz, float) * len(tubes) * np.ptp(window_ns) * 1e-9)
    folds = np.repeat(2 + np.arange(len(counts)), counts)
    row = tubes[rng.integers(len(tubes), size=len(folds))]

    facing = np.asarray(geometry.facing.rows())[row]
    toward = rng.standard_normal((len(folds), 1, 3))
    cosine = np.sum(facing * toward, axis=2) / np.linalg.norm(toward, axis=2)
    rank = np.argsort(np.argsort(-_FORWARD * cosine - rng.gumbel(size=row.shape)))
    sees = (rank < folds[:, None]) & np.asarray(sensors.live)[row]
    time_ns = np.broadcast_to(rng.uniform(*window_ns, (len(folds), 1)), row.shape)
    return Pulses.ideal(row[sees], time_ns[sees], NOISE)
