"""What the manual tells its reader to type is well formed. `make docs` checks its links."""

import ast
import re
import shlex
import tomllib
from pathlib import Path

import typer

import lumigrad as lg
from lumigrad.cli.main import app

ROOT = Path(__file__).parents[1]
TEXT = "\n".join(path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])


def blocks(language):
    found = re.findall(rf"^```{language}\n(.*?)^```", TEXT, re.M | re.S)
    assert found
    return found


def test_every_command_takes_the_flags_that_it_is_given():
    for line in re.findall(r"^lumigrad (.*)", "".join(blocks("sh")), re.M):
        command, words = typer.main.get_command(app), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context(line, words)


def test_python_parses_and_uses_only_public_names():
    for text in blocks("python"):
        ast.parse(text)
    assert set(re.findall(r"\blg\.(\w+)", TEXT)) <= set(lg.__all__)


def test_every_toml_parses_and_every_detector_that_names_no_file_loads(tmp_path):
    detectors = [text for text in blocks("toml") if set(tomllib.loads(text)) & {"base", "medium", "inner"}]
    for text in detectors:
        if not re.search(r'\.(csv|dat|toml|txt)"', text):
            (tmp_path / "detector.toml").write_text(text)
            assert len(lg.load_detector(tmp_path / "detector.toml").geometry) >= 900
