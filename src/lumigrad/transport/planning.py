"""Choosing the depth and the thinning from how long light survives in a detector."""

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Source
from lumigrad.transport.expected import Tracing
from lumigrad.transport.sampled import survival

_DEPTHS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_THINNINGS = (0.25, 0.5, 0.75, 0.875, 0.9375)


def suited_tracing(
    detector: Detector,
    source: Source,
    rays: int = 100_000,
    relaxation: float = 0.0,
    untraced: float = 5e-4,
) -> Tracing:
    """Settings that leave about `untraced` of the light or less, from a pilot of sampled photons.

    Not for use under `jit`. They come from a short list, so that similar detectors share compiled
    code.
    """
    alive = survival(detector, source, jax.random.key(0))
    depth = next(
        (depth for depth in _DEPTHS if depth >= len(alive) or alive[depth] <= untraced), _DEPTHS[-1]
    )
    indirect = 1 - 1 / max(np.sum(alive[:depth]), 1.0)
    thinning = min(_THINNINGS, key=lambda share: abs(np.log((1 - share) / (1 - indirect))))
    return Tracing(rays, depth, thinning, relaxation)
