import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from lumigrad.optics.medium import Surface
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.hits import Pulses
from lumigrad.sensors.response import Response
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
    assert float(SENSORS.type.acceptance(np.float32(0.5))) == 1
    assert float(paper.type.acceptance(np.float32(0.5))) == pytest.approx(0.75 * 0.75)
