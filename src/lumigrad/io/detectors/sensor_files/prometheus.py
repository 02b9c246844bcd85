"""Prometheus's `.geo`: a few lines of metadata, then `x y z string module` for each module."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError, unknown
from lumigrad.io.detectors.sensor_files.rows import Row, columns_of, content, positions_m
from lumigrad.io.tables import units
from lumigrad.io.tables.text import read_lines

_HEADING = re.compile(r"\s*###\s*(metadata|modules)\s*###", re.I)
_MEDIA = {"ice": "ice", "water": "sea"}
_DEFAULT_RADIUS_M = 0.3
"""What Prometheus writes unless it is told otherwise. It never reads the radius back."""
_NO_REAL_RADIUS = (
    "the DOM radius of 30 cm is Prometheus's default, which it does not use itself: "
    "it was set aside"
)


def matches(lines: Sequence[str]) -> bool:
    return any(map(_HEADING.match, lines))


def read(path: Path, unit: str) -> Measured:
    """The modules, numbered from 0 in the order of their strings and their places on them."""
    lines = read_lines(path)
    headings = enumerate(map(_HEADING.match, lines))
    start = {heading[1].lower(): at for at, heading in headings if heading}.get("modules")
    if start is None:
        raise InputError(f"{path}: found no line '### Modules ###'; put it above the modules")
    medium, radius_m = _metadata(path, lines[:start])
    rows = list(content(lines[start:], first=start + 1))
    column = columns_of(path, rows, "x y z string module")
    labels = np.column_stack([column["string"].integers(), column["module"].integers()])
    _, numbers, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    column["module"].require(
        counts[numbers] == 1, "is listed twice on its string; keep one of them"
    )
    strings = len(set(labels[:, 0]))
    note = f"modules are numbered from 0 in the order of string and module, on {strings} strings"
    is_default = radius_m is not None and np.isclose(radius_m, _DEFAULT_RADIUS_M)
    return Measured(
        positions_m(column, unit),
        numbers,
        radius_m=None if radius_m is None or is_default else np.full(len(rows), radius_m),
        medium=medium,
        format="Prometheus .geo",
        notes=(note,),
        assumptions=(_NO_REAL_RADIUS,) if is_default else (),
    )


def _metadata(path: Path, lines: Sequence[str]) -> tuple[str, float | None]:
    """The medium, and the modules' radius in metres if it is given."""
    medium = radius_m = None
    for row in content(lines):
        key, _, value = map(str.strip, " ".join(row.words).partition(":"))
        name, unit = units.split_name(key)
        if name == "medium":
            if value.lower() not in _MEDIA:
                raise unknown("medium", value[:40], _MEDIA, f"{path}, line {row.line}")
            medium = _MEDIA[value.lower()]
        elif name == "domradius":
            radius = columns_of(path, [Row(row.line, value.split())], "radius")["radius"]
            radius_m = radius.in_unit("m", unit or "cm")[0]
    if medium is None:
        raise InputError(
            f"{path}: found no medium; add 'Medium: ice' or 'Medium: water' above the modules"
        )
    return medium, radius_m
