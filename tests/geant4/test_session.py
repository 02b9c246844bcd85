import numpy as np
import pytest

from lumigrad.errors import InputError
from lumigrad.geant4 import datasets, session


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


@pytest.mark.parametrize(("place", "prefix"), [(".", "G4"), ("share/Geant4/data", "")])
def test_hadrons_need_the_real_data_sets_in_their_own_versions(tmp_path, monkeypatch, place, prefix):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GEANT4_DATA_DIR", str(tmp_path))
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    with pytest.raises(InputError, match=r"proton is a hadron.*micromamba create"):
        session.require_particle("proton")
    for one in datasets.DATA_SETS:
        witness = tmp_path / place / f"{prefix}{one.name}{one.version}" / one.witness
        witness.parent.mkdir(parents=True)
        witness.touch()
    session.require_particle("proton")
    (tmp_path / place / f"{prefix}EMLOW8.8").rename(tmp_path / place / f"{prefix}EMLOW7.13")
    with pytest.raises(InputError, match=rf"needs EMLOW8\.8, and has {prefix}EMLOW7\.13"):
        session.require_particle("proton")


def test_a_stray_variable_does_not_reach_geant4(geant4, tmp_path, monkeypatch):
    monkeypatch.setenv("G4LEDATA", str(tmp_path))
    with session.Geant4() as other:
        assert other.description == geant4.description
        np.testing.assert_array_equal(*(one.fire("e", 20, seed=1)[0].start_m for one in (geant4, other)))


def test_muons_decay_and_negative_ones_are_also_captured(real_data):
    """A free muon lives 2197 ns. Capture takes as large a share of that life as of the decays."""
    with session.Geant4(decays=True) as geant4:
        for kind, least, most in (("mu+", 0.98, 1.0), ("mu", 0.78, 0.92)):
            decays = np.vstack([geant4.follow(kind, 1, seed).decays for seed in range(1, 301)])
            assert least <= len(decays) / 300 <= most
            assert decays[:, 3].mean() == pytest.approx(2197 * len(decays) / 300, rel=3 / len(decays) ** 0.5)
            assert decays[:, 4].mean() == pytest.approx(0.7 * 52.83 - 0.5, rel=0.06)


def test_a_stopped_negative_pion_is_absorbed_and_a_positive_one_decays(real_data):
    with session.Geant4(decays=True) as geant4:
        counts = [sum(len(geant4.follow(kind, 1, seed).decays) for seed in range(1, 21)) for kind in ("pi-", "pi+")]
    assert counts[0] == 0 and counts[1] >= 19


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
