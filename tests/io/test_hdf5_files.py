"""HDF5 event files as other programs write them, hold them open and read them."""

import errno
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest

from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.io.events import event_file, watchmal
from lumigrad.io.events.formats import write_events
from lumigrad.io.events.hdf5_layouts import open_hdf5_events
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event, Identity

HITS = {"hit_pmt": np.arange(400), "hit_charge": np.ones(400), "hit_time": np.arange(400.0)}


def event(number=0, kind="mu", energy_mev=300.0):
    hits = Hits(np.arange(number + 1), np.ones(number + 1), np.full(number + 1, 7.5))
    return Event(number, hits, (Particle(kind, energy_mev, (0.0, 0.0, 0.0), (1.0, 0.0, 0.0)),))


def write(path, libver=None, **options):
    with h5py.File(path, "w", libver=libver) as file:
        file["event_hits_index"] = [0, 398]
        for name, values in HITS.items():
            file.create_dataset(name, data=values, **options)
    return path


def last_times(path):
    with open_hdf5_events(path) as events:
        return events[-1].hits.time_ns.tolist()


def test_watchmal_can_map_our_hits_into_memory_and_finds_all_that_it_expects(tmp_path, monkeypatch):
    monkeypatch.setattr(watchmal, "BLOCK", 4)
    path = tmp_path / "a.h5"
    # The wall is 3 m away, and a muon is taken to lose 200 MeV in each metre.
    events = [event(0, "mu", 500), event(1, "mu", 630), event(2, "mu", 700), event(3, "pi0", 700)]
    watchmal.write_watchmal(path, events, preset("box", geometry={"sensors": 100}))
    assert list(tmp_path.iterdir()) == [path]
    with h5py.File(path) as file:
        for name, field in zip(HITS, ("sensor", "charge_pe", "time_ns"), strict=True):
            stored = file[name]
            mapped = np.memmap(path, stored.dtype, "r", stored.id.get_offset(), stored.shape)
            assert mapped.tolist() == [value for one in events for value in getattr(one.hits, field)]
        assert file["labels"][:].tolist() == [2, 2, 2, 3]
        assert file["veto"][:].tolist() == [False, True, True, False]
        assert file["veto2"][:].tolist() == [False, False, True, False]
        assert file["root_files"].shape == file["event_ids"].shape == (4,)
    with open_hdf5_events(path) as found:
        assert (found.truth(3)[0].kind, found.truth(3)[0].energy_mev) == ("pi0", pytest.approx(700))


def test_a_total_energy_below_the_mass_is_named_and_left_unread(tmp_path):
    write_events(tmp_path / "a.h5", [event(0), event(1), event(2, "e")], layout="watchmal")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["energies"][1:] = [[80], [0.3]]
    with open_hdf5_events(tmp_path / "a.h5") as events:
        with pytest.warns(InputWarning, match="event 1 and 1 more: .*'energies' is total energy in MeV"):
            assert [len(one.truth) for one in events] == [1, 0, 0]
        assert len(events[1].hits) == 2


def test_events_keep_their_own_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(event_file, "BLOCK", 150)
    ours, theirs = tmp_path / "ours.h5", tmp_path / "theirs.h5"
    given = [Identity(), Identity(), Identity("été.root", -1, 0, 2**62, 3), Identity(None, 7, event_id=0)]
    events = [replace(event(number), identity=one) for number, one in enumerate(given)]
    write_events(ours, events)
    write_events(theirs, events, layout="watchmal")
    with open_hdf5_events(ours) as found:
        by_place = [Identity(str(ours), event_id=number) for number in (0, 1)]
        assert [one.identity for one in found] == [*by_place, given[2], given[3]._replace(file=str(ours))]
    with open_hdf5_events(theirs) as found:
        assert found.identity(1) == Identity(str(theirs), event_id=1)
        assert found.identity(2) == Identity("été.root", event_id=2**62)
    write_events(tmp_path / "plain.h5", events[:2])
    with h5py.File(ours) as new, h5py.File(tmp_path / "plain.h5") as plain:
        assert (new.attrs["format_version"], plain.attrs["format_version"]) == (2, 1)


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"locking": False}])
def test_a_file_that_this_program_has_open_is_read(tmp_path, options):
    with h5py.File(write(tmp_path / "a.h5", "latest"), **options):
        assert last_times(tmp_path / "a.h5") == [398, 399]


def test_a_file_that_we_have_open_is_open_to_h5py_too(tmp_path):
    with open_hdf5_events(write(tmp_path / "a.h5")), h5py.File(tmp_path / "a.h5") as file:
        assert len(file["hit_pmt"]) == 400


def test_a_file_that_another_program_may_write_is_read_or_said_to_be_open(tmp_path):
    paths = [write(tmp_path / "old.h5"), write(tmp_path / "new.h5", "latest")]
    hold = "import h5py, sys; held = [h5py.File(name, 'r+') for name in sys.argv[1:]]; print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, *paths], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert last_times(paths[0]) == [398, 399]
        with pytest.raises(InputError, match="open elsewhere"):
            last_times(paths[1])
        other.communicate(b"\n")


@pytest.mark.parametrize("layout", ["lumigrad", "watchmal"])
def test_a_file_system_without_locks_is_written_and_read(tmp_path, monkeypatch, layout):
    usual = h5py.File.__init__

    def without_locks(self, name, *arguments, **options):
        if isinstance(name, type(tmp_path)) and options.get("locking") is not False:
            raise OSError(errno.ENOLCK, "unable to lock file")
        usual(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    write_events(tmp_path / "a.h5", [event()], layout=layout)
    assert last_times(tmp_path / "a.h5") == [7.5]


def refer(path, source, how):
    with h5py.File(path, "w") as file:
        file["event_hits_index"] = [0, 398]
        for name, values in HITS.items():
            if how == "link":
                file[name] = h5py.ExternalLink(source, name)
            else:
                layout = h5py.VirtualLayout(values.shape, values.dtype)
                layout[:] = h5py.VirtualSource(source, name, values.shape)
                file.create_virtual_dataset(name, layout)
    return path


@pytest.mark.parametrize("how", ["virtual", "link"])
def test_hits_that_are_kept_in_another_file_need_that_file(tmp_path, how):
    source = write(tmp_path / "source.h5")
    refer(tmp_path / "middle.h5", "/moved/since/source.h5", how)
    path = refer(tmp_path / "a.h5", "middle.h5", how)
    assert last_times(path) == [398, 399]
    with h5py.File(source, "r+") as file:
        del file["hit_time"]
    with pytest.raises(InputError, match=r"source\.h5, which has no dataset '/?hit_time'"):
        last_times(path)
    source.unlink()
    with pytest.raises(InputError, match=r"source\.h5, which is missing"):
        last_times(path)
    with pytest.raises(InputError, match="nesting"):
        last_times(refer(source, "a.h5", how))


def test_a_compression_filter_is_loaded_or_named(tmp_path):
    plugins = pytest.importorskip("hdf5plugin")
    path = write(tmp_path / "a.h5", **plugins.Blosc())
    read = "import sys; {}from lumigrad.io.events.hdf5_layouts import *; print(open_hdf5_events(sys.argv[1]).hits(1))"

    def output(prelude):
        done = subprocess.run([sys.executable, "-c", read.format(prelude), path], capture_output=True, text=True)
        return done.stdout + done.stderr

    assert "398" in output("")
    assert "filter 32001 (blosc); get the usual ones with: pip install" in output("sys.modules['hdf5plugin'] = None; ")
