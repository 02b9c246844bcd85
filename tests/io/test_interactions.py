"""One interaction, as each generator writes it, and as people damage it."""

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import lumigrad as lg
from lumigrad.cli.main import run

NUANCE = """# A comment.
$ begin
$ nuance 1
$ vertex 100 -50 0 7
$ track 14 800 0 0 1 -1
$ track 8016 14895.1 -999 -999 -999 -1
$ track 2212 1200 0 1 0 -2
$ track -13 505.6583755 0.6 0 0.8 0
$ track 22 6 0 -1 0 0
$ track 14 100 0 1 0 0
$ track 7015 13972.6 0 0 1 0
$ end
"""
HEPMC = """HepMC::Version 3.02.05
HepMC::Asciiv3-START_EVENT_LISTING
E 0 1 5
U GEV MM
A 0 lab_pos 1000 -500 0 1e-3
P 1 0 14 0 0 0.8 0.8 0 4
P 2 -1 2212 0 0.7 0 1.2 0.938 3
P 3 -1 -13 0.3 0 0.4 0.5056583755 0.1057 1
P 4 -1 22 0 -0.006 0 0.006 0 1
P 5 -1 2009900000 0 0 0 0 0 1
HepMC::Asciiv3-END_EVENT_LISTING
"""
SMALL = "[geometry]\nradius_m = 5\nheight_m = 10\nsensors = 900\n"


def gst(path):
    plain = dict(neu=14, Ev=0.8, pxv=0.0, pyv=0.0, pzv=0.8, fspl=-13, El=0.5056583755, pxl=0.3, pyl=0.0, pzl=0.4)
    plain |= dict(nf=2, vtxx=1.0, vtxy=-0.5, vtxz=0.0)
    lists = dict(pdgf=[22, 2000000101], Ef=[0.006, 0.02], pxf=[0.0, 0], pyf=[-0.006, 0], pzf=[0.0, 0])
    with uproot.recreate(path) as file:
        file.mktree("gst", {name: ak.Array([value]) for name, value in (plain | lists).items()})


def rootracker(path):
    """With arrays of a fixed length, of which the last row is left over from another event."""
    momenta = [[0, 0, 0.8, 0.8], [0, 0.7, 0, 1.2], [0.3, 0, 0.4, 0.5056583755], [0, -0.006, 0, 0.006], [1, 0, 0, 2]]
    branches = {"StdHepN": 4, "StdHepPdg": [14, 2212, -13, 22, 211], "StdHepStatus": [0, 14, 1, 1, 1]}
    branches |= {"StdHepP4": momenta, "EvtVtx": [1, -0.5, 0, 3.0]}
    with uproot.recreate(path) as file:
        file.mktree("gRooTracker", {name: np.array([value]) for name, value in branches.items()})


def text(content):
    return lambda path: path.write_text(content)


@pytest.mark.parametrize("write", [text(NUANCE), text(HEPMC), gst, rootracker])
def test_every_format_gives_the_same_interaction(tmp_path, write):
    write(tmp_path / "events")
    ((particles, neutrino, vertex_m),) = lg.read_interactions(tmp_path / "events").events
    assert [one.kind for one in (neutrino, *particles)] == ["nu_mu", "mu+", "gamma"]
    assert [one.energy_mev for one in (neutrino, *particles)] == pytest.approx([800, 400, 6])
    assert particles[0].direction == pytest.approx((0.6, 0, 0.8))
    assert particles[1].position_m == vertex_m == pytest.approx((1, -0.5, 0)) and particles[1].t0_ns == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NUANCE.replace("$ end\n", ""), "cut short"),
        (NUANCE.replace("505.6583755", "0.505"), "line 8: a mu\\+ has 0.505 MeV, which is less than its mass"),
        (NUANCE.replace("0.6 0 0.8", "-999 -999 -999"), "line 8: a mu\\+ moves, but has no direction"),
        (NUANCE.replace("0.6", "nan"), "line 8: 'nan' is not a finite number"),
        (NUANCE.replace("$ vertex 100 -50 0 7\n", ""), "line 4: this track has no"),
        (HEPMC.split("P 4")[0], "line 3: this event has 3 of its 5 particles"),
        (HEPMC.replace("GEV", "TEV"), "line 4: unknown units"),
        ("event,sensor\n", "give NUANCE text"),
        ("", "holds no interaction"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, content, message):
    (tmp_path / "bad").write_text(content)
    with pytest.raises(lg.InputError, match=message):
        lg.read_interactions(tmp_path / "bad")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from([NUANCE, HEPMC]), st.integers(0, 300), st.integers(0, 8), st.text("$E P-.e09\n", max_size=4))
def test_any_damage_gives_interactions_or_one_message(tmp_path_factory, content, at, length, instead):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(content[:at] + instead + content[at + length :])
    try:
        events = lg.read_interactions(path).events
    except lg.InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert all(one.energy_mev > 0 for event in events for one in event.particles)


def test_the_command_keeps_the_neutrino_and_counts_what_it_skips(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text(SMALL)
    (tmp_path / "beam.vec").write_text(NUANCE + NUANCE.replace("22 6 ", "4122 3000 "))
    command = "simulate -d small.toml --interactions beam.vec --generator emitter -o a.h5 --truth truth.csv"
    assert run(command.split()) != 0 and not (tmp_path / "a.h5").exists()
    assert "beam.vec, event 1: lumigrad cannot follow the particle PDG 4122" in capsys.readouterr().err
    assert run([*command.split(), "--skip-unknown", "--vertex", "random"]) == 0
    assert "left out 1 particles that we cannot follow: 1 PDG 4122" in capsys.readouterr().err
    with lg.read_events("a.h5") as (first, second):
        assert [one.kind for one in first.truth + second.truth] == ["mu", "gamma", "mu"]
        assert (first.neutrino.kind, first.neutrino.energy_mev) == ("nu_mu", 800)
        assert first.neutrino.position_m == first.truth[0].position_m != second.truth[0].position_m
        assert lg.read_truth("truth.csv") == {0: first.truth, 1: second.truth} and len(first.hits) > 100
    assert ",nu_mu,800" in (tmp_path / "truth.csv").read_text()
