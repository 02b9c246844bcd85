"""`lumigrad detector`: say what a preset or a file describes, and what had to be assumed."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import lumigrad as lg
from lumigrad.cli.common import (
    DETECTOR_HELP,
    Force,
    Json,
    argument,
    check_output,
    output_option,
    say,
)
from lumigrad.files import check_suffix


def detector(
    source: Annotated[
        str | None,
        argument("[DETECTOR]", f"{DETECTOR_HELP} Leave out to list presets."),
    ] = None,
    as_json: Json = False,
    output: Annotated[
        Path | None, output_option("FILE", "Also save it: a complete .toml, or WatChMaL's .npz.")
    ] = None,
    force: Force = False,
) -> None:
    """Describe or convert a detector, or list the presets."""
    from lumigrad.detector.presets import PRESETS

    if output:
        _save(source, output, force)
    if source is not None:
        summary = _summary(source)
        print(json.dumps(summary, indent=2) if as_json else _text(source, summary))
    elif as_json:
        print(json.dumps({name: _summary(name) for name in PRESETS}, indent=2))
    else:
        for name, sections in PRESETS.items():
            summary = _summary(name)
            medium = sections.get("medium", {}).get("base", "water")
            print(f"{name:14}{summary['sensors']:7,} sensors  {medium:9}{_outline(summary)}")


def _save(source: str | None, output: Path, force: bool) -> None:
    from lumigrad.io.detectors.writer import detector_files

    if source is None:
        raise lg.InputError(
            f"{output}: there is no detector to save; "
            "give a preset, a detector TOML or a sensor file"
        )
    check_suffix(output, (".toml", ".npz"))
    for written in detector_files(output):
        check_output(written, force, source)
    lg.save_detector(lg.load_detector(source), output)
    say(f"wrote {output}")


def _summary(source: str) -> dict[str, Any]:
    """The facts that `--json` prints. An error in working them out names the source."""
    from lumigrad.detector.summary import summarise
    from lumigrad.io.detectors.file import load_settings

    settings = load_settings(source)
    try:
        return summarise(settings)
    except lg.InputError as error:
        raise lg.InputError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from None


def _outline(summary: dict[str, Any]) -> str:
    """A detector's shape and size, in a few words."""
    if summary["shape"] == "box":
        return f"box, {' x '.join(f'{side:.5g}' for side in summary['size_m'])} m"
    shape = "strings in an open cylinder" if summary["shape"] == "strings" else summary["shape"]
    lengths = [name for name in ("radius", "height") if f"{name}_m" in summary]
    return shape + "".join(f", {name} {summary[f'{name}_m']:.5g} m" for name in lengths)


def _text(source: str, summary: dict[str, Any]) -> str:
    """A summary for people to read, with a label before each fact."""
    optics = summary["optics"]
    light_yield = optics["photons_per_mev"]
    medium = (
        f"absorption {_length(optics['absorption_m'])}, Rayleigh {_length(optics['rayleigh_m'])}, "
        f"Mie {_length(optics['mie_m'])}, index {optics['index']:.4g}, "
        f"quantum efficiency {optics['quantum_efficiency']:.1%}"
    )
    tubes = (
        f"transit-time spread {optics['transit_spread_ns']:g} ns, "
        f"dark rate {optics['dark_rate_hz']:g} Hz"
    )
    if optics["time_walk_ns"]:
        tubes += f", time walk {optics['time_walk_ns']:g} ns"
    if optics["saturation_pe"]:
        tubes += f", saturation at {optics['saturation_pe']:g} pe"
    rows = [
        ("format", summary["format"]),
        ("shape", _outline(summary)),
        ("centre", f"{_vector(summary['centre_m'])} m"),
        ("axis", _vector(summary["axis"]) if "axis" in summary else None),
        ("sensors", _sensors(summary)),
        (f"at {optics['wavelength_nm']:g} nm", medium),
        ("yield", f"{light_yield:g} scintillation photons per MeV" if light_yield else None),
        ("tubes", tubes),
        *(("read", note) for note in summary["notes"]),
        *(("assumed", assumption) for assumption in summary["assumptions"]),
    ]
    lines = (
        textwrap.fill(text, 110, initial_indent=f"  {label:11}", subsequent_indent=" " * 13)
        for label, text in rows
        if text
    )
    return "\n".join([source, *lines])


def _sensors(summary: dict[str, Any]) -> str:
    radii = dict.fromkeys(f"{radius:.4g}" for radius in summary["sensor_radius_range_m"])
    coverage = f", covering {summary['coverage']:.1%} of the wall" if "coverage" in summary else ""
    unused = (f"; {summary[why]:,} more are {why}" for why in ("masked", "ignored") if summary[why])
    return f"{summary['sensors']:,} of radius {' to '.join(radii)} m{coverage}{''.join(unused)}"


def _vector(values: list[float]) -> str:
    # Adding 0 turns -0 into 0.
    return f"({', '.join(f'{round(value, 4) + 0.0:.10g}' for value in values)})"


def _length(length_m: float | None) -> str:
    return "none" if length_m is None else f"{length_m:.4g} m"
