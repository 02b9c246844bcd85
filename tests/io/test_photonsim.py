"""PhotonSim's two layouts, on files written here to its description."""

import warnings

import awkward as ak
import numpy as np
import pytest
import uproot

from lumigrad.errors import InputError, InputWarning
from lumigrad.geometry.vector import axes_along
from lumigrad.io.events.formats import read_events
from lumigrad.io.events.photonsim import PhotonFile


def vectors(times, wavelength=True):
    times = ak.values_astype(ak.Array(times), np.float32)
    values = {"PosX": times * 1000, "PosY": times * 0, "PosZ": times * -500, "Time": times}
    values |= {"DirX": times * 0, "DirY": times * 0 + 1, "DirZ": times * 0}
    return {f"Photon{name}": v for name, v in (values | ({"Wavelength": times + 400} if wavelength else {})).items()}


def write(path, counts, inline=None, chunks=None):
    events = {"EventID": np.int32([7, 8, 9]), "PrimaryEnergy": np.array([300.0, 1.0, 500.0])}
    with uproot.recreate(path) as file:
        file.mktree("OpticalPhotons", events | {"NOpticalPhotons": np.int32(counts)} | (inline or {}))
        if chunks:
            file.mktree("OpticalPhotonsRaw", chunks)
    return path


CHUNKS = {"EventID": np.int32([9, 7, 7]), "ChunkStartID": np.int64([0, 2, 0])} | vectors([[4], [3], [1, 2]])


@pytest.mark.parametrize("layout", [{"inline": vectors([[1, 2, 3], [], [4]])}, {"chunks": CHUNKS}])
def test_both_layouts_give_the_same_photons_in_metres(tmp_path, layout):
    with PhotonFile(write(tmp_path / "a.root", [3, 0, 1], **layout)) as file:
        assert [photons.time_ns.tolist() for photons in file] == [[1, 2, 3], [], [4]]
        assert file.energy_mev.tolist() == [300, 1, 500]
        assert (file[2].position_m.tolist(), file[2].direction.tolist()) == ([[4, 0, -2]], [[0, 1, 0]])
        assert file[0].wavelength_nm.tolist() == [401, 402, 403]


@pytest.mark.filterwarnings("ignore:.*first light")
def test_missing_wavelengths_are_drawn_from_the_cherenkov_spectrum(tmp_path):
    path = write(tmp_path / "a.root", [4000, 0, 0], vectors([[1] * 4000, [], []], wavelength=False))
    with pytest.warns(InputWarning, match="no wavelengths"), PhotonFile(path) as file:
        drawn = file[0].wavelength_nm
        np.testing.assert_array_equal(drawn, file[0].wavelength_nm)
    assert drawn.min() >= 200 and drawn.max() <= 700
    assert np.mean(drawn < 400) == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / 4000))


def test_missing_photons_are_refused(tmp_path):
    with pytest.raises(InputError, match="event 1: it should have 5 photons but has 0"):
        PhotonFile(write(tmp_path / "a.root", [3, 5, 1], chunks=CHUNKS))
    with pytest.raises(InputError, match="event 0: it should have 4 photons but has 3"):
        PhotonFile(write(tmp_path / "b.root", [4, 0, 1], chunks=CHUNKS))[0]
    with pytest.raises(InputError, match="has no 'PhotonPosX'"):
        PhotonFile(write(tmp_path / "c.root", [3, 0, 1]))
    with pytest.raises(InputError, match="simulate --photons"):
        read_events(tmp_path / "c.root")


def cones(axes):
    """For each axis an event of 4,000 photons, which are born along it and leave it at 42 degrees."""
    turn, along_mm = np.random.default_rng(0).uniform(0, [[2 * np.pi], [1000]], (2, 4000))
    cone = np.column_stack([np.full(4000, 0.743), 0.669 * np.cos(turn), 0.669 * np.sin(turn)])
    position = np.stack([np.outer(along_mm, axis) for axis in axes])
    direction = np.stack([cone @ axes_along(np.array(axis)) for axis in axes])
    values = {f"Pos{name}": position[..., at] for at, name in enumerate("XYZ")}
    values |= {f"Dir{name}": direction[..., at] for at, name in enumerate("XYZ")}
    values |= {"Time": np.tile(along_mm / 300, (3, 1)), "Wavelength": np.full((3, 4000), 400.0)}
    return {f"Photon{name}": ak.from_regular(array) for name, array in values.items()}


AIMS = [(0.0, 0.0, 1.0), (0.6, 0.0, 0.8), (0.0, 0.0, -1.0)]


def tracks(parents):
    directions = {f"TrackInfo_Dir{name}": ak.Array([[0.5, aim[at]] for aim in AIMS]) for at, name in enumerate("XYZ")}
    return directions | {"TrackInfo_ParentTrackID": ak.Array(parents)}


def test_photons_are_turned_from_the_direction_of_their_primary(tmp_path):
    with PhotonFile(write(tmp_path / "a.root", [4000] * 3, cones(AIMS) | tracks([[1, 0]] * 3))) as file:
        for photons in file:
            np.testing.assert_allclose(photons.direction[:, 2], 0.743)
            np.testing.assert_allclose(photons.position_m, np.outer(photons.time_ns, [0, 0, 0.3]), atol=1e-9)
    with pytest.raises(InputError, match="event 1: expected one primary with a direction but found 2"):
        PhotonFile(write(tmp_path / "b.root", [4000] * 3, cones(AIMS) | tracks([[1, 0], [0, 0], [1, 0]])))[1]


def test_a_gun_that_was_aimed_elsewhere_is_told_by_its_light(tmp_path):
    with pytest.warns(InputWarning, match=r"does not go along \+z"):
        PhotonFile(write(tmp_path / "a.root", [4000] * 3, cones(AIMS))).close()
    with warnings.catch_warnings(action="error", category=InputWarning):
        PhotonFile(write(tmp_path / "b.root", [4000] * 3, cones(AIMS[:1] * 3))).close()
