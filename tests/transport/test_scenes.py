"""Whole scenes against closed forms, and the two transport modes against each other."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.stats import chi2

from lumigrad.detector.presets import preset
from lumigrad.emission.lamps import Flash
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import Strings
from lumigrad.io.detectors.file import load_detector
from lumigrad.optics.medium import Medium
from lumigrad.sensors.hits import Pulses
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.planning import suited_tracing
from lumigrad.transport.sampled import sample
from lumigrad.transport.tallies import Waveforms

KEY = jax.random.key(0)
TRACING = Tracing(rays=100_000, depth=24, thinning=0.5)
SHAPES = {
    "cylinder": {"shape": "cylinder", "radius_m": 2, "height_m": 4, "sensors": 150, "sensor_radius_m": 0.2},
    "sphere": {"shape": "sphere", "radius_m": 2, "sensors": 120, "sensor_radius_m": 0.2},
    "box": {"shape": "box", "size_m": (3, 4, 5), "sensors": 150, "sensor_radius_m": 0.2},
    "strings": {"shape": "strings", "strings": 7, "string_spacing_m": 3, "modules_per_string": 8},
}
SHAPES["strings"] |= {"module_spacing_m": 1.5, "sensor_radius_m": 0.4}
REFERENCE = Path(__file__).parents[3] / "shared/data/optical"


def scene(shape, rayleigh=np.inf, mie=np.inf, absorption=np.inf, wall=0.0, sensor=0.0, specular=0.5, qe=1.0):
    return preset(
        "sk-like",
        geometry=SHAPES[shape],
        medium={"rayleigh_m": rayleigh, "mie_m": mie, "absorption_m": absorption},
        wall={"reflectivity": wall, "specular": specular},
        sensors={"reflectivity": sensor, "specular": specular, "quantum_efficiency": qe},
    )


def traced(detector, source, tracing=TRACING, repeats=10):
    """The mean over seeds, and the draws."""
    draws = np.array([trace(detector, source, jax.random.key(n), tracing).tally for n in range(repeats)], float)
    return draws.mean(0), draws


def sampled(detector, source):
    rows = np.concatenate([arrivals.row for arrivals in sample(detector, source, KEY)])
    return np.bincount(rows, minlength=len(detector.geometry))


def assert_total(detector, source, expected, slack=0.0):
    totals = traced(detector, source)[1].sum(1)
    assert abs(totals.mean() - expected) < 5 * totals.std(ddof=1) / len(totals) ** 0.5 + slack * expected
    assert abs(sampled(detector, source).sum() - expected) < 4 * expected**0.5 + slack * expected


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_sampled_photons_average_to_expected_rays(shape):
    detector = scene(shape, rayleigh=8, mie=10, absorption=15, wall=0.3, sensor=0.25, qe=0.5)
    detector = eqx.tree_at(
        lambda d: d.sensors.efficiency, detector, np.linspace(0.5, 1.2, len(detector.geometry), dtype="f")
    )
    source = Flash([0.7, 0.4, -0.5], 405, 6e5)
    (mean, draws), counts = traced(detector, source), sampled(detector, source)
    misfit = np.sum((counts - mean) ** 2 / (mean + draws.var(0, ddof=1) / len(draws)))
    assert chi2.sf(misfit, len(mean)) > 1e-3
    assert counts.sum() == pytest.approx(mean.sum(), abs=5 * mean.sum() ** 0.5)


@pytest.mark.parametrize("shape", ["cylinder", "sphere", "box"])
def test_light_is_conserved(shape):
    """With no way out but through a sensor, every photon is detected or still in flight."""
    detector, source = scene(shape, rayleigh=6, wall=1.0, sensor=0.1), Flash([0.7, 0.4, -0.5], 405, 5e4)
    results = [trace(detector, source, jax.random.key(n), TRACING) for n in range(4)]
    assert np.mean([r.tally.sum() / 5e4 + r.untraced for r in results]) == pytest.approx(1, abs=1e-3)
    assert sampled(detector, source).sum() == pytest.approx(5e4, abs=4 * 5e4**0.5)


def test_absorbing_sphere():
    """From the centre, each sensor is a sphere seen whole, at distances that follow from its impact parameter."""
    sine = np.linspace(0, 0.1, 20_001)[1:] - 0.1 / 40_000
    cosine = np.sqrt(1 - sine**2)
    path = 2 * cosine - np.sqrt(0.04 - 4 * sine**2)
    share = 120 * np.sum(np.exp(-path / 3) * sine / cosine) * 0.1 / 20_000 / 2
    assert_total(scene("sphere", absorption=3), Flash([0, 0, 0], 405, 4e5), 4e5 * share)


@pytest.mark.slow
def test_integrating_sphere():
    """Diffuse light falls evenly on a sphere, where each small bump catches what falls on its base and its flanks."""
    geometry = SHAPES["sphere"] | {"sensor_radius_m": 0.02}
    dark = preset("sk-like", geometry=geometry).geometry
    detector = dataclasses.replace(scene("sphere", wall=0.7, specular=0.0), geometry=dark)
    direct, diffuse = 120 * 0.02**2 / (4 * 2**2), 2 * 120 * 0.02**2 / (4 * 2**2)
    expected = 3e6 * (direct + (1 - direct) * 0.7 * diffuse / (1 - 0.7 * (1 - diffuse)))
    assert_total(detector, Flash([0, 0, 0], 405, 3e6), expected, slack=0.01)


@pytest.mark.slow
def test_one_module_in_a_clear_medium():
    detector = scene("strings")
    alone = Geometry.build(Strings(20, 20), [[3.0, 4.0, 0.0]], 1.0)
    sensors = jax.tree.map(lambda a: a[:1] if a.shape == (56,) else a, detector.sensors)
    detector = dataclasses.replace(detector, geometry=alone, sensors=sensors)
    assert_total(detector, Flash([0, 0, 0], 405, 1e6), 1e6 * (1 - np.sqrt(1 - 1 / 25)) / 2)


def test_thinning_leaves_the_mean_alone():
    detector, source = scene("cylinder", rayleigh=4, absorption=15, wall=0.5, sensor=0.25), Flash([1, 0, 1], 405, 1e6)
    (thin, thin_draws), (full, full_draws) = (traced(detector, source, t) for t in (TRACING, Tracing(20_000, 24, None)))
    variance = (thin_draws.var(0, ddof=1) + full_draws.var(0, ddof=1)) / 10
    assert np.mean((thin - full) ** 2 / variance) < 1.7
    assert thin.sum() == pytest.approx(full.sum(), abs=4 * variance.sum() ** 0.5)


def test_murky_media_are_traced_deeper():
    source = Flash([0, 0, 0], 405, 1e6)
    clear, murky = (suited_tracing(scene("cylinder", rayleigh=length, wall=0.05), source) for length in (100, 0.7))
    assert (clear.depth, murky.depth >= 24, clear.thinning < murky.thinning) == (8, True, True)


def test_waveforms_match_sampled_ones_and_hold_the_charge():
    detector = scene("cylinder", rayleigh=8, absorption=15, wall=0.3, sensor=0.25)
    source, rng = Flash([1, 0, 1], 405, 2e5), np.random.default_rng(0)
    shape = np.asarray(trace(detector, source, KEY, TRACING, Waveforms(-20.0, 2.0, 100, pulse_ns=1.5)).tally)
    assert shape.sum(1) == pytest.approx(np.asarray(trace(detector, source, KEY, TRACING).tally), rel=1e-3)
    drawn = sum(
        Waveforms(-20, 2, 100, 1.5).of_pulses(detector.sensors.pulses(Pulses.ideal(*a), rng), detector)
        for a in sample(detector, source, KEY)
    )
    assert np.all(np.abs(drawn.sum(0) - shape.sum(0)) < 5 * np.sqrt(shape.sum(0) + 1))


class Stratified(Medium):
    """Murkier toward the top, in both rates."""

    def optical_depth(self, optics, segment):
        factor = 1 + 0.45 * (segment.start_m.z + segment.end_m.z) / 2
        return jax.tree.map(lambda depth: factor * depth, super().optical_depth(optics, segment))


def stratified(detector):
    return dataclasses.replace(detector, medium=Stratified(**vars(detector.medium)))


def assert_pattern(detector, source, counts):
    mean, draws = traced(detector, source)
    variance = mean + draws.var(0, ddof=1) / len(draws) + 1e-9
    assert chi2.sf(np.sum((counts - mean) ** 2 / variance), len(mean)) > 1e-3


def test_photons_average_to_rays_in_a_medium_that_varies():
    uniform, source = scene("cylinder", rayleigh=3, absorption=6, wall=0.3), Flash([0.7, 0.4, -0.5], 405, 4e5)
    assert_pattern(stratified(uniform), source, sampled(stratified(uniform), source))
    with pytest.raises(AssertionError):
        assert_pattern(uniform, source, sampled(stratified(uniform), source))


def test_light_beside_the_wall_is_that_of_a_search_through_every_sensor():
    """Photons graze the wall here, where sensors shadow each other. The medium only absorbs."""
    detector, start_m = stratified(scene("cylinder", absorption=3)), np.array([1.7, 0.1, 0.5])
    rng = np.random.default_rng(0)
    direction = rng.standard_normal((100_000, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    offset_m = detector.geometry.positions_m() - start_m
    along_m = direction @ offset_m.T
    half_chord2 = 0.2**2 - (offset_m**2).sum(1) + along_m**2
    way_m = np.where((half_chord2 > 0) & (along_m > 0), along_m - np.sqrt(np.abs(half_chord2)), 99)
    row, way_m = way_m.argmin(1), way_m.min(1)
    end_m = start_m + way_m[:, None] * direction
    inside = (np.hypot(*end_m.T[:2]) < 2) & (np.abs(end_m[:, 2]) < 2)
    depth = way_m / 3 * (1 + 0.45 * (start_m[2] + end_m[:, 2]) / 2)
    arrives = inside & (rng.exponential(size=len(row)) > depth)
    assert_pattern(detector, Flash(start_m, 405, 1e5), np.bincount(row[arrives], minlength=len(offset_m)))


@pytest.mark.skipif(not REFERENCE.exists(), reason="the Geant4 reference runs are not beside the checkout")
@pytest.mark.slow
def test_both_modes_match_geant4_beside_the_wall():
    detector, source = load_detector(REFERENCE / "barrel/detector.toml"), Flash([16.2, 0.35, 5.0], 405, 3e6)
    geant4 = np.loadtxt(REFERENCE / "barrel/counts.csv", delimiter=",", skiprows=1)[:, 1]
    (mean, draws), counts = traced(detector, source, Tracing(1_000_000)), sampled(detector, source)
    assert np.mean((geant4 - mean) ** 2 / (mean + draws.var(0, ddof=1) / 10)) < 1.1
    assert np.mean((geant4 - counts) ** 2 / (geant4 + counts + 1e-9)) < 1.1
    assert [mean.sum(), counts.sum()] == pytest.approx([geant4.sum()] * 2, rel=5e-3)
