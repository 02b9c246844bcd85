"""Settings recovered from events that were sampled photon by photon."""

import math
from dataclasses import replace

import pytest

from lumigrad.calibration.known_tracks import calibrate_tracks
from lumigrad.detector.parameters import with_values
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.run import simulate

TANK = {"radius_m": 5, "height_m": 10, "sensors": 900}
MUON = Particle("mu", 300.0, (1.0, -0.5, -1.0), (0.0, 0.6, 0.8), 1e6)


@pytest.mark.slow
def test_recovers_a_scintillator_and_names_what_it_cannot():
    detector = preset("sk-like", geometry=TANK, medium={"base": "wbls-10"})
    events = [(event.hits, event.truth) for event in simulate(detector, MUON, 3, tracks="emitter")]
    scintillator = detector.medium.scintillator
    true = {"photons_per_mev": float(scintillator.photons_per_mev), "fast_ns": float(scintillator.fast_ns)}
    wrong = with_values(detector, {name: 1.5 * value for name, value in true.items()})
    with pytest.warns(InputWarning, match="hardly constrain chou_mm2_per_kev2;"):
        fitted = calibrate_tracks(wrong, events, [*true, "chou_mm2_per_kev2"], rays=100_000)
    for name, value in true.items():
        assert abs(fitted.values[name] - value) < 3.5 * fitted.errors[name] < 0.28 * value, name
    assert fitted.detector.medium.scintillator.fast_ns == pytest.approx(fitted.values["fast_ns"])


@pytest.mark.slow
def test_a_cherenkov_ring_measures_the_scattering():
    detector = preset("sk-like", geometry=TANK, medium={"rayleigh_m": 15})
    events = [(event.hits, event.truth) for event in simulate(detector, MUON, 10, tracks="emitter")]
    fitted = calibrate_tracks(with_values(detector, {"rayleigh_scale": 0.5}), events, ["rayleigh_scale"], rays=50_000)
    assert abs(fitted.values["rayleigh_scale"] - 2) < 3.5 * fitted.errors["rayleigh_scale"] < 0.5


@pytest.mark.parametrize(
    ("free", "particle", "message"),
    [
        (["light_scal"], MUON, "did you mean 'light_scale'"),
        ([], MUON, "at least one setting"),
        (["fast_ns"], MUON, "does not scintillate"),
        (["light_scale"], replace(MUON, t0_ns=math.nan), "event 0: its tracks are not known"),
        (["light_scale"], replace(MUON, t0_ns=0.0), "event 0: no hit comes within"),
    ],
)
def test_bad_input_is_refused(free, particle, message):
    with pytest.raises(InputError, match=message):
        calibrate_tracks(preset("sk-like", geometry=TANK), [(Hits([3], [1.0], [1e6 + 20]), [particle])], free)
