import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lumigrad.geometry.solids import Incidence
from lumigrad.optics.medium import Surface
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.curves import Delays
from lumigrad.sensors.hits import NOISE, Pulses
from lumigrad.sensors.response import Response
from lumigrad.sensors.trigger import Trigger
from lumigrad.sensors.types import SensorType

COUNT = 10_000
SENSORS = Sensors(
    SensorType(Surface(0.25, 0.9), 0.2), Response(2.1), np.ones(COUNT), np.zeros(COUNT), np.ones(COUNT, bool)
)


def read_out(photoelectrons, seed=0, **settings):
    row = np.repeat(np.arange(COUNT), photoelectrons)
    return dataclasses.replace(SENSORS, **settings).digitise(
        Pulses.ideal(row, np.zeros(len(row))), np.random.default_rng(seed)
    )[:3]


def test_dark_tubes_fire_at_their_rate_and_flat_in_time():
    times = [read_out(0, seed, dark_rate_hz=4000.0, window_ns=(-400.0, 950.0))[2] for seed in range(200)]
    assert np.mean([len(event) for event in times]) == pytest.approx(54, abs=4 * (54 / 200) ** 0.5)
    assert stats.kstest(np.concatenate(times), stats.uniform(-400, 1350).cdf).pvalue > 1e-3


def test_the_earliest_smeared_photon_sets_the_time():
    time_ns = read_out(3, time_offset_ns=np.full(COUNT, 7.0))[2]
    assert stats.kstest(time_ns, lambda t: 1 - stats.norm.sf(t, 7, 2.1) ** 3).pvalue > 1e-3


@pytest.mark.parametrize(("count", "width"), [(5, 0.012), (50, 0.0075), (200, 0.005)])
def test_ideal_tubes_smear_the_total_charge(count, width):
    assert stats.kstest(read_out(count)[1], stats.norm(count, count * width).cdf).pvalue > 1e-3


def test_real_tubes_spread_each_photoelectron_and_lose_the_smallest():
    charge_pe = read_out(4, charge_spread=0.4)[1]
    assert (charge_pe.mean(), charge_pe.std()) == pytest.approx((4, 0.8), abs=0.03)
    kept = len(read_out(1, charge_spread=0.4, threshold_pe=0.5)[0]) / COUNT
    assert kept == pytest.approx(stats.gamma.sf(0.5, 1 / 0.16, scale=0.16), abs=0.012)


def test_a_data_sheet_efficiency_counts_reflected_photons_too():
    paper = dataclasses.replace(SENSORS, per_incident_photon=False, angular_response=jnp.array([0.0, 0.5, 1.0]))
    light = Incidence(*jnp.full(3, 0.5)), jnp.asarray(400.0)
    assert float(SENSORS.type.acceptance(*light)) == 1
    assert float(paper.type.acceptance(*light)) == pytest.approx(0.75 * 0.75)


def test_each_sensor_has_its_own_gain_and_dark_rate():
    is_odd = np.arange(COUNT) % 2
    row, charge_pe, _ = read_out(1, charge_spread=0.4, threshold_pe=0.5, gain_scale=1 + is_odd)
    assert np.mean(row % 2) == pytest.approx(0.5, abs=0.01), "the threshold follows the gain"
    assert charge_pe[row % 2 == 1].mean() / charge_pe[row % 2 == 0].mean() == pytest.approx(2, abs=0.06)
    row = read_out(0, dark_rate_hz=50_000.0, dark_scale=3 * is_odd)[0]
    assert np.all(row % 2) and len(row) == pytest.approx(COUNT / 2 * (1 - np.exp(-3 * 50e-6 * 1350)), rel=0.12)


def test_an_after_pulse_makes_a_hit_of_its_own_once_the_integration_has_ended():
    sensors = dataclasses.replace(SENSORS, after_pulses=Delays([0.1], [900.0], [20.0]), integration_ns=200.0)
    hits = sensors.digitise(Pulses.ideal(np.arange(COUNT), np.zeros(COUNT), made_by=3), np.random.default_rng(0))
    echoes = hits.at(hits.time_ns > 200)
    assert len(echoes.row) == pytest.approx(0.1 * COUNT, abs=4 * 30)
    assert stats.kstest(echoes.time_ns, stats.norm(900, np.hypot(20, 2.1)).cdf).pvalue > 1e-3
    assert set(echoes.made_by) == {NOISE} and np.sum(hits.made_by == 3) == COUNT


def test_a_hit_is_made_by_whatever_gave_most_of_its_charge():
    pulses = Pulses(
        np.array([4, 4, 4, 4]), np.array([1.5, 1, 1, 9]), np.array([0, 5, 9, 300.0]), np.array([0, 1, 1, 0])
    )
    assert [column.tolist() for column in pulses.merged(200)] == [[4, 4], [3.5, 9], [0, 300], [1, 0]]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3000), max_size=60), st.integers(1, 6))
def test_the_trigger_fires_as_a_count_of_hits_one_by_one_would(times_ns, hits):
    fired_ns, recent_ns = [], []
    for now_ns in sorted(times_ns):
        if not fired_ns or now_ns > fired_ns[-1] + 500:
            recent_ns = [*(one for one in recent_ns if now_ns - one <= 200), now_ns]
            if len(recent_ns) >= hits:
                fired_ns, recent_ns = [*fired_ns, now_ns], []
    assert Trigger(hits, 200.0).times_ns(np.array(times_ns, float), 500) == fired_ns


def test_only_hits_near_a_trigger_are_read_out():
    time_ns = np.concatenate([np.full(40, 5000.0), np.full(10, 9000.0), np.full(35, 20_000.0)])
    sensors = dataclasses.replace(SENSORS, trigger=Trigger(30, 200.0), integration_ns=200.0, dark_rate_hz=1000.0)
    hits = sensors.digitise(Pulses.ideal(np.arange(85), time_ns), np.random.default_rng(0))
    assert sorted(hits.row[hits.made_by == 0]) == [*range(40), *range(50, 85)]
    noise_ns = hits.time_ns[hits.made_by == NOISE]
    assert len(noise_ns) == pytest.approx(2 * 13.5, abs=4 * 27**0.5)
    assert np.all(np.minimum(np.abs(noise_ns - 5275), np.abs(noise_ns - 20_275)) < 685)
