"""`lumigrad scale`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError

if TYPE_CHECKING:
    from lumigrad.io.events.event_file import EventFile


def scale(
    path: Annotated[
        Path, typer.Argument(metavar="EVENTS", help="Our HDF5, WatChMaL's, or a hits table.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The scaled detector: .toml.")
    ],
    particle: Annotated[str, typer.Option(metavar="mu|e", help="The one particle in each event.")],
    detector_name: common.OptionalDetectorName = None,
    energy: Annotated[
        float | None,
        typer.Option(metavar="MEV", help="Its kinetic energy. By default, from the file's truth."),
    ] = None,
    optics: Annotated[
        bool, typer.Option("--optics", help="Also scale the absorption and Rayleigh lengths.")
    ] = False,
    event_range: common.EventRange = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    force: common.Force = False,
) -> None:
    """Fit a detector's light scale to tracks of known energy."""
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the output is a detector TOML; give it the suffix .toml")
    wanted = common.event_range(event_range)
    columns, units = (
        common.pairs(column, "--column", "time=tdc"),
        common.pairs(unit, "--unit", "time=us"),
    )

    from lumigrad.io.detectors.file import save_detector
    from lumigrad.io.detectors.writer import detector_files
    from lumigrad.io.events.formats import read_events
    from lumigrad.studies.light_scale import fit_light_scale

    for written in detector_files(output):
        common.check_output(written, force, path, detector_name)
    with read_events(path, columns=columns, units=units, tree=tree) as events:
        numbers = events.select(wanted)
        energy_mev = (
            [_true_energy_mev(events, number, particle) for number in numbers]
            if energy is None
            else energy
        )
        detector = common.detector_for(events, detector_name)
        events.check(detector, numbers)
        hits = [events.hits(number) for number in numbers]
    with common.progress_bar("scaling") as progress:
        fitted = fit_light_scale(
            detector, hits, particle, energy_mev, optics=optics, progress=progress
        )
    for name, value in fitted.values.items():
        print(f"{name} = {value:.4f} +- {fitted.errors[name]:.4f}")
    save_detector(fitted.detector, output)
    common.say(f"wrote {output}")


def _true_energy_mev(events: "EventFile", number: int, particle: str) -> float:
    truth = events.truth(number)
    if [one.kind for one in truth] != [particle]:
        found = " and ".join(one.kind for one in truth) or "no particle"
        raise InputError(
            f"{events.path}, event {number}: its truth has {found}, not one {particle}; "
            "check --particle, or give --energy"
        )
    return truth[0].energy_mev
