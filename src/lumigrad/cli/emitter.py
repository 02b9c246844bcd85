"""`lumigrad emitter`: make emitters, and check them against Geant4."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import argument, option, output_option
from lumigrad.files import atomic

app = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Make and check models of a particle's light."
)

Output = Annotated[Path, output_option("FILE.npz", "The file to write.")]
EmitterName = Annotated[str, argument("EMITTER", "A shipped emitter's name, or a file.")]


@app.command()
def build(
    particle: Annotated[str, typer.Option(metavar="mu|e|gamma|pi|p")],
    output: Output,
    detector: common.DetectorName = "sk-like",
    energy: Annotated[str | None, option("LOW:HIGH", "In MeV; by default up to 100 GeV.")] = None,
    effort: Annotated[float, option("X", "Scales the number of events; 1 takes minutes.")] = 1.0,
    steps: Annotated[
        Path | None, option("DIR", "Keep Geant4's steps here, to resume or to build again.")
    ] = None,
    seed: common.Seed = 0,
    force: common.Force = False,
) -> None:
    """Make a particle's tables from Geant4, for the refractive index of a detector's medium."""
    from lumigrad.emission.emitter import save_emitter
    from lumigrad.geant4.build import build_emitter
    from lumigrad.geant4.sample import Sample

    common.check_output(output, force, detector)
    if steps:
        common.check_output(steps, True, folder=True)
    ends = common.numbers_in(energy or "", ":")
    if energy and len(ends) != 2:
        raise lg.InputError(
            f"--energy {energy!r}: expected two numbers in MeV, as in --energy 100:3000"
        )
    range_mev = (ends[0], ends[1]) if ends else None
    with tempfile.TemporaryDirectory(prefix="lumigrad-steps-") as scratch:
        sample = Sample.plan(particle, steps or Path(scratch), range_mev, effort, seed)
        medium = lg.load_detector(detector).medium
        with common.progress_bar("Geant4") as progress:
            origin = sample.fill(progress)
        with common.progress_bar("tables") as progress:
            emitter = build_emitter(sample, medium, progress)
    save_emitter(emitter, output, origin)
    low, high = sample.range_mev
    common.say(f"wrote {output}: {particle} from {low:g} to {high:g} MeV, by {origin}")


@app.command()
def train(
    name: EmitterName,
    output: Output,
    steps: Annotated[int | None, option("N", "Optimiser steps. The paper: 150000.")] = None,
    width: Annotated[int | None, option("N", "Neurons per layer. The paper: 256.")] = None,
    hidden_layers: Annotated[int | None, option("N", "The paper: 3.")] = None,
    batch: Annotated[int | None, option("N", "Bins per step. The paper: 25000.")] = None,
    learning_rate: Annotated[float | None, option("X", "At the start. The paper: 1e-4.")] = None,
    seed: common.Seed = 0,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Train the Cherenkov and dE/dx SIRENs on an emitter's tables.

    The defaults are those of the shipped networks.
    """
    from lumigrad.emission.emitter import locate, made_from, save_emitter
    from lumigrad.emission.siren import training

    options: dict[str, Any] = {
        "steps": steps,
        "width": width,
        "hidden_layers": hidden_layers,
        "batch": batch,
        "learning_rate": learning_rate,
    }
    given = {key: value for key, value in options.items() if value is not None}
    settings = training.Training(seed=seed, **given)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    common.check_output(output, force or (resume and checkpoint.exists()), locate(name))
    emitter = lg.load_emitter(name)
    if checkpoint.exists() and not resume:
        if not force:
            raise lg.InputError(
                f"{checkpoint}: an earlier training is there; "
                "add --resume to go on, or --force to start anew"
            )
        checkpoint.unlink()
    with common.progress_bar("training") as progress:
        surrogate, losses = training.train(emitter, settings, checkpoint, progress)
    save_emitter(surrogate, output, f"{settings} on tables from {made_from(name)}")
    common.say(
        f"wrote {output}; validation loss {losses['light']:.2e} for light "
        f"and {losses['deposit']:.2e} for dE/dx"
    )
    common.say(f"{checkpoint} is needed only to train further, with --resume and more --steps")


@app.command()
def check(
    name: EmitterName,
    energy: Annotated[list[float] | None, option("MEV", "Repeat it for several.")] = None,
    events: Annotated[int, option("N", "Per energy.", "--events", "-n", min=2)] = 100,
    output: Annotated[Path | None, output_option("FILE.png", "Also plot.")] = None,
    seed: common.Seed = 0,
    force: common.Force = False,
) -> None:
    """Compare an emitter's yield, ring and mean emission distance with fresh Geant4 events."""
    from lumigrad.geant4.check import compare, fresh_events, table
    from lumigrad.geant4.session import Geant4

    if output:
        common.check_output(output, force, name, suffixes=(".png", ".pdf", ".svg"))
    emitter = lg.load_emitter(name)
    low, high = emitter.energy_range_mev
    energies = energy or sorted({min(max(usual, low), high) for usual in (250.0, 1000.0)})
    for energy_mev in energies:
        emitter.require_energy(energy_mev)
    comparisons = []
    with Geant4(bare=True) as geant4:
        for energy_mev in energies:
            with common.progress_bar(f"{energy_mev:g} MeV") as progress:
                fired = fresh_events(geant4, emitter.particle, energy_mev, events, seed, progress)
            comparisons.append(compare(emitter, energy_mev, fired))
    print(f"{name} against {geant4.description}\n{table(comparisons)}")
    if output:
        from lumigrad.plots.emitter import comparison_figure

        with atomic(output) as scratch:
            comparison_figure(comparisons, Path(name).name).savefig(scratch)


@app.command()
def tracks(output: Output, force: common.Force = False) -> None:
    """Remake the file of bundled Geant4 tracks."""
    from lumigrad.geant4.bundled import write_bundled_tracks

    common.check_output(output, force)
    write_bundled_tracks(output)
