"""Compiled code is kept between runs of the tests, and shared with the processes they start."""

import gc
import os
from pathlib import Path

import jax
import pytest

from lumigrad.cache import use_cache
from lumigrad.geant4 import datasets, session

use_cache(os.environ.get("LUMIGRAD_CACHE") or Path(__file__).parents[1] / ".test_cache")
gc.set_threshold(50_000, 20, 100)  # Traced programs pile up, and each full collection walks them all.


@pytest.fixture
def real_data(monkeypatch):
    """Geant4's data sets. CI keeps them in TEST_GEANT4_DATA, so that all other tests run without them."""
    if folder := os.environ.get("TEST_GEANT4_DATA"):
        monkeypatch.setenv("GEANT4_DATA_DIR", folder)
    elif not (session.installed() and datasets.find_data().folders):
        pytest.skip(f"it needs the geant4 extra, and the data sets: {datasets.COMMAND}")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each program takes hundreds of Linux's 65,530 memory maps, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
