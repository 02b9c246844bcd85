"""`lumigrad convert`."""

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.io.events.ranges import event_range


def convert(
    path: common.Events,
    output: common.EventsOutput,
    detector_name: common.OptionalDetectorName = None,
    layout: common.Layout = "lumigrad",
    truth: common.Truth = None,
    selection: common.EventRange = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    force: common.Force = False,
) -> None:
    """Write events from files of any format as one file.

    Our .h5 keeps their truth, their own numbers and the detector.
    """
    common.check_event_outputs(output, truth, force, *path, detector_name)
    wanted = event_range(selection)
    reading = common.table_options(column, unit, tree)

    from lumigrad.batch.convert import convert_file
    from lumigrad.io.events.formats import output_layout

    is_ours = output_layout(output, layout) == "lumigrad"
    with lg.read_events(path, detector=detector_name, **reading) as events:
        common.check_event_outputs(output, truth, force, *events.paths)
        numbers = events.select(wanted)
        detector = events.detector_for(detector_name)
        if detector is not None:
            events.check(detector, numbers)
        with common.progress_bar("converting") as progress:
            hit_count = convert_file(events, numbers, detector, output, layout, truth, progress)
    common.say(f"wrote {output}: {len(numbers)} events, {hit_count} hits")
    if detector is not None and not is_ours:
        common.say("it holds no detector: only an .h5 in our own layout keeps that")
