"""Neutrino generators' files, each recognised by its content."""

from collections.abc import Iterator
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.geometry.frame import Triple
from lumigrad.io.interactions.genie import read_trees
from lumigrad.io.interactions.hepmc import read_hepmc
from lumigrad.io.interactions.nuance import read_nuance
from lumigrad.io.tables.text import check_size, container, iter_lines, shown
from lumigrad.simulation.interactions import Interaction, Interactions


def read_interactions(
    path: str | Path,
    *,
    vertex: str | Triple = "file",
    fiducial: float = 0.7,
    t0_ns: float | None = None,
    skip_unknown: bool = False,
) -> Interactions:
    """NUANCE text, GENIE's `gst` or RooTracker tree, or NuHepMC, to give to `simulate`.

    `vertex` is `file`, `random`, or a place for all. `fiducial` and `t0_ns` are as for a `Gun`.
    With `skip_unknown`, a particle that cannot be followed is left out and counted, not refused.
    """
    events = list(_read(Path(path)))
    if not events:
        raise InputError(f"{path}: it holds no interaction; check the generator's output")
    return Interactions(events, str(path), vertex, fiducial, t0_ns, skip_unknown)


def _read(path: Path) -> Iterator[Interaction]:
    if container(path) == "ROOT":
        return read_trees(path)
    check_size(path)
    lines = (line.partition("#")[0].strip() for line in iter_lines(path))
    first = next(filter(None, lines), "$")
    if first.startswith("HepMC::"):
        return read_hepmc(path)
    if first.startswith("$") or first.lower() == "begin":
        return read_nuance(path)
    raise InputError(
        f"{path}: it starts with {shown(first)}, not with '$ begin' or 'HepMC::'; "
        "give NUANCE text, NuHepMC, or a gst or RooTracker tree"
    )
