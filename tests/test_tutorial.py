"""The tutorial's own files, commands and code run, print what its page shows, and find what it hid.

`python tests/test_tutorial.py` prints their output, and renews the page's pictures.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli.main import run

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
TEXT = PAGE.read_text(encoding="utf-8")
BLOCKS = re.findall(r"(?:`([^`\s]+)`:\n\n)?^```(\w+)\n(.*?)^```", TEXT, re.M | re.S)
"""Each block's file name if it has one, its language and its text."""
PICTURES = [PAGE.parent / path for path in re.findall(r"!\[.*\]\((.*)\)", TEXT)]


def follow() -> str:
    """Do in the working folder all that the page says, but for the install, which is `bash`. Return what is printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        for name, language, text in BLOCKS:
            if language == "toml":
                Path(name).write_text(text)
            elif language == "python":
                exec(text, {})
            elif language == "sh":
                for line in text.splitlines():
                    program, *arguments = shlex.split(line)
                    status = run(arguments) if program == "lumigrad" else subprocess.call(line, shell=True)
                    assert status == 0, f"{line}\n{printed.getvalue()}"
    return printed.getvalue()


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("tutorial")):
        yield follow()


def wording(text):
    """Without its spaces and the values of its numbers, whose last digits depend on the processor."""
    return "".join(re.sub(r"\d[\d.,]*", "0", text).split())


def test_the_page_shows_what_is_printed_and_drawn(printed):
    shown = [line for _, language, text in BLOCKS if language == "text" for line in text.splitlines()]
    assert shown and [line for line in shown if wording(line) not in wording(printed)] == []
    assert PICTURES and all(Path(path.name).read_bytes().startswith(b"\x89PNG") for path in PICTURES)


def test_the_calibration_finds_the_water_and_the_faulty_sensors(printed):
    for name, hidden in {"rayleigh_m": 70.3, "absorption_m": 40.0, "quantum_efficiency": 0.181}.items():
        value, error = map(float, re.search(rf"{name}@400 +(\S+) +\+- (\S+)", printed).groups())
        assert abs(value - hidden) < 3.5 * error and error < 0.2 * hidden
    assert "dead sensors, masked: 100\n" in printed
    table = np.genfromtxt("calibrated/efficiencies.csv", delimiter=",", names=True)
    assert table["efficiency"][500] == pytest.approx(0.6, abs=3.5 * table["error"][500])


def test_calibrating_mends_the_energy(printed):
    before, after = (
        lg.evaluate(lg.read_fits(name), lg.read_truth("truth.csv")) for name in ("before.csv", "after.csv")
    )
    assert (after.events, after.failed) == (10, 0) and after.vertex_cm < 30 and after.direction_deg < 3
    assert after.momentum_percent < 4 and before.momentum_percent > 15
    assert printed.count("the model does not fit the amount of light") == 1


if __name__ == "__main__":
    lg.use_cache()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(follow())
        for picture in PICTURES:
            shutil.copy(picture.name, picture)
