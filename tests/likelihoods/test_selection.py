import numpy as np
import pytest
from scipy.spatial import KDTree

from lumigrad.detector.presets import preset
from lumigrad.likelihoods.observed import Gate, Observed
from lumigrad.likelihoods.selection import select


@pytest.mark.parametrize(
    "shape",
    [{"shape": "sphere", "radius_m": 9}, {"radius_m": 7, "height_m": 15}, {"shape": "box", "size_m": (11, 12, 14)}],
)
def test_a_subset_stands_for_every_octant(shape):
    geometry = preset("sk-like", geometry={"sensors": 2400} | shape).geometry
    ones = np.ones(len(geometry))
    neighbours = KDTree(geometry.positions_m()).query(geometry.positions_m(), 9)[1].T
    selection = select(Observed(ones, ones, 0.0, ones > 0, 0.0, Gate(0.0, 9.0)), neighbours, 512)
    octant = (geometry.positions_m() > 0) @ [1, 2, 4]
    stood_for = np.bincount(octant[selection.row].ravel(), selection.weight.ravel())
    np.testing.assert_allclose(stood_for, np.bincount(octant), rtol=0.15)
