"""Each fault of the data is named by its own warning, and sound data raise none."""

import dataclasses
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.simulation.gun import Gun
from lumigrad.tracking.checks.run import RunChecks
from lumigrad.tracking.results import uncertainty

CASES = Path(__file__).parents[3] / "shared" / "cases"
SENSORS = 900


def tank(size=1.0, **sensors):
    geometry = {"radius_m": 5 * size, "height_m": 10 * size, "sensors": SENSORS}
    return lg.preset("super-k", geometry=geometry, sensors=sensors)


TANK = tank()


@pytest.fixture(scope="module")
def events():
    return [event.hits for event in lg.simulate(TANK, Gun.single("mu", 500.0), 4, seed=5, tracks="emitter")]


@pytest.fixture(scope="module")
def fitter():
    return lg.Reconstructor(TANK, particle="mu")


@pytest.fixture(scope="module")
def clean(fitter, events):
    return list(map(fitter, events))


def changed(hits, kept=slice(None), **fields):
    hits = dataclasses.replace(hits, **fields)
    return lg.Hits(hits.sensor[kept], hits.charge_pe[kept], hits.time_ns[kept])


def with_hit(hits, *hit):
    return lg.Hits(*map(np.append, (hits.sensor, hits.charge_pe, hits.time_ns), hit))


def findings(fits, events, fitter, detector=TANK):
    checks = RunChecks(detector)
    for fit in fits:
        checks.add(json.loads(json.dumps(fit.evidence)))
    return checks.findings(fitter, events)


def checked(events, fitter, detector=TANK):
    fits = list(map(fitter, events))
    return fits, findings(fits, events, fitter, detector)


def energies(fits):
    return np.array([fit.tracks[0].particle.energy_mev for fit in fits])


def test_sound_events_are_described_and_raise_nothing(clean, events, fitter):
    assert all(fit.described and not fit.dropped_hits for fit in clean)
    assert findings(clean, events, fitter) == {}


def test_an_event_that_repeats_shows_nothing_new_and_memory_stays_flat(clean, events, fitter):
    checks, sizes = RunChecks(TANK), []
    for _ in range(2):
        for fit in 100 * clean:
            checks.add(fit.evidence)
        sizes.append(len(pickle.dumps(checks)))
    assert sizes[1] < sizes[0] + 100 and checks.findings(fitter, events) == {}


@pytest.mark.parametrize(("shift", "remedy"), [(1, "subtract 1"), (-1, "add 1")])
def test_a_shifted_numbering(fitter, shift, remedy):
    """On the barrel alone such a shift is a mere rotation, so these rings reach a cap."""
    events = lg.simulate(TANK, Gun.single("mu", 500.0, (0.5, 0, 0.85)), 4, tracks="emitter")
    shifted = [changed(event.hits, sensor=event.hits.sensor + shift) for event in events]
    shifted = [changed(hits, (hits.sensor >= 0) & (hits.sensor < SENSORS)) for hits in shifted]
    _, found = checked(shifted, fitter)
    assert list(found) == ["shift"] and remedy in found["shift"]


@pytest.mark.parametrize("factor", [0.5, 1.7])
def test_charges_in_another_unit(events, fitter, factor):
    _, found = checked([changed(hits, charge_pe=factor * hits.charge_pe) for hits in events[:2]], fitter)
    assert list(found) == ["gain"]
    remedy = float(found["gain"].split("charges by ")[1].split()[0])
    assert remedy * factor == pytest.approx(1, abs=0.15)


def test_a_tank_that_is_too_large(events):
    larger = tank(size=1.25)
    _, found = checked(events, lg.Reconstructor(larger, particle="mu"), larger)
    assert list(found) == ["size"] and "smaller" in found["size"]


def test_a_wrong_light_scale(events):
    dimmer = tank(light_scale=0.6)
    _, found = checked(events[:2], lg.Reconstructor(dimmer, particle="mu"), dimmer)
    assert list(found) == ["light"] and "lumigrad scale" in found["light"]


@pytest.mark.slow
def test_a_ceiling_is_named_and_its_setting_mends_the_energy(events, fitter, clean):
    clipped = [changed(hits, charge_pe=hits.charge_pe.clip(0, 25)) for hits in events]
    fits, found = checked(clipped[:1], fitter)
    assert list(found) == ["ceiling"] and "saturation_pe = 25 " in found["ceiling"]
    assert energies(fits)[0] < 0.9 * energies(clean)[0]

    saturating = tank(saturation_pe=25)
    fits, found = checked(clipped[:2], lg.Reconstructor(saturating, particle="mu"), saturating)
    errors_mev = np.array([fit.tracks[0].energy_err_mev for fit in fits])
    assert found == {} and np.all(np.abs(energies(fits) - 500) < 3 * errors_mev)


def test_a_sensor_with_a_huge_charge(events, fitter):
    """Its charge varies, or it would be named as stuck."""
    loud = [with_hit(hits, 77, 3000 + 100 * number, np.median(hits.time_ns)) for number, hits in enumerate(events[:3])]
    _, found = checked(loud, fitter)
    assert list(found) == ["hot"] and "sensor 77," in found["hot"]


def test_a_sensor_stuck_at_one_charge_is_no_ceiling(events, fitter):
    stuck = [with_hit(changed(hits, np.arange(5)), 77, 150, 0) for hits in events]
    _, found = checked(stuck, fitter)
    assert list(found) == ["hot"] and "sensor 77 " in found["hot"]


def test_a_sensor_that_fires_by_itself(fitter):
    dim = [event.hits for event in lg.simulate(TANK, Gun.single("mu", 130.0), 6, tracks="emitter")]
    noisy = [with_hit(hits, 77, 1, 500 + 50 * number) for number, hits in enumerate(dim)]
    _, found = checked(noisy, fitter)
    assert list(found) == ["hot"] and "sensor 77," in found["hot"]


def test_dead_sensors_are_named_until_they_are_masked(events, fitter):
    spoilt = [changed(hits, hits.sensor % 5 > 0) for hits in events[:2]]
    _, found = checked(spoilt, fitter)
    assert list(found) == ["dead"] and "masked" in found["dead"]
    named = found["dead"].split("sensors ")[2].split(" and ")[0].split(", ")
    assert np.mean([int(number) % 5 == 0 for number in named]) > 0.9

    masked = tank(masked=list(range(0, SENSORS, 5)))
    assert checked(spoilt, lg.Reconstructor(masked, particle="mu"), masked)[1] == {}


def test_times_that_scatter_are_not_described(events, fitter):
    offset_ns = np.random.default_rng(0).normal(0, 6, SENSORS)
    fits, found = checked([changed(hits, time_ns=hits.time_ns + offset_ns[hits.sensor]) for hits in events[:2]], fitter)
    assert list(found) == ["spread"]
    assert not any(fit.described for fit in fits) and any(fit.goodness < 2 for fit in fits)


@pytest.mark.parametrize(("field", "value"), [("time_ns", 9999), ("time_ns", 0), ("charge_pe", 9999)])
def test_placeholders_are_left_out_counted_and_named(events, fitter, clean, field, value):
    hits = events[0]
    is_lost = np.arange(len(hits)) % 7 == 0
    (fit,), found = checked([changed(hits, **{field: np.where(is_lost, value, getattr(hits, field))})], fitter)
    assert fit.dropped_hits == is_lost.sum()
    assert list(found) == ["dropped"] and f"{field.split('_')[0]} {value};" in found["dropped"]
    assert energies([fit]) == pytest.approx(energies(clean[:1]), rel=0.05)


@pytest.mark.parametrize("factor", [0, 1e-9])
def test_equal_times_give_a_status_and_one_warning(events, factor):
    spoilt = [changed(hits, time_ns=5 + factor * hits.time_ns) for hits in events]
    with pytest.warns(lg.InputWarning, match="in 4 events the hits' times are all the same") as caught:
        fits = lg.reconstruct(TANK, spoilt, particle="mu")
    assert len(caught) == 1 and {(fit.status, fit.tracks) for fit in fits} == {("equal_times", ())}


def test_a_fit_with_errors_larger_than_the_tank_is_not_ok(events, fitter, monkeypatch):
    monkeypatch.setattr(uncertainty, "VERTEX_FACTOR", 1000)
    fit = fitter(events[0])
    assert (fit.status, fit.tracks) == ("unconstrained", ())


@pytest.mark.skipif(not CASES.exists(), reason="the reference cases are absent")
@pytest.mark.parametrize(("name", "words"), [("clean", []), ("tube-id-shift", ["shifted by one"])])
def test_reference_cases(name, words):
    with lg.read_events(CASES / f"{name}.csv") as events, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lg.InputWarning)
        lg.reconstruct(lg.load_detector(CASES / "tank.toml"), events, particle="mu")
    messages = [str(one.message) for one in caught if one.category is lg.InputWarning]
    assert all(word in message for word, message in zip(words, messages, strict=True))
