"""`lumigrad simulate`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import flag, option
from lumigrad.io import limits

if TYPE_CHECKING:
    from lumigrad.simulation.run import Simulation


def simulate(
    detector_name: common.DetectorName,
    output: common.EventsOutput,
    particle: Annotated[
        list[str] | None,
        option(
            "mu|e|gamma|pi0|...",
            "Repeat it for several particles from one vertex. "
            "capture-h and capture-gd are a neutron's gammas, and none gives noise alone.",
        ),
    ] = None,
    energy: Annotated[
        list[str] | None,
        option("MEV|LOW:HIGH", "Kinetic energy, or a uniform range. Once, or once per particle."),
    ] = None,
    count: Annotated[
        int | None,
        option("N", "Events: 1, or all of a file, by default.", "--count", "-n", min=1),
    ] = None,
    direction: Annotated[
        list[str] | None, option("X,Y,Z|random", "Once, or once per particle. Random by default.")
    ] = None,
    vertex: Annotated[
        str | None,
        option(
            "X,Y,Z|random|wall|file",
            "In metres. random, the gun's default, keeps tracks inside if it can. From the wall, "
            "particles enter. file is the default of --interactions.",
        ),
    ] = None,
    fiducial: Annotated[
        float, option("SCALE", "Random vertices fill the detector scaled by this.")
    ] = 0.7,
    t0: Annotated[
        float | None, option("NS", "The start. Uniform within 15 ns of 0 by default.")
    ] = None,
    generator: Annotated[
        str, option("auto|geant4|emitter", "What makes tracks. auto is Geant4 if it is installed.")
    ] = "auto",
    emitter: common.Emitters = None,
    photons: Annotated[
        Path | None, option("FILE", "Take the light and the energies from a PhotonSim ROOT file.")
    ] = None,
    interactions: Annotated[
        Path | None, option("FILE", "Take the particles from NUANCE, gst, RooTracker or NuHepMC.")
    ] = None,
    skip_unknown: Annotated[
        bool, flag("--skip-unknown", "Leave out and count the particles that cannot be followed.")
    ] = False,
    decays: Annotated[
        bool | None,
        flag("--decays/--no-decays", "Whether muons decay. By default, only in --interactions."),
    ] = None,
    seed: common.RandomSeed = None,
    layout: common.Layout = "lumigrad",
    truth: common.Truth = None,
    threads: common.Threads = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Simulate events, photon by photon."""
    common.check_event_outputs(output, truth, force or resume, detector_name, photons, interactions)
    limits.EVENTS.check(count or 1, "--count")
    emitters = common.pairs(emitter, "--emitter", "mu=muon.npz")
    particle = particle or []
    if interactions and (particle or energy or direction or photons):
        raise lg.InputError(
            "--interactions sets the particles; "
            "give no --particle, --energy, --direction or --photons"
        )
    if not (particle or interactions):
        raise lg.InputError("there is nothing to simulate; give --particle, or --interactions")
    if photons and (energy or emitters or decays or generator != "auto" or len(particle) > 1):
        raise lg.InputError(
            "--photons sets the light and the energy; "
            "give one --particle, and no --energy, --decays or generator"
        )
    vertex = vertex or ("file" if interactions else "random")
    place = None if vertex == ("file" if interactions else "wall") else _triple(vertex, "--vertex")
    aim: dict[str, Any] = {"position_m": place, "t0_ns": t0, "fiducial": fiducial}
    if vertex == "wall":
        aim["entering"] = True
    directions, energies = [], []
    if particle:
        direction = _each(direction or ["random"], particle, "--direction")
        directions = [_triple(text, "--direction") for text in direction]
    if particle and not photons:
        needs_none = all(kind in ("none", "capture-h", "capture-gd") for kind in particle)
        energy = energy or ["1"] * needs_none
        energies = list(map(_energy, _each(energy or [], particle, "--energy")))

    from lumigrad.batch.events import simulate_file
    from lumigrad.batch.jobs import digest, digests
    from lumigrad.batch.pool import use_threads
    from lumigrad.batch.run import Batch
    from lumigrad.io.events.formats import output_layout
    from lumigrad.simulation.run import maker_for

    threads = use_threads(threads)
    output_layout(output, layout)
    detector = lg.load_detector(detector_name)
    if photons:
        replay = partial(_replay, detector, photons.absolute(), particle[0], count, seed or 0)
        build = partial(replay, direction=directions[0], **aim)
    else:
        source: Any
        if interactions:
            choices: Any = {"fiducial": fiducial, "t0_ns": t0, "skip_unknown": skip_unknown}
            source = lg.read_interactions(interactions, vertex=place or vertex, **choices)
        elif particle == ["none"]:
            source = []
        else:
            source = lg.Gun(tuple(map(lg.Shot, particle, energies, directions)), **aim)
        # The source of tracks is chosen here, once, so that no worker can fall back to another.
        tracks = maker_for(detector, source, _generator(generator, emitters), decays)
        count = count or (len(source) if interactions else 1)
        build = partial(lg.simulate, detector, source, count, seed or 0, tracks)
    settings = {
        "gun": [particle, energies, directions],
        "choice of emitters": digests(emitters),
        "file of photons": digest(photons) if photons and photons.is_file() else None,
        "file of interactions": [digest(interactions), vertex, skip_unknown]
        if interactions
        else None,
        **aim,
    }
    with common.progress_bar("simulating") as progress:
        batch = Batch(workers, scheduler, threads, resume, force, progress)
        hit_counts = simulate_file(build, output, settings, batch, layout, truth)
    if not any(hit_counts):
        common.warn(
            f"no light was detected, so {output} has all its columns but no hits; "
            "is the energy below threshold?"
        )
    elif 0 in hit_counts:
        common.warn(
            f"no light was detected in {hit_counts.count(0)} of the {len(hit_counts)} events"
        )
    common.say_default_seed(seed)
    common.say(f"wrote {output}: {len(hit_counts)} events, {sum(hit_counts)} hits")


def _generator(generator: str, emitters: dict[str, str]) -> Any:
    """The `tracks` of `simulate`, as `--generator` and `--emitter` choose them."""
    if emitters and generator not in ("auto", "emitter"):
        raise lg.InputError(
            f"--emitter does not apply to --generator {generator}; leave one of them out"
        )
    if emitters or generator == "emitter":
        common.warn("tracks do not fluctuate, since their light is sampled from the mean emitters")
    return lg.EmitterTracks(emitters) if emitters else generator


def _replay(
    detector: "lg.Detector", path: Path, kind: str, count: int | None, seed: int, **aim: Any
) -> "Simulation":
    """A simulation that traces the photons of a PhotonSim file."""
    from lumigrad.io.events.photonsim import PhotonFile
    from lumigrad.simulation.run import replay_photons

    file = PhotonFile(path)
    simulation = replay_photons(detector, file, kind, file.energy_mev, count, seed, **aim)
    return replace(simulation, description="photons from a PhotonSim file", close=file.close)


def _each(values: list[str], particles: list[str], option: str) -> list[str]:
    """An option's value for each particle, from one value for all or one for each."""
    if len(values) not in (1, len(particles)):
        raise lg.InputError(
            f"{option} was given {len(values)} times; give it once, or once for each --particle"
        )
    return values * (len(particles) // len(values))


def _energy(text: str) -> Any:
    """The value of `--energy`, in MeV: a number, or a pair of them for a range."""
    numbers = common.numbers_in(text, ":")
    if len(numbers) not in (1, 2):
        raise lg.InputError(
            f"--energy {text!r}: expected MeV as a number or a range, such as 1000 or 200:2000"
        )
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _triple(text: str, option: str) -> Any:
    """The three numbers of a vertex or a direction, or None for `random`."""
    numbers = common.numbers_in(text, ",")
    if text != "random" and len(numbers) != 3:
        raise lg.InputError(
            f"{option} {text!r}: expected random, or three numbers such as 0,-1.5,2"
        )
    return tuple(numbers) or None
