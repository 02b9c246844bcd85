import numpy as np
import pytest

from lumigrad.errors import InputError
from lumigrad.geant4 import session


def test_a_track_depends_on_its_seed_alone(geant4):
    (first,) = geant4.fire("e", 50, seed=7)
    (other,) = geant4.fire("e", 50, seed=8)
    geant4.fire("mu", 200, seed=9, events=3)
    (again,) = geant4.fire("e", 50, seed=7)
    np.testing.assert_array_equal(first.start_m, again.start_m)
    assert first.length_m.sum() != other.length_m.sum()


@pytest.mark.parametrize(("kind", "rest_mev"), [("mu", 0), ("e", 0), ("gamma", 0), ("pi0", 134.977)])
def test_the_steps_hold_all_the_energy(geant4, kind, rest_mev):
    for steps in geant4.fire(kind, 120, seed=1, events=3):
        assert steps.deposit_mev.sum() == pytest.approx(120 + rest_mev, rel=3e-3)


def test_a_muon_goes_as_far_as_bethe_s_formula_says(geant4):
    kinetic_mev = np.linspace(0.5, 100, 2000)
    boost2 = (1 + kinetic_mev / 105.658) ** 2 - 1
    beta2 = boost2 / (1 + boost2)
    mev_per_m = 30.71 * 0.5551 / beta2 * (np.log(1.022 * boost2 / 78e-6) - beta2)
    depths_m = [steps.start_m[steps.loss_kev_per_mm().argmax(), 2] for steps in geant4.fire("mu", 100, 1, events=40)]
    assert np.median(depths_m) == pytest.approx(np.trapezoid(1 / mev_per_m, kinetic_mev), rel=0.04)


def test_gammas_convert_at_their_free_path(geant4):
    depths_m = [steps.start_m[steps.start_ns.argmin(), 2] for steps in geant4.fire("gamma", 2, seed=1, events=900)]
    free_path_m, asymptote_m = geant4.free_paths_m(np.array([2.0, 1e5]))
    assert np.mean(depths_m) == pytest.approx(free_path_m, rel=4 / 900**0.5)
    assert asymptote_m == pytest.approx(9 / 7 * 0.3608, rel=0.02)


def test_hadrons_need_the_real_data_sets(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GEANT4_DATA_DIR", str(tmp_path))
    with pytest.raises(InputError, match="proton is a hadron"):
        session.require_particle("proton")
    for name in ("G4EMLOW8.8/brem_SB/br92", "G4ENSDFSTATE3.0/a", "PhotonEvaporation6.1/z8.a16", "G4PARTICLEXS4.2/a"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    assert session.real_data() == tmp_path
    session.require_particle("proton")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(session, "installed", lambda: False)
    with pytest.raises(InputError, match=r"lumigrad\[geant4\]"):
        session.Geant4()


def test_a_missing_system_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "geant4_pybind.py").write_text("raise ImportError('libGL.so.1: cannot open shared object file')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(session, "installed", lambda: True)
    with pytest.raises(InputError, match=r"libGL\.so\.1.*apt install"):
        session.Geant4()
