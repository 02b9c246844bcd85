import numpy as np

from lumigrad.emission.profile import SHARES, SLICES
from lumigrad.geant4.modes import Paths, find_modes
from lumigrad.geant4.slices import Points
from lumigrad.geant4.steps import Steps


def random_walks(rng, kink, events=3000):
    slope = np.cumsum(rng.normal(0, kink, (events, 2, SLICES)), axis=2)
    centre = np.linspace(0, 1, SLICES) * rng.normal(1, 0.05, (events, 1))
    return Paths(slope, np.cumsum(slope, axis=2) / SLICES, centre, SHARES, np.full(events, 1 / events))


def test_modes_of_a_random_walk_have_its_variances_and_match_across_energies():
    rng, kinks = np.random.default_rng(0), [0.02, 0.01, 0.005]
    paths = [random_walks(rng, kink) for kink in kinks]
    modes = find_modes(paths, np.eye(3))
    steps = np.arange(1, SLICES + 1)
    np.testing.assert_allclose((modes["tilt"][1] ** 2).sum(axis=0)[8:], 1e-4 * steps[8:], rtol=0.12)
    np.testing.assert_allclose(
        (modes["offset"][1] ** 2).sum(axis=0)[-1], 1e-4 * (steps**2).sum() / SLICES**2, rtol=0.08
    )
    np.testing.assert_allclose(
        np.linalg.norm(modes["shift"][1], axis=0)[1:], np.linspace(0, 0.05, SLICES)[1:], rtol=0.06
    )
    assert np.linalg.norm(modes["tilt"][0] / 4 - modes["tilt"][2]) < 0.1 * np.linalg.norm(modes["tilt"][2])
    slope, _ = paths[1].rebuilt(modes["tilt"][1], modes["offset"][1])
    assert np.std(slope - paths[1].slope.swapaxes(1, 2).reshape(-1, 2)) < 0.25 * np.std(slope)


def test_a_slice_points_along_its_core_and_not_its_mean():
    rng, count = np.random.default_rng(0), 4800
    chords = np.where(rng.random((count, 1)) < 0.7, [0.1, 0, 1], [0, 1, 1])
    rows = np.column_stack([np.zeros((count, 2)), np.arange(count), np.zeros(count), chords, np.ones((count, 5))])
    steps = Steps.from_rows(rows.astype(np.float32))
    paths = Paths.measure(Points(steps, steps.start_m, steps.start_ns, np.ones(1)).aligned())
    np.testing.assert_allclose(paths.slope[0], np.tile([[0.1], [0]], SLICES), atol=1e-3)
