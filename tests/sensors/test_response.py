"""`Response.sample` against `Response.log_prob`, and both against exact laws."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from lumigrad.sensors import counting
from lumigrad.sensors.curves import ChargeCurve, Delays
from lumigrad.sensors.hits import Pulses
from lumigrad.sensors.response import ArrivalCounts, Response

SENSORS = 40_000
RESPONSE = Response(2.0, charge_spread=0.6, threshold_pe=0.4, time_walk_ns=-1.5)
MEASURED = {
    "charge_spectrum": ChargeCurve([0, 0.2, 0.5, 1.1, 2, 3, 6], [1.0, 0.5, 0.3, 0.5, 0.15, 0.02, 0]),
    "threshold_curve": ChargeCurve([0, 0.15, 0.4, 1], [0, 0.2, 0.8, 1]),
    "walk_curve_ns": ChargeCurve([0.5, 2, 30], [2.0, 0.5, -1.0]),
    "late_pulses": Delays([0.02, 0.1], [-9.0, 12.0], [2.0, 3.0]),
}
JITTER = {"jitter_ns": ChargeCurve([0.5, 2, 30], [3.0, 1.5, 0.6])}
TUBES = {
    "gamma": RESPONSE,
    "measured": Response(2.0, **MEASURED),
    "jittering": Response(2.0, charge_spectrum=MEASURED["charge_spectrum"], **JITTER),
}


def read_out(mean, response=RESPONSE):
    """A flash at time 0 gives every sensor a Poisson number of photoelectrons."""
    rng = np.random.default_rng(0)
    row = np.repeat(np.arange(SENSORS), rng.poisson(mean, SENSORS))
    return response.sample(Pulses.ideal(row, np.zeros(len(row))), np.arange(SENSORS), rng)


@jax.jit
def log_prob(response, mean, charge_pe, time_ns):
    expected_pe = jnp.full(len(charge_pe), mean)
    jitter = response.jitter(charge_pe, expected_pe, expected_pe)
    earlier, density = response.transit(time_ns - response.walk_ns(charge_pe), jitter=jitter)
    return sum(response.log_prob(charge_pe, ArrivalCounts(expected_pe, mean * earlier, mean * density)))


@pytest.mark.parametrize(
    ("tube", "mean"), [*product(("gamma", "measured"), (0.3, 3.0, 60.0)), ("jittering", 0.3), ("jittering", 3.0)]
)
def test_hits_follow_their_density_in_charge_and_time(tube, mean):
    _, charge_pe, time_ns, _ = read_out(mean, TUBES[tube])
    cells, fine = 8, 20
    edges = [np.linspace(*np.quantile(values, [0, 0.99]), cells * fine + 1) for values in (charge_pe, time_ns)]
    middles = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    density = np.exp(log_prob(TUBES[tube], mean, *(middle.ravel() for middle in middles)))
    area = np.diff(edges[0])[0] * np.diff(edges[1])[0]
    expected = SENSORS * area * density.reshape(cells, fine, cells, fine).sum((1, 3))
    seen = np.histogram2d(charge_pe, time_ns, [edge[::fine] for edge in edges])[0]

    expected = np.append(expected, SENSORS * np.exp(log_prob(TUBES[tube], mean, np.zeros(1), np.zeros(1))))
    seen = np.append(seen, SENSORS - len(charge_pe))
    filled = expected > 10
    # After several photoelectrons a jitter's density is too skewed. The next test holds its mean and its width.
    variance = expected + (0.05 * expected) ** 2 * (tube == "jittering" and mean > 1)
    assert stats.chi2.sf(np.sum((seen - expected)[filled] ** 2 / variance[filled]), filled.sum()) > 1e-3


@pytest.mark.parametrize("count", [1.0, 6.0, 60.0])
def test_a_jitter_that_outweighs_the_transit_keeps_the_mean_and_the_width_of_hit_times(count):
    response, time_ns = Response(0.5, **JITTER), np.linspace(-15, 15, 601)
    drawn_ns = response.sample(
        Pulses.ideal(np.repeat(np.arange(5000), int(count)), np.zeros(5000 * int(count))),
        np.arange(5000),
        np.random.default_rng(0),
    ).time_ns
    drawn_ns = np.asarray(drawn_ns)
    density = np.exp(np.asarray(log_prob(response, count, np.full(601, count), time_ns)))
    width_ns = np.cov(time_ns, aweights=density, ddof=0) ** 0.5
    assert np.average(time_ns, weights=density) == pytest.approx(drawn_ns.mean(), abs=0.1 * width_ns)
    assert width_ns == pytest.approx(drawn_ns.std(), rel=0.06)


@pytest.mark.parametrize("charges", [{"charge_spread": 0.6}, MEASURED])
def test_the_threshold_takes_its_share_of_the_charge(charges):
    high = Response(2.0, threshold_pe=1.2, **charges)
    recorded_pe = read_out(1.0, high).charge_pe.sum() / SENSORS
    assert 1 - float(high.lost_pe(jnp.ones(1))[0]) == pytest.approx(recorded_pe, abs=4 * 1.2 / SENSORS**0.5)
    assert recorded_pe < read_out(1.0, Response(2.0, **charges)).charge_pe.sum() / SENSORS - 0.1


def test_an_ideal_tube_counts_and_can_miss_single_photoelectrons():
    charge_pe, mean = jnp.array([0.0, 2.0, 7.0]), jnp.full(3, 2.5)
    light = ArrivalCounts(mean, 0 * mean, mean)
    found = np.exp(Response(2.0, threshold_pe=1.5).log_prob(charge_pe, light).charge)
    np.testing.assert_allclose(found, [stats.poisson.cdf(1, 2.5), *stats.poisson.pmf([2, 7], 2.5)], rtol=2e-3)


@pytest.mark.parametrize("count", [1, 4, 300, 100_000])
def test_the_laws_of_counts_hold_at_any_size(count):
    mean, charge_pe = 1.1 * count, count + 0.3 * count**0.5
    exact = stats.nbinom.logpmf(count, 50, 1 / (1 + 0.02 * mean))
    assert counting.log_pmf(jnp.float32(count), jnp.float32(mean), 0.02) == pytest.approx(exact, abs=0.02)
    gamma = stats.gamma(count / 0.16, scale=0.16)
    arguments = jnp.float32(charge_pe), jnp.float32(count), 0.16
    assert counting.gamma_log_density(*arguments) == pytest.approx(gamma.logpdf(charge_pe), abs=0.1)
    assert counting.gamma_cdf(*arguments) == pytest.approx(gamma.cdf(charge_pe), abs=0.005)


@pytest.mark.parametrize("mean", [15.0, 25.0, 40.0])
def test_a_charge_at_the_ceiling_says_only_that_it_got_there(mean):
    capped = Response(2.0, charge_spread=0.6, saturation_pe=25.0)
    charge_pe, expected = read_out(mean, capped).charge_pe, jnp.full(1, mean)
    log_chance = capped.log_prob(jnp.full(1, 25.0), ArrivalCounts(expected, 0 * expected, expected)).charge
    assert charge_pe.max() == 25
    assert np.exp(log_chance[0]) == pytest.approx(np.mean(charge_pe == 25), abs=0.04)
    assert mean - capped.lost_pe(expected)[0] == pytest.approx(charge_pe.mean(), rel=0.01)


@pytest.mark.parametrize("count", [1, 4, 30])
def test_first_arrival_is_the_density_of_the_earliest(count):
    edges = np.linspace(-5, 4, 61)
    time = (edges[1:] + edges[:-1]) / 2
    density = np.asarray(counting.first_arrival_density(count, stats.norm.sf(time), stats.norm.pdf(time)))
    counts = np.histogram(np.random.default_rng(0).standard_normal((20_000, count)).min(1), edges)[0]
    expected = density * 0.15 * 20_000
    assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected + 1))
