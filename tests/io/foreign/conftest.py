"""The makers of experiments' files are shared with the benchmarks."""

import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
sys.path.append(str(ROOT / "benchmarks"))


@pytest.fixture
def samples() -> Path:
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the experiments' own sample files are not here")
    return folder
