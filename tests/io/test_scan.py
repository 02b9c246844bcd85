import re

import pytest

from lumigrad.errors import InputError
from lumigrad.io.scan import read_scan


def scan_from(tmp_path, text):
    (tmp_path / "scan.toml").write_text(text)
    return read_scan(tmp_path / "scan.toml")


def test_designs_are_crossed_with_varied_values_and_costed(tmp_path):
    (tmp_path / "tank.toml").write_text("[sensors]\ntransit_spread_ns = 0.7")
    scan = scan_from(
        tmp_path,
        """
        detector = "tank.toml"
        design = [{geometry.shape = "sphere"}, {"geometry.height_m" = 20, medium.rayleigh_m.factor = 0.5}]
        vary = {geometry.sensors = [100, 200], energy_mev = [300]}
        cost.term = [{price = 2, powers.geometry.sensors = 2}, {price = 10, powers = {"geometry.height_m" = 1}}]
        """,
    )
    designs = scan.designs()
    found = [(one.settings.geometry.shape, one.settings.geometry.sensors, one.energy_mev) for one in designs]
    assert found == [(shape, count, 300) for shape in ("sphere", "cylinder") for count in (100, 200)]
    assert {one.settings.sensors.transit_spread_ns for one in designs} == {0.7}
    assert [scan.cost(one) for one in designs] == [20_000, 80_000, 20_200, 80_200]
    assert designs[2].value("medium.rayleigh_m.factor") == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "upgrade"),
        ("event = 3", "did you mean 'events'"),
        ('detector = "sk-lik"', "did you mean 'sk-like'"),
        ("vary.geometry.sensor = [1]", "did you mean 'sensors'"),
        ("vary.geometry.sensors = 100", "list of values"),
        ("vary.geometry.sensors = []", "list of values"),
        ("vary.geometry.sensors = [100, 90000]", "geometry.sensors = 90000: geometry: 90000 sensors"),
        ("vary.energy_mev = [-1]", "energy_mev"),
        ("vary.rays = [5000]", 'method = "rays"'),
        ("vary.energy_mev = [500]\ndesign = [{energy_mev = 300}]", "keep one"),
        (f"vary.energy_mev = {[*range(1, 41)]}\nvary.geometry.sensors = {[*range(1, 41)]}", "limit of 1,000"),
        ("cost.term = [{price = 1, powers.geometry.sensor = 1}]", "'geometry.sensor' is not a positive number"),
        ('cost.term = [{price = 1, powers.geometry.sensors = "2"}]', "the power of"),
        ("cost = {limit = 5, term = [{price = 6}]}", "cheapest design costs 6"),
    ],
)
def test_a_bad_scan_is_refused_in_one_line(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        scan_from(tmp_path, text)
    assert "scan.toml" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_an_empty_file_is_no_scan(tmp_path):
    (tmp_path / "scan.toml").write_text("# nothing\n")
    with pytest.raises(InputError, match="the file is empty"):
        read_scan(tmp_path / "scan.toml")
