"""`lumigrad detector`: say what a preset or a file describes, and what had to be assumed."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError


def detector(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[DETECTOR]",
            help="A preset, a detector TOML or a sensor file. Leave out to list presets.",
        ),
    ] = None,
    as_json: common.Json = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Also save it: a complete .toml, or WatChMaL's .npz.",
        ),
    ] = None,
    force: common.Force = False,
) -> None:
    """Describe or convert a detector, or list the presets."""
    from lumigrad.detector.presets import PRESETS

    if output:
        _save(source, output, force)
    if source is not None:
        summary = _summary(source)
        typer.echo(json.dumps(summary, indent=2) if as_json else _text(source, summary))
    elif as_json:
        typer.echo(json.dumps({name: _summary(name) for name in PRESETS}, indent=2))
    else:
        for name, sections in PRESETS.items():
            summary, medium = _summary(name), sections.get("medium", {}).get("base", "water")
            typer.echo(f"{name:14}{summary['sensors']:7,} sensors  {medium:9}{_outline(summary)}")


def _save(source: str | None, output: Path, force: bool) -> None:
    from lumigrad.io.detectors.file import load_detector
    from lumigrad.io.detectors.writer import detector_files, save_detector
    from lumigrad.io.tables.table import check_suffix

    if source is None:
        raise InputError(
            f"{output}: there is no detector to save; give a preset, a detector TOML or a sensor file"
        )
    check_suffix(output, (".toml", ".npz"))
    for written in detector_files(output):
        common.check_output(written, force, source)
    save_detector(load_detector(source), output)
    common.say(f"wrote {output}")


def _summary(source: str) -> dict[str, Any]:
    from lumigrad.detector.summary import summarise
    from lumigrad.io.detectors.file import load_settings

    settings = load_settings(source)
    try:
        return summarise(settings)
    except InputError as error:
        raise InputError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from None


def _outline(summary: dict[str, Any]) -> str:
    if summary["shape"] == "box":
        return f"box, {' x '.join(f'{side:.5g}' for side in summary['size_m'])} m"
    shape = "strings in an open cylinder" if summary["shape"] == "strings" else summary["shape"]
    return ", ".join(
        [
            shape,
            *(
                f"{key[:-2]} {summary[key]:.5g} m"
                for key in ("radius_m", "height_m")
                if key in summary
            ),
        ]
    )


def _text(source: str, summary: dict[str, Any]) -> str:
    def triple(key: str) -> str:
        return f"({', '.join(f'{round(value, 4) + 0.0:.10g}' for value in summary[key])})"

    def length(key: str) -> str:
        return "none" if optics[key] is None else f"{optics[key]:.4g} m"

    optics = summary["optics"]
    radii = " to ".join(
        dict.fromkeys(f"{radius:.4g}" for radius in summary["sensor_radius_range_m"])
    )
    sensors = f"{summary['sensors']:,} of radius {radii} m"
    sensors += f", covering {summary['coverage']:.1%} of the wall" if "coverage" in summary else ""
    sensors += "".join(
        f"; {summary[key]:,} more are {key}" for key in ("masked", "ignored") if summary[key]
    )
    rows = [
        ("format", summary["format"]),
        ("shape", _outline(summary)),
        ("centre", f"{triple('centre_m')} m"),
        ("axis", triple("axis") if "axis" in summary else None),
        ("sensors", sensors),
        (
            f"at {optics['wavelength_nm']:g} nm",
            f"absorption {length('absorption_m')}, Rayleigh {length('rayleigh_m')}, Mie {length('mie_m')}, "
            f"index {optics['index']:.4g}, quantum efficiency {optics['quantum_efficiency']:.1%}",
        ),
        (
            "yield",
            f"{optics['photons_per_mev']:g} scintillation photons per MeV"
            if optics["photons_per_mev"]
            else None,
        ),
        (
            "tubes",
            f"transit-time spread {optics['transit_spread_ns']:g} ns, dark rate {optics['dark_rate_hz']:g} Hz",
        ),
        *(("read", note) for note in summary["notes"]),
        *(("assumed", assumption) for assumption in summary["assumptions"]),
    ]
    lines = (
        textwrap.fill(text, 110, initial_indent=f"  {label:11}", subsequent_indent=" " * 13)
        for label, text in rows
        if text
    )
    return "\n".join([source, *lines])
