"""`lumigrad scale`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import flag, option, output_option
from lumigrad.io.events.ranges import event_range

if TYPE_CHECKING:
    from lumigrad.io.events.event_file import EventFile


def scale(
    path: common.Events,
    output: Annotated[Path, output_option("FILE", "The scaled detector: .toml.")],
    particle: Annotated[str, option("mu|e", "The one particle in each event.")],
    detector_name: common.OptionalDetectorName = None,
    energy: Annotated[
        float | None, option("MEV", "Its kinetic energy. By default, from the file's truth.")
    ] = None,
    optics: Annotated[
        bool, flag("--optics", "Also scale the absorption and Rayleigh lengths.")
    ] = False,
    selection: common.EventRange = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    threads: common.Threads = None,
    force: common.Force = False,
) -> None:
    """Fit a detector's light scale to tracks of known energy."""
    if output.suffix.lower() != ".toml":
        raise lg.InputError(f"{output}: the output is a detector TOML; give it the suffix .toml")

    from lumigrad.batch.pool import use_threads
    from lumigrad.io.detectors.writer import detector_files

    use_threads(threads)
    for written in detector_files(output):
        common.check_output(written, force, *path, detector_name)
    reading = common.table_options(column, unit, tree)
    with lg.read_events(path, detector=detector_name, **reading) as events:
        numbers = events.select(event_range(selection))
        true_mev = (_true_energy_mev(events, number, particle) for number in numbers)
        energy_mev = list(true_mev) if energy is None else energy
        detector = common.required(events.detector_for(detector_name), events)
        events.check(detector, numbers)
        hits = [events.hits(number) for number in numbers]
    with common.progress_bar("scaling") as progress:
        fitted = lg.fit_light_scale(
            detector, hits, particle, energy_mev, optics=optics, progress=progress
        )
    for name, value in fitted.values.items():
        print(f"{name} = {value:.4f} +- {fitted.errors[name]:.4f}")
    lg.save_detector(fitted.detector, output)
    common.say(f"wrote {output}")


def _true_energy_mev(events: "EventFile", number: int, particle: str) -> float:
    """An event's true kinetic energy. Its truth has to be one particle of this kind."""
    truth = events.truth(number)
    if [one.kind for one in truth] != [particle]:
        found = " and ".join(one.kind for one in truth) or "no particle"
        raise lg.InputError(
            f"{events.name}, event {number}: its truth has {found}, not one {particle}; "
            "check --particle, or give --energy"
        )
    return truth[0].energy_mev
