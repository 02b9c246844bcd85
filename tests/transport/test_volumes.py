"""Light among nested volumes, against closed forms and finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lumigrad as lg
from lumigrad.detector.volumes import Inner, Shell
from lumigrad.emission.scintillation import deexcitation_ns
from lumigrad.geometry.shapes import Cylinder
from lumigrad.io.detectors.store import fingerprint
from lumigrad.optics.interface import Interface
from lumigrad.transport.sampled import sample
from lumigrad.transport.volumes import next_boundary, volume_at

KEY, TRACING = jax.random.key(0), lg.Tracing(200_000, depth=12, thinning=0.875)
CLEAR = {"rayleigh_m": np.inf, "mie_m": np.inf, "absorption_m": np.inf}


def nested(inner, **sections):
    geometry = {"shape": "sphere", "radius_m": 3, "sensors": 200}
    volume = {"radius_m": 2, "medium": inner, "shell": {"thickness_m": 0.1, "medium": CLEAR | {"index": 1.5}}}
    return lg.preset("sk-like", geometry=geometry, medium=CLEAR, inner=volume, **sections)


def test_the_laws_of_snell_and_fresnel():
    brewster_rad, critical_rad = np.arctan(1 / 1.5), np.arcsin(1 / 1.5)
    angle_rad = np.array([0, brewster_rad, critical_rad + 0.01])
    ways = lg.Vec.of(np.column_stack([np.sin(angle_rad), 0 * angle_rad, np.cos(angle_rad)]))
    met = Interface.met(ways, lg.Vec.of(np.tile([0, 0, -1.0], (3, 1))), np.full(3, 1.5))
    np.testing.assert_allclose(met.reflectance, [0.04, (1.25 / 3.25) ** 2 / 2, 1], rtol=1e-4)
    np.testing.assert_allclose(met.refracted.x[:2], 1.5 * np.sin(angle_rad[:2]), atol=1e-6)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_the_next_boundary_is_where_small_steps_first_change_the_volume(seed):
    rng, inner = np.random.default_rng(seed), Inner(Cylinder(1.5, 3.0), None, Shell(0.1, None))
    start_m, way = rng.uniform(-2.5, 2.5, 3), rng.standard_normal(3)
    ahead_m = np.arange(0, 8, 0.002)
    points_m = start_m + np.outer(ahead_m, way / np.linalg.norm(way))
    volume = np.searchsorted([0, 0.1], -inner.shape.depth_m(points_m))
    start, direction = lg.Vec.of(start_m), lg.Vec.of(way).unit()
    assert volume_at(inner, start) == volume[0]
    found, change = next_boundary(inner, start, direction, volume_at(inner, start)), np.argmax(volume != volume[0])
    if change:
        assert (float(found.distance_m), found.beyond) == (pytest.approx(ahead_m[change], abs=0.003), volume[change])
    else:
        assert found.distance_m > 8


def test_total_reflection_traps_the_light_that_geometry_says():
    detector = nested(CLEAR | {"index": 1.5}, wall={"reflectivity": 0}, sensors={"reflectivity": 0})
    trapped = lg.trace(detector, lg.Flash((0, 1.95, 0), 400, 1e6), KEY, TRACING).untraced
    assert float(trapped) == pytest.approx(np.sqrt(1 - (1.33 * 2.1 / (1.5 * 1.95)) ** 2), abs=0.005)


@pytest.mark.slow
def test_a_flash_at_the_centre_loses_what_the_path_absorbs_and_so_does_its_slope():
    """Light meets both boundaries head on, and what the outer one reflects crosses the volume again."""
    flash, black = lg.Flash((0, 0, 0), 400, 1e6), {"wall": {"reflectivity": 0}, "sensors": {"reflectivity": 0}}
    dim, clear = nested(CLEAR | {"index": 1.5, "absorption_m": 4}, **black), nested(CLEAR | {"index": 1.5}, **black)

    def total(detector):
        return lg.trace(detector, flash, KEY, TRACING).tally.sum()

    value, slopes = eqx.filter_value_and_grad(total)(dim)
    reflectance = (0.17 / 2.83) ** 2
    assert value / total(clear) == pytest.approx(np.exp(-0.5) * (1 - reflectance) / (1 - reflectance / np.e), rel=0.01)
    assert slopes.inner.medium.absorption_per_m.sum() / value == pytest.approx(-2, rel=0.02)


def test_photons_and_rays_agree_on_light_that_is_emitted_again():
    """No tube sees 260 nm, so all that is seen has changed its wavelength."""
    detector, flash = nested({"base": "lab"}), lg.Flash((0.5, 1.8, 0), 260, 600_000)
    drawn = np.bincount(np.concatenate([one.row for one in sample(detector, flash, KEY)]), minlength=200)
    mean = np.asarray(lg.trace(detector, flash, KEY, lg.Tracing(600_000, depth=24, thinning=0.875)).tally)
    assert drawn.sum() == pytest.approx(mean.sum(), rel=0.03) and mean.sum() > 10_000
    assert np.mean((drawn - mean) ** 2 / mean) < 1.8


def test_four_decay_times_have_their_mean():
    scintillator = jax.device_get(nested({"base": "lab"}).target.scintillator)
    delay_ns = deexcitation_ns(scintillator, *np.random.default_rng(0).random((3, 400_000)))
    assert delay_ns.mean() == pytest.approx(0.707 * 4.6 + 0.205 * 15.1 + 0.06 * 76.1 + 0.028 * 397, rel=0.02)


def test_files_keep_both_volumes(tmp_path):
    detector = nested({"base": "lab", "scintillator": {"tail_ns": [80], "tail_share": [0.1]}})
    lg.save_detector(detector, tmp_path / "a.toml")
    lg.write_events(tmp_path / "a.h5", [], detector)
    assert {fingerprint(lg.load_detector(tmp_path / name)) for name in ("a.toml", "a.h5")} == {fingerprint(detector)}
    assert "version = 2" in (tmp_path / "a.toml").read_text()


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        ({"radius_m": 2.9}, "leave room for the sensors"),
        ({"medium": {"index": 1.5}}, "inner.radius_m: missing"),
        ({"radius_m": 2, "medium": {"base": "oil"}}, "inner.medium.base: unknown medium 'oil'"),
        ({"radius_m": 2, "medium": {"base": "lab", "scintillator": {"tail_ns": [9]}}}, "one share for each"),
    ],
)
def test_a_bad_inner_volume_is_refused(inner, message):
    with pytest.raises(lg.InputError, match=message):
        lg.preset("sk-like", geometry={"radius_m": 3, "height_m": 6, "sensors": 100}, inner=inner)


@pytest.mark.slow
def test_calibration_tells_the_inner_absorption_from_the_outer():
    black = {"wall": {"reflectivity": 0}, "sensors": {"reflectivity": 0}}
    start, true = (nested(CLEAR | {"index": 1.5, "absorption_m": length_m}, **black) for length_m in (4, 7))
    light = {"source": "isotropic", "wavelength_nm": 400, "photons": 1e6}
    runs = [lg.Run(name=f"z{z_m}", position_m=(0, 0, z_m), **light) for z_m in (0, 1.5, -1.9, 2.4)]
    found = lg.calibrate(start, runs, lg.sample_runs(true, runs).counts, freedom=lg.Freedom(fixed=["efficiency"]))
    assert abs(found["inner_absorption_m@400"].value - 7) < 3.5 * found["inner_absorption_m@400"].error < 1.5
