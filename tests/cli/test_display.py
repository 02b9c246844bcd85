from dataclasses import replace

import numpy as np
import pytest

from lumigrad.cli.main import run
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.io.events.formats import write_events
from lumigrad.io.results.track_tables import read_fits, read_truth, write_fits
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.studies.resolution import evaluate
from lumigrad.tracking.inspect import Inspection
from lumigrad.tracking.results.fits import EventFit, TrackFit


@pytest.fixture(scope="module")
def detector():
    return preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})


@pytest.fixture(scope="module")
def event(detector):
    return simulate(detector, Gun.single("mu", 400.0), tracks="emitter").event(0)


def test_the_true_track_predicts_the_event_in_any_frame_and_clock(detector, event):
    frame, (true,) = Frame((100.0, 20.0, -5.0), ((0, 0, 1), (1, 0, 0), (0, 1, 0))), event.truth
    position_m, direction = frame.point_to_user(true.position_m), frame.direction_to_user(true.direction)
    moved = replace(true, position_m=tuple(position_m), direction=tuple(direction), t0_ns=true.t0_ns + 1e9)
    hits = Hits(event.hits.sensor, event.hits.charge_pe, event.hits.time_ns + 1e9)
    light = Inspection(replace(detector, frame=frame), hits, [moved]).light()
    assert light.charge_pe.sum() == pytest.approx(hits.charge_pe.sum(), rel=0.08)
    assert np.corrcoef(light.charge_pe[hits.sensor], hits.charge_pe)[0, 1] > 0.9
    assert abs(np.median((hits.time_ns - light.first_ns[hits.sensor])[hits.charge_pe > 5])) < 5


def test_the_gradient_of_a_landscape_is_the_slope_of_its_loss(detector, event):
    inspection = Inspection(detector, event.hits, event.truth)
    linearise = inspection.loss("across_m", "t0_ns", "tilt_deg", "energy_percent")
    for away in np.diag([0.3, 2, 4, 30]):
        slope = (linearise(1.1 * away).loss - linearise(0.9 * away).loss) / 0.2
        assert linearise(away).gradient @ away == pytest.approx(slope, rel=0.25)
    with pytest.raises(InputError, match="did you mean 'along_m'"):
        inspection.loss("along")


def test_display_writes_each_format_and_refuses_bad_input(detector, event, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_events("a<b>.h5", [event] * 3, detector)
    write_fits(
        "fits.csv", enumerate([EventFit("ok", (TrackFit(event.truth[0], 1, (1, 1, 1), 1, 1),)), EventFit("bad")])
    )
    display = ["display", "a<b>.h5", "--fits", "fits.csv"]
    assert run([*display, "-o", "event.html"]) == 0
    page = (tmp_path / "event.html").read_text(encoding="utf-8")
    assert "<title>a&lt;b&gt;.h5, event 0</title>" in page
    assert "predicted charge" in page
    assert run([*display, "--event", "1", "-o", "event.png"]) == 0
    assert "failed (bad)" in capsys.readouterr().err
    assert (tmp_path / "event.png").read_bytes().startswith(b"\x89PNG")
    for arguments, message in {
        "-o event.png": "--force",
        "-o event.gif": ".png, .pdf or .html",
        "--event 2 -o new.png": "no row for event 2",
        "--event 3 -o new.png": "no event 3",
    }.items():
        assert run([*display, *arguments.split()]) == 2
        assert message in capsys.readouterr().err


def test_the_demo_fits_its_events_and_can_run_again(detector, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("lumigrad.detector.presets.preset", lambda name: detector)
    assert run(["demo", "-o", str(tmp_path)]) == 0
    assert evaluate(read_fits(tmp_path / "fits.csv"), read_truth(tmp_path / "events.h5")).vertex_cm < 60
    first = capsys.readouterr().out
    (tmp_path / "event.png").write_text("mine")
    assert run(["demo", "-o", str(tmp_path)]) == 0
    assert capsys.readouterr().out == first
    assert (tmp_path / "event.png").read_text() == "mine"
