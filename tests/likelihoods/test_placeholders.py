"""Placeholders are told from real times and charges, however those are rounded."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lumigrad.likelihoods.placeholders import unmeasured
from lumigrad.sensors.hits import Hits
from lumigrad.sensors.response import Response

RESPONSE = Response(transit_spread_ns=2.5)


def flash(seed, count=500, step_ns=0.001, centre_ns=20.0, width_ns=8.0):
    """Hits in a peak, and a tenth as many of noise."""
    rng = np.random.default_rng(seed)
    time_ns = centre_ns + np.append(width_ns * rng.standard_normal(count), rng.uniform(-400, 950, count // 10))
    charge_pe = np.ceil(10 * rng.lognormal(1, 1.2, len(time_ns))) / 10
    return Hits(np.arange(len(time_ns)), charge_pe, np.round(time_ns / step_ns) * step_ns)


@pytest.mark.parametrize("step_ns", [1e-9, 0.1, 1, 8, 256])
@pytest.mark.parametrize("count", [20, 3000])
def test_real_hits_are_kept(step_ns, count):
    for seed in range(12):
        hits = flash(seed, count, step_ns, centre_ns=[0, -1, 99, 999][seed % 4], width_ns=[2, 8, 30][seed % 3])
        from_first = Hits(hits.sensor, hits.charge_pe, hits.time_ns - hits.time_ns.min())
        twice = Hits(*(np.tile(part, 2) for part in (hits.sensor, hits.charge_pe, hits.time_ns)))
        assert not any(np.any(unmeasured(one, RESPONSE)) for one in (hits, from_first, twice))


@pytest.mark.parametrize("value", [9999, -999, -1, 0, 65535, 12345.6, 1e30])
@pytest.mark.parametrize(("step_ns", "every"), [(0.001, 50), (0.1, 7), (1, 7), (0.001, 2)])
def test_placeholder_times(value, step_ns, every):
    hits = flash(0, step_ns=step_ns)
    hits.time_ns[::every] = value
    no_time, no_charge = unmeasured(hits, RESPONSE)
    assert np.array_equal(no_time, hits.time_ns == value) and not no_charge.any()


@pytest.mark.parametrize(("value", "every"), [(9999, 1000), (999, 7), (5000, 20), (-1, 7), (0, 7), (np.nan, 7)])
def test_placeholder_charges(value, every):
    hits = flash(0)
    hits.charge_pe[::every] = value
    no_time, no_charge = unmeasured(hits, RESPONSE)
    assert np.array_equal(no_charge, hits.sensor % every == 0) and not no_time.any()


@pytest.mark.parametrize("ceiling_pe", [2, 25, 99, 255, 999])
def test_a_ceiling_is_no_placeholder(ceiling_pe):
    hits = flash(0)
    bright = Hits(hits.sensor, np.minimum(30 * hits.charge_pe, ceiling_pe), hits.time_ns)
    assert not np.any(unmeasured(bright, RESPONSE))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), st.floats(), st.floats()), max_size=12))
def test_any_numbers_are_taken_and_those_kept_are_finite(rows):
    hits = Hits(*np.reshape(rows, (-1, 3)).T)
    kept = ~np.logical_or(*unmeasured(hits, RESPONSE))
    assert np.isfinite(hits.time_ns[kept]).all() and np.all(hits.charge_pe[kept] > 0)
