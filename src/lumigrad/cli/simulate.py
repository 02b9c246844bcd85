"""`lumigrad simulate`."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError, unknown

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector
    from lumigrad.simulation.run import Simulation


def simulate(
    detector_name: common.DetectorName,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help=".h5, or a hits table: .csv or .parquet."
        ),
    ],
    particle: Annotated[
        list[str],
        typer.Option(
            metavar="mu|e|gamma|pi0", help="Repeat it for several particles from one vertex."
        ),
    ],
    energy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MEV|LOW:HIGH",
            help="Kinetic energy, or a uniform range. Once, or once per particle.",
        ),
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(
            "--count", "-n", min=1, metavar="N", help="Events: 1, or all of --photons, by default."
        ),
    ] = None,
    direction: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z|random", help="Once, or once per particle. Random by default."),
    ] = None,
    vertex: Annotated[
        str,
        typer.Option(
            metavar="X,Y,Z|random",
            help="In metres. A random one keeps the tracks inside if it can.",
        ),
    ] = "random",
    fiducial: Annotated[
        float,
        typer.Option(metavar="SCALE", help="Random vertices fill the detector scaled by this."),
    ] = 0.7,
    t0: Annotated[
        float | None,
        typer.Option(metavar="NS", help="The start. Uniform within 15 ns of 0 by default."),
    ] = None,
    generator: Annotated[
        str,
        typer.Option(
            metavar="auto|geant4|emitter",
            help="What makes tracks. auto is Geant4 if it is installed.",
        ),
    ] = "auto",
    emitter: common.Emitters = None,
    photons: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Take the light and the energies from a PhotonSim ROOT file."
        ),
    ] = None,
    seed: common.Seed = 0,
    layout: Annotated[
        str, typer.Option(metavar="lumigrad|watchmal", help="The layout of an .h5 output.")
    ] = "lumigrad",
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the truth as a table.")
    ] = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Simulate events, photon by photon."""
    common.check_output(output, force or resume, detector_name, photons)
    if truth:
        common.check_output(truth, force or resume, detector_name, photons)
        if truth.resolve() == output.resolve():
            raise InputError(f"{truth}: this is both the output and --truth; give two names")
    emitters = common.pairs(emitter, "--emitter", "mu=muon.npz")
    aim = {"position_m": _triple(vertex, "--vertex"), "t0_ns": t0, "fiducial": fiducial}
    directions = [
        _triple(text, "--direction")
        for text in _each(direction or ["random"], particle, "--direction")
    ]
    if photons and (energy or emitters or generator != "auto" or len(particle) > 1):
        raise InputError(
            "--photons sets the light and the energy; give one --particle, and no --energy or generator"
        )
    energies = (
        [] if photons else [_energy(text) for text in _each(energy or [], particle, "--energy")]
    )

    from lumigrad.batch.events import simulate_file
    from lumigrad.batch.jobs import digest, digests
    from lumigrad.batch.pool import usable_cores
    from lumigrad.batch.run import Batch
    from lumigrad.io import limits
    from lumigrad.io.detectors.file import load_detector
    from lumigrad.io.events.formats import output_layout
    from lumigrad.io.tables.table import check_suffix

    output_layout(output, layout)
    if truth:
        check_suffix(truth)
    limits.EVENTS.check(count or 1, "--count")
    detector = load_detector(detector_name)
    build: Callable[[], Simulation]
    if photons:
        build = partial(
            _replay,
            detector,
            photons.absolute(),
            particle[0],
            count,
            seed,
            direction=directions[0],
            **aim,
        )
    else:
        shots = list(zip(particle, energies, directions, strict=True))
        build = _gun(detector, shots, aim, count or 1, seed, generator, emitters)
    settings: dict[str, Any] = {
        "gun": [particle, energies, directions],
        "choice of emitters": digests(emitters),
        **aim,
    }
    settings["file of photons"] = digest(photons) if photons and photons.is_file() else None
    with common.progress_bar("simulating") as progress:
        batch = Batch(workers, scheduler, usable_cores(), resume, force, progress)
        sizes = simulate_file(build, output, settings, batch, layout, truth)
    if not any(sizes):
        common.warn(
            f"no light was detected, so {output} has all its columns but no hits; is the energy below threshold?"
        )
    elif 0 in sizes:
        common.warn(f"no light was detected in {sizes.count(0)} of the {len(sizes)} events")
    common.say(f"wrote {output}: {len(sizes)} events, {sum(sizes)} hits")


def _gun(
    detector: "Detector",
    shots: list[Any],
    aim: dict[str, Any],
    count: int,
    seed: int,
    generator: str,
    emitters: Any,
) -> Callable[[], "Simulation"]:
    """The source of tracks is chosen here, once, so that no worker can fall back to another."""
    from lumigrad.simulation import run, tracks
    from lumigrad.simulation.gun import Gun, Shot

    gun = Gun(tuple(Shot(*shot) for shot in shots), **aim)
    if emitters and generator not in ("auto", "emitter"):
        raise InputError(
            f"--emitter does not apply to --generator {generator}; leave one of them out"
        )
    if emitters or generator == "emitter":
        common.warn("tracks do not fluctuate, since their light is sampled from the mean emitters")
    maker = tracks.EmitterTracks(emitters) if emitters else tracks.choose_tracks(generator)
    return partial(run.simulate, detector, gun, count, seed, maker)


def _replay(
    detector: "Detector", path: Path, kind: str, count: int | None, seed: int, **aim: Any
) -> "Simulation":
    from dataclasses import replace

    from lumigrad.io.events.photonsim import PhotonFile
    from lumigrad.particles import MASS_MEV
    from lumigrad.simulation.run import replay_photons

    if kind not in MASS_MEV:
        raise unknown("particle", kind, MASS_MEV)
    file = PhotonFile(path)
    simulation = replay_photons(detector, file, kind, file.energy_mev, count, seed, **aim)
    return replace(simulation, description="photons from a PhotonSim file", close=file.close)


def _each(values: list[str], particles: list[str], option: str) -> list[str]:
    if len(values) not in (1, len(particles)):
        raise InputError(
            f"{option} was given {len(values)} times; give it once, or once for each --particle"
        )
    return values * (len(particles) // len(values))


def _numbers(text: str, separator: str) -> list[float]:
    """Empty unless every part is a finite number."""
    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _energy(text: str) -> float | tuple[float, ...]:
    numbers = _numbers(text, ":")
    if len(numbers) not in (1, 2):
        raise InputError(
            f"--energy {text!r}: expected MeV as a number or a range, such as 1000 or 200:2000"
        )
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _triple(text: str, option: str) -> tuple[float, ...] | None:
    numbers = _numbers(text, ",")
    if text != "random" and len(numbers) != 3:
        raise InputError(f"{option} {text!r}: expected random, or three numbers such as 0,-1.5,2")
    return tuple(numbers) or None
