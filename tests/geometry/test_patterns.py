import re
from functools import partial

import numpy as np
import pytest
from scipy.spatial import KDTree

from lumigrad.errors import InputError
from lumigrad.geometry import patterns
from lumigrad.geometry.tank import Tank

RADIUS_M = 0.02
WALLS = {
    "cylinder": (Tank("cylinder", np.array([2, 2, 2.5])), partial(patterns.on_cylinder, radius_m=2, height_m=5)),
    "pancake": (Tank("cylinder", np.array([6, 6, 0.2])), partial(patterns.on_cylinder, radius_m=6, height_m=0.4)),
    "pipe": (Tank("cylinder", np.array([0.3, 0.3, 15])), partial(patterns.on_cylinder, radius_m=0.3, height_m=30)),
    "box": (Tank("box", np.array([1, 2, 3])), partial(patterns.on_box, size_m=(2, 4, 6))),
    "sphere": (Tank("sphere", np.full(3, 2)), lambda count, sensor_radius_m: patterns.on_sphere(count, 2)),
}


@pytest.mark.parametrize("wall", WALLS)
def test_any_count_is_met_exactly_on_the_wall_without_overlap(wall):
    tank, pattern = WALLS[wall]
    for count in [*range(1, 40), 97, 300, 1001, 4999]:
        position_m = pattern(count, RADIUS_M)
        assert position_m.shape == (count, 3)
        np.testing.assert_allclose(tank.depth_m(position_m), 0, atol=1e-12)
        assert patterns.neighbour_distance_m(position_m).min() > 2 * RADIUS_M


@pytest.mark.parametrize("wall", WALLS)
def test_no_part_of_the_wall_is_bare_or_crowded(wall):
    pattern = WALLS[wall][1]
    sparse, dense = pattern(1000, RADIUS_M), pattern(20_000, 1e-3)
    served = np.bincount(KDTree(sparse).query(dense)[1], minlength=1000)
    assert served.min() >= 5
    assert served.max() <= 40


@pytest.mark.parametrize("wall", ["cylinder", "box", "sphere"])
def test_overlap_is_refused_with_a_count_that_fits(wall):
    pattern = partial(WALLS[wall][1], sensor_radius_m=0.25)
    with pytest.raises(InputError, match="would fit") as refusal:
        patterns.without_overlap(pattern, 2000, 0.25)
    fitting = int(re.search(r"but (\d+) would fit", str(refusal.value))[1])
    assert len(patterns.without_overlap(pattern, fitting, 0.25)) == fitting > 100
    assert patterns.neighbour_distance_m(pattern(fitting + 1)).min() < 0.5


def test_strings_stand_on_a_compact_centred_lattice():
    position_m = patterns.on_strings(19, 20, 5, 9).reshape(19, 5, 3)
    np.testing.assert_allclose(position_m[:, :, 2], np.tile([-18, -9, 0, 9, 18], (19, 1)))
    np.testing.assert_allclose(patterns.neighbour_distance_m(position_m[:, 0]), 20)
    assert np.hypot(position_m[..., 0], position_m[..., 1]).max() == pytest.approx(40)
