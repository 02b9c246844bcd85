import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from lumigrad.detector.presets import preset
from lumigrad.errors import InputError
from lumigrad.particles import Particle
from lumigrad.plots.charts import chart_of
from lumigrad.plots.event import event_figure
from lumigrad.plots.files import save_figure
from lumigrad.plots.page import event_page
from lumigrad.plots.scene import cone
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.inspect import ExpectedLight

TURNED = {"centre_m": (100, 20, -5), "axes": ((0, 0, 1), (1, 0, 0), (0, 1, 0))}
GEOMETRIES = {
    "cylinder": ("sk-like", {"radius_m": 5, "height_m": 10, "sensors": 900}),
    "sphere": ("juno-like", {"radius_m": 5, "sensors": 500}),
    "box": ("box", {"sensors": 600}),
    "strings": ("orca-like", {"strings": 7}),
}
MUON = Particle("mu", 500.0, (100.5, 20.3, -5.2), (0.6, 0.0, 0.8))
TITLE = r"</title><script>document.title='taken'</script> $\frac{$ {plot}"
HITS = Hits([3, 7, 3, 9, 11, 12], [1.0, 5.0, 2.0, np.nan, 1.0, 1e300], 1e9 + np.array([4.0, 2.0, 3.0, 1.0, 9.0, 5.0]))


@pytest.fixture(scope="module", params=GEOMETRIES)
def detector(request):
    name, geometry = GEOMETRIES[request.param]
    return preset(name, geometry=geometry | TURNED)


def some_light(detector):
    return ExpectedLight(*np.random.default_rng(0).uniform(0, 2, (4, len(detector.geometry))))


def test_a_chart_keeps_sensors_apart_and_inside_its_outline(detector):
    chart = chart_of(detector.geometry)
    flat = np.hstack([view(detector.geometry.positions_m()) for view in chart.views])
    assert KDTree(flat).query(flat, k=2)[0][:, 1].min() > 0.25 * chart.dot_m
    corners = np.concatenate(chart.outlines)
    assert np.all((flat.reshape(-1, 2) >= corners.min(0) - 1e-4) & (flat.reshape(-1, 2) <= corners.max(0) + 1e-4))


def test_the_ring_is_at_the_cherenkov_angle_in_the_users_frame(detector):
    ring = cone(detector, MUON)[1]
    offset = detector.frame.point_to_user(ring) - MUON.position_m
    angle_deg = np.degrees(np.arccos(offset @ MUON.direction / np.linalg.norm(offset, axis=1)))
    assert np.ptp(angle_deg) < 1e-3
    assert 40 < angle_deg[0] < 42.5
    if detector.geometry.shape.walled:
        np.testing.assert_allclose(detector.geometry.shape.depth_m(ring), 0, atol=1e-4)


def test_every_shape_draws_its_hits_and_keeps_text_as_text(detector, tmp_path):
    slow, outside = Particle("mu", 20.0, MUON.position_m, (0, 0, 1)), Particle("e", 9.0, (1e4, 0, 0), (0, 0, 1))
    assert len(cone(detector, slow)[1]) == len(cone(detector, outside)[1]) == 0
    figure = event_figure(detector, HITS, [MUON, slow, outside], some_light(detector), TITLE)
    dots = [one for one in figure.axes[0].collections if isinstance(one, EllipseCollection)][-1]
    assert dots.get_array().tolist() == [1, 3, 5]
    where = chart_of(detector.geometry).views[-1](detector.geometry.positions_m()[[11, 3, 7]])
    np.testing.assert_allclose(dots.get_offsets(), where)
    assert any("scintillation" in axes.get_title() for axes in figure.axes)
    save_figure(figure, tmp_path / "event.png", dpi=30)


@pytest.mark.parametrize("detector", ["cylinder"], indirect=True)
def test_an_empty_event_is_drawn_and_saved_reproducibly(detector, tmp_path):
    nothing = Hits([], [], [])
    for name in ("a.pdf", "b.pdf"):
        save_figure(figure := event_figure(detector, nothing), tmp_path / name, dpi=30)
    assert (tmp_path / "a.pdf").read_bytes() == (tmp_path / "b.pdf").read_bytes()
    assert "<title>Event</title>" in event_page(detector, nothing)
    with pytest.raises(InputError, match=r"\.png or \.pdf"):
        save_figure(figure, tmp_path / "a.jpg")


PROBE = """<script>addEventListener("load", () => setTimeout(async () => {
  const plot = document.getElementById("event"), shown = () => plot.data.filter(t => t.visible).map(t => t.name);
  const before = shown();
  plot.querySelectorAll(".updatemenu-button")[1].dispatchEvent(new MouseEvent("click", {bubbles: true}));
  await new Promise(done => setTimeout(done, 200));
  const drawn = Boolean(plot._fullLayout.scene._scene.glplot);
  const fetched = performance.getEntriesByType("resource").length;
  document.body.dataset.probe = [before, shown(), drawn, fetched, document.title].join("|");
}, 200))</script></body>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on PATH")
@pytest.mark.parametrize("detector", ["cylinder"], indirect=True)
def test_the_page_draws_and_switches_in_a_browser_with_no_network(detector, tmp_path):
    head, _, tail = event_page(detector, HITS, [MUON], some_light(detector), TITLE).rpartition("</body>")
    (page := tmp_path / "event.html").write_text(head + PROBE + tail, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--enable-unsafe-swiftshader", "--disable-quic", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=400,300", "--virtual-time-budget=1500"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(["chromium", *flags, "--dump-dom", page.as_uri()], capture_output=True, timeout=180)
    probe = re.search(r'<body[^\n]*data-probe="([^"]*)"', shown.stdout.decode())
    assert probe, shown.stderr.decode()[-2000:]
    assert html.unescape(probe[1]) == f"charge|time|true|0|{TITLE}"
