import numpy as np

from lumigrad.calibration import prediction
from lumigrad.threads import threaded_map


def test_a_run_in_parts_is_one_lattice_on_any_number_of_threads(tank, monkeypatch):
    """A band of the lattice that was missed or traced twice would show against the sampled photons."""
    monkeypatch.setattr(prediction, "_RAYS_PER_PART", 100_000)
    runs, counts = tank.runs[1:2], tank.counts[1:2]
    alone = prediction.predict(tank.true, runs, rays=400_000, map_=map)
    shared = prediction.predict(tank.true, runs, rays=400_000, map_=lambda *job: threaded_map(*job, threads=3))
    assert np.array_equal(alone, shared)
    assert abs(alone.sum() - counts.sum()) < 4 * np.sqrt(counts.sum())
    assert np.mean((counts - alone) ** 2 / alone) < 1.35
