"""The loss at the points that one stage of a fit visits, for less than `linearise` of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.likelihoods.hypothesis import SHARED_SIZE
from lumigrad.likelihoods.linearise import Scene, linearise
from lumigrad.likelihoods.nodes import TrackNodes

_NEAR = 40.0
"""An anchor serves up to this chi-square, which is about one error in each parameter of a track."""


class _Anchor(NamedTuple):
    vector: np.ndarray
    fisher: np.ndarray
    rest: Quadratic


class AnchoredLoss:
    """The Fisher matrix changes slowly, and the `rest` of the sensors say little.

    So both are worked out at an anchor, and only the loss and the gradient of the `core` at the
    points near it. The first point is an anchor, and so is any that is far from the last.
    """

    def __init__(self, core: Sequence[Scene], rest: Sequence[Scene] = ()) -> None:
        self._core, self._rest = core, rest
        self._anchor: _Anchor | None = None

    def __call__(self, tracks: list[TrackNodes], vector: np.ndarray) -> Quadratic:
        shared, anchor = vector[:SHARED_SIZE], self._anchor
        if anchor:
            step = vector - anchor.vector
            if step @ anchor.fisher @ step < _NEAR:
                core = linearise(tracks, shared, self._core, fisher=False)
                return summed([core, anchor.rest.moved(step)])._replace(curvature=anchor.fisher)
        rest = linearise(tracks, shared, self._rest)
        whole = summed([linearise(tracks, shared, self._core), rest])
        self._anchor = _Anchor(vector, whole.curvature, rest)
        return whole
