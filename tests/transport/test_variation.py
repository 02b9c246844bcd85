"""Layers, fields and the light of telescopes, against brute force and closed forms."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import lumigrad as lg
from lumigrad.emission import energetic
from lumigrad.io.detectors.store import fingerprint
from lumigrad.optics import scattering
from lumigrad.optics.medium import Segment
from lumigrad.optics.variation import Field, Layers

KEY = jax.random.key(0)
ARRAY = {"strings": 7, "string_spacing_m": 12, "modules_per_string": 5, "module_spacing_m": 8}
LAYERS = {"z_m": [10, 0, -10], "absorption": [3, 1, 2], "scattering": [1, 2, 0.5]}
ICE = "1938.07 0.07 0.004 10\n1948.07 0.035 0.016 0\n1958.07 0.14 0.008 -10\n"


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_means_along_a_way_are_those_of_many_points(seed):
    rng = np.random.default_rng(seed)
    start_m, way_m = rng.uniform(-30, 30, 3), rng.normal(0, 1, 3) * rng.choice([0.01, 1, 20], 3)
    points_m = start_m + np.outer((np.arange(20_000) + 0.5) / 20_000, way_m)
    ends = lg.Vec.of(start_m), lg.Vec.of(start_m + way_m)
    factors, grid = rng.uniform(0.2, 5, 6), rng.uniform(0.8, 1.2, (2, 3, 4))
    in_layers = factors[np.clip((points_m[:, 2] + 24) // 8, 0, 5).astype(int)]
    assert Layers((0, 0, 1), -24, 8, factors, factors).mean(*ends).absorption == pytest.approx(
        in_layers.mean(), rel=3e-3
    )
    in_field = RegularGridInterpolator([np.linspace(-99, 99, nodes) for nodes in grid.shape], grid)(points_m)
    assert Field((99, 99, 99), grid, np.ones((1, 1, 1))).mean(*ends).absorption == pytest.approx(
        in_field.mean(), rel=2e-3
    )


def test_mixed_scatters_follow_their_density_and_keep_the_mean_cosine():
    cosines = np.asarray(scattering.mie_cosine(0.7, (np.arange(200_000) + 0.5) / 200_000, 0.45))
    drawn, edges = np.histogram(cosines, 40, (-1, 0.8))
    density = scattering.mie_density(0.7, (edges[1:] + edges[:-1]) / 2, 0.45)
    np.testing.assert_allclose(drawn / 200_000 / np.diff(edges), density, rtol=0.02)
    assert cosines.mean() == pytest.approx(0.7, abs=1e-3)


def test_ice_tables_give_icecubes_rates_and_files_keep_them(tmp_path):
    (tmp_path / "icemodel.dat").write_text(ICE)
    (tmp_path / "ice.csv").write_text("depth_m,be400_per_m,adust400_per_m,delta_t_k\n" + ICE.replace(" ", ","))
    placed = ARRAY | {"centre_m": (5, 0, 100)}
    detector, same = (
        lg.load_detector("icecube", geometry=placed, medium={"layers": tmp_path / name})
        for name in ("icemodel.dat", "ice.csv")
    )
    metre = Segment(lg.Vec.of([0, 0, -92]), lg.Vec.of([1, 0, 0]), 1.0)
    depth = detector.medium.optical_depth(detector.medium.optics(500.0), metre)
    assert depth.scattering == pytest.approx(0.07 * 1.25**-0.898609 / 0.1, rel=1e-4)
    assert depth.absorption == pytest.approx(
        0.004 * 1.25**-1.084107 + 6954.09 * np.exp(-6617.754 / 500) * 1.1, rel=1e-4
    )
    lg.save_detector(detector, tmp_path / "a.toml")
    lg.write_events(tmp_path / "a.h5", [], detector)
    again = [lg.load_detector(tmp_path / name) for name in ("a.toml", "a.h5")]
    assert set(map(fingerprint, [same, *again])) == {fingerprint(detector)}


@pytest.mark.parametrize(
    ("medium", "message"),
    [
        ({"layers": {"z_m": [0, 0], "absorption": [1, 2]}}, "medium.layers.z_m: .*each of them once"),
        ({"layers": {"z_m": [0, 1], "absorption": [1]}}, "one factor for each"),
        ({"layers": {"z_m": [0, 1], "scattering": [1, 0]}}, "above 0"),
        ({"field": {"absorption": [1, 2]}}, "medium.field.absorption: expected factors in lists"),
        ({"layers": LAYERS, "field": {"absorption": [[[2]]]}}, "has layers too"),
        ({"layers": "absent.csv"}, "absent.csv"),
    ],
)
def test_a_bad_variation_is_refused(medium, message):
    with pytest.raises(lg.InputError, match=message):
        lg.load_detector("icecube", geometry=ARRAY, medium=medium)


def test_direct_light_and_its_slope_in_a_layer_follow_the_closed_form():
    medium, even = {"mie_m": np.inf, "absorption_m": 30, "layers": LAYERS}, {"angular_response": "isotropic"}
    detector = lg.preset("icecube", geometry=ARRAY, medium=medium, sensors=even | {"quantum_efficiency": 1.0})
    flash = lg.Flash((5, 3, 1), 400, 1e6)

    def light(detector):
        charge_pe = lg.trace(detector, flash, KEY, lg.Tracing(100_000)).tally
        return charge_pe.sum(), charge_pe

    slopes, charge_pe = eqx.filter_grad(light, has_aux=True)(detector)
    offset_m = detector.geometry.positions_m() - (5, 3, 1)
    distance_m, z_m = np.linalg.norm(offset_m, axis=1), 1 + np.outer(offset_m[:, 2], np.linspace(0, 1, 2000))
    depth = distance_m / 30 * np.select([z_m > 5, z_m < -5], [3, 2], 1).mean(1)
    expected_pe = 1e6 * 0.1651**2 / (4 * distance_m**2) * np.exp(-depth)
    np.testing.assert_allclose(charge_pe, expected_pe, rtol=0.15)
    assert charge_pe.sum() == pytest.approx(expected_pe.sum(), rel=0.025)
    in_middle = distance_m / 30 * (abs(z_m) < 5).mean(1)
    assert slopes.medium.layers.absorption[1] == pytest.approx(-expected_pe @ in_middle, rel=0.04)


@pytest.mark.slow
def test_enlarged_modules_in_layers_get_the_light_that_true_ones_do():
    medium, array = {"mie_m": 6, "absorption_m": 15, "layers": LAYERS}, ARRAY | {"sensor_radius_m": 0.3}
    totals = []
    for enlargement, tracing in ((6, lg.Tracing(100_000)), ("none", lg.Tracing(300_000, depth=24, thinning=0.75))):
        detector = lg.preset("icecube", geometry=array, medium=medium, sensors={"enlargement": enlargement})
        totals.append(float(lg.trace(detector, lg.Flash((6, 3.5, 4), 400, 1e6), KEY, tracing).tally.sum()))
    assert totals[0] == pytest.approx(totals[1], rel=0.07)


def test_muons_lose_energy_at_the_published_rate():
    rng = np.random.default_rng(0)
    lengths_m = [energetic.muon(1e5, np.inf, 1.0, rng).length_m for _ in range(200)]
    assert np.mean(lengths_m) == pytest.approx(np.log(1 + 3.4e-4 * 100 / 0.267) / 3.4e-4, rel=0.06)
    lost_mev = [energetic.muon(1e12, 100, 1.0, rng).energy_mev.sum() for _ in range(2000)]
    assert np.mean(lost_mev) == pytest.approx(1e12 * (1 - np.exp(-0.034)), rel=0.15)


@pytest.mark.slow
def test_calibration_finds_a_gradient_in_the_absorption():
    tank = {"radius_m": 3, "height_m": 6, "sensors": 200, "sensor_radius_m": 0.3}
    clear, black = {"rayleigh_m": np.inf, "mie_m": np.inf, "absorption_m": 8}, {"reflectivity": 0}
    start, true = (
        lg.preset(
            "sk-like", geometry=tank, medium=clear | {"field": {"absorption": [[ends]]}}, wall=black, sensors=black
        )
        for ends in ([1, 1], [1.4, 0.7])
    )
    light = {"source": "isotropic", "wavelength_nm": 400, "photons": 1e6}
    runs = [lg.Run(name=f"z{z_m}", position_m=(0, 0, z_m), **light) for z_m in (-2, 0, 2)]
    counts = np.random.default_rng(0).poisson(lg.predict(true, runs, rays=1_000_000))
    freedom = lg.Freedom(
        free=["absorption_field"], fixed=["absorption_m", "efficiency", "wall_specular", "sensor_specular"]
    )
    with pytest.warns(lg.InputWarning, match="stays fixed"):
        found = lg.calibrate(start, runs, counts, freedom=freedom, rays=200_000)
    for place, factor in enumerate([1.4, 0.7]):
        estimate = found[f"absorption_field[0][0][{place}]"]
        assert abs(estimate.value - factor) < 3.5 * estimate.error < 0.3
        assert found.detector.medium.field.absorption[0, 0, place] == pytest.approx(estimate.value, rel=1e-5)
