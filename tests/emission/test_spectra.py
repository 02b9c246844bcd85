"""The Cherenkov angle, against the textbook and against Geant4's muons."""

import dataclasses

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.emission.spectra import cherenkov_angle_rad

WATER = lg.load_detector("sk-like").medium


@pytest.mark.parametrize(("beta", "degrees"), [(1, 60), (0.5**0.5, 45), (0.4, 0), (0, 0)])
def test_the_cherenkov_angle_follows_the_speed(beta, degrees):
    medium = dataclasses.replace(WATER, cherenkov_index=2.0)
    assert np.degrees(cherenkov_angle_rad(medium, beta)) == pytest.approx(degrees)


@pytest.mark.parametrize("more_index", [0.0, 0.03])
def test_the_cherenkov_angle_is_the_ring_of_a_fast_muon(more_index):
    medium = dataclasses.replace(WATER, cherenkov_index=WATER.cherenkov_index + more_index)
    profile = lg.load_emitter("mu").for_medium(medium).fluctuating(5000.0)
    ring_rad = np.median(profile.angle_rad[4])
    assert np.degrees(cherenkov_angle_rad(medium)) == pytest.approx(np.degrees(ring_rad), abs=0.4)
