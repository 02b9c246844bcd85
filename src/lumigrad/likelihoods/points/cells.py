"""Rays from a few sources, gathered in cells of sensors that see their source alike."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Source
from lumigrad.geometry.vector import compact, single
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.indirect import IndirectTally


def trace_cells(
    detector: Detector,
    source: Source,
    cell: np.ndarray,
    reference_ns: np.ndarray,
    step_ns: float,
    tracing: Tracing,
    seed: int,
    first_leg: int,
) -> np.ndarray:
    """Photoelectrons by cell and bin of delay, at unit efficiency. Each sensor has its `cell`."""
    tally = IndirectTally(single(reference_ns), compact(cell), single(step_ns), first_leg)
    return np.asarray(_by_delay(detector, source, np.uint32(seed), tracing, tally), float)


@eqx.filter_jit
def _by_delay(
    detector: Detector, source: Source, seed: Any, tracing: Tracing, tally: IndirectTally
) -> Array:
    return trace(detector, source, jax.random.key(seed), tracing, tally).tally[1]
