import numpy as np
import pytest

import lumigrad as lg
from lumigrad.likelihoods.observed import observe


@pytest.mark.parametrize(
    ("earlier_hits", "lead_ns", "origin_ns"), [(60, 2000, -2000), (25, 2000, 0), (60, 50_000, 0), (0, 2000, 0)]
)
def test_a_slow_muon_is_the_main_flash_though_its_decay_electron_is_brighter(earlier_hits, lead_ns, origin_ns):
    tank = lg.preset("wcte-like", geometry={"sensors": 300})
    time_ns = np.append(np.full(earlier_hits, -lead_ns), np.zeros(200))
    hits = lg.Hits(np.arange(len(time_ns)), np.ones(len(time_ns)), time_ns)
    assert observe(hits, tank).origin_ns == origin_ns
