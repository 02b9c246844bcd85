"""The scan TOML: which designs to compare, with what events, and at what cost."""

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictInt

from lumigrad.detector.overrides import vary
from lumigrad.detector.placement import place
from lumigrad.detector.presets import PRESETS
from lumigrad.detector.settings import Settings
from lumigrad.detector.values import Amount, Section
from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_settings
from lumigrad.io.tables.text import shown
from lumigrad.io.tables.toml import read_toml, validate
from lumigrad.transport.expected import MOST_RAYS

VERSION = 1
DESIGNS = limits.Limit(1000, "designs", "vary fewer settings at once, or give fewer values")

_Positive = Annotated[Amount, Field(gt=0)]
_Name = Annotated[str, Field(min_length=1, max_length=4000, pattern=r"^[^\x00-\x1f]*$")]


class CostTerm(Section):
    """One term of a design's cost: `price` times each named setting to its power."""

    price: Amount
    powers: dict[str, Any] = Field(default_factory=dict)


class Cost(Section):
    """A sum of terms. With a `limit`, the scan looks for the best design that keeps within it."""

    term: Annotated[list[CostTerm], Field(min_length=1)]
    limit: _Positive | None = None
    minimise: Literal["vertex_cm", "direction_deg", "momentum_percent", "t0_ns"] = "vertex_cm"


class _Beam(Section):
    """What a design can change besides the detector."""

    energy_mev: _Positive = 1000.0
    rays: Annotated[StrictInt, Field(ge=1000, le=MOST_RAYS)] | None = None


class Plan(_Beam):
    """The file as written."""

    version: Literal[1] = 1
    detector: _Name = "sk-like"
    particle: Literal["mu", "e", "gamma"] = "mu"
    events: Annotated[StrictInt, Field(ge=1, le=1_000_000)] = 100
    seed: Annotated[StrictInt, Field(ge=0, lt=2**32)] = 0
    generator: Literal["auto", "geant4", "emitter"] = "auto"
    method: Literal["quadrature", "rays"] = "quadrature"
    design: list[dict[str, Any]] = Field(default_factory=list)
    vary: dict[str, Any] = Field(default_factory=dict)
    cost: Cost | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """One detector of a scan, with the energy and the rays that it is tried with."""

    changes: Mapping[str, Any]
    """The settings that differ from the scan's own, by their dotted names."""
    settings: Settings
    energy_mev: float
    rays: int | None

    def value(self, name: str) -> Any:
        """A setting by its dotted name, or None if the design has no such setting.

        A last part that is a number picks one of several values, as in `geometry.size_m.0`.
        """
        found: Any = {"energy_mev": self.energy_mev, "rays": self.rays, **dict(self.settings)}
        for part in name.split("."):
            if isinstance(found, tuple):
                found = {str(index): item for index, item in enumerate(found)}
            found = dict(found).get(part) if isinstance(found, dict | Section) else None
        return self.changes.get(name) if found is None else found


@dataclass(frozen=True, eq=False)
class Scan:
    """Every entry of `families`, with every combination of the values in `axes`."""

    plan: Plan
    base: Settings
    families: list[dict[str, Any]]
    axes: dict[str, list[Any]]
    source: str

    def designs(self) -> list[Design]:
        """All the designs, with the last axis changing fastest."""
        combinations = itertools.product(*self.axes.values())
        grid = [dict(zip(self.axes, values, strict=True)) for values in combinations]
        return [self.design(family | point) for family in self.families for point in grid]

    def design(self, changes: Mapping[str, Any]) -> Design:
        """The design with these changes, which need not be one of the scan's own."""
        beam = {name: changes.get(name, getattr(self.plan, name)) for name in _Beam.model_fields}
        of_detector = {name: value for name, value in changes.items() if name not in beam}
        where = self.where(changes)
        settings = vary(self.base, of_detector, where)
        return Design(changes, settings, **dict(validate(_Beam, beam, where)))

    def where(self, changes: Mapping[str, Any]) -> str:
        """The opening of a message about one design."""
        return f"{self.source}, with {label(changes):.200}" if changes else self.source

    def cost(self, design: Design, instead: Mapping[str, float] | None = None) -> float:
        """A design's cost, with any values `instead` of its own.

        A term that names a setting which the design lacks, as a sphere does a height, is left out.
        """
        total = 0.0
        for term in self.plan.cost.term if self.plan.cost else ():
            powers = _dotted(term.powers)
            values = [(instead or {}).get(name, design.value(name)) for name in powers]
            if all(map(is_finite_number, values)):
                total += term.price * math.prod(map(math.pow, values, powers.values()))
        return total


def read_scan(path: str | Path) -> Scan:
    """The scan that a TOML file describes. A detector file is looked for beside it."""
    if not (content := read_toml(path)):
        raise InputError(f"{path}: the file is empty; give the settings to scan under [vary]")
    return scan_of(content, str(path), Path(path).parent)


def scan_of(content: Mapping[str, Any], source: str = "the scan", folder: Path = Path()) -> Scan:
    """A scan from the keys of its TOML.

    Every design is checked, down to whether its sensors fit.
    """
    if isinstance(content.get("version"), int) and content["version"] != VERSION:
        raise InputError(
            f"{source}: found version {content['version']}, "
            f"and this lumigrad reads {VERSION}; upgrade it"
        )
    plan = validate(Plan, content, source)
    detector = plan.detector if plan.detector in PRESETS else folder / plan.detector
    if isinstance(detector, Path) and not detector.suffix and not detector.exists():
        raise InputError(f"{unknown('detector', plan.detector, PRESETS, source)}, or give a file")
    axes = _dotted(plan.vary)
    families = [_dotted(entry) for entry in plan.design] or [{}]
    for name, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(
                f"{source}: vary: found {shown(values)} for {name!r}; "
                "give a list of values, in [brackets]"
            )
        if any(name in family for family in families):
            raise InputError(
                f"{source}: {name!r} is in both [vary] and a [[design]]; keep one of them"
            )
    DESIGNS.check(len(families) * math.prod(map(len, axes.values())), source)

    scan = Scan(plan, load_settings(detector), families, axes, source)
    designs = scan.designs()
    for design in designs:
        if design.rays is not None and plan.method != "rays":
            raise InputError(f'{source}: rays applies only to the ray method; add method = "rays"')
        try:
            place(design.settings)
        except InputError as error:
            raise InputError(f"{scan.where(design.changes)}: {error}") from None
    if plan.cost:
        _check_cost(scan, plan.cost, designs)
    return scan


def _check_cost(scan: Scan, cost: Cost, designs: list[Design]) -> None:
    """Refuse terms that cannot be computed, and a limit that no design keeps within."""
    powers = (_dotted(term.powers).items() for term in cost.term)
    for name, power in itertools.chain.from_iterable(powers):
        if not is_finite_number(power) or abs(power) > 6:
            raise InputError(
                f"{scan.source}: cost.term: the power of {name!r} is {shown(power)}; give -6 to 6"
            )
        values = [value for design in designs if is_finite_number(value := design.value(name))]
        if not values or min(values) < 0 or (power < 0 and min(values) < 1e-9):
            raise InputError(
                f"{scan.source}: cost.term: {name!r} is not a positive number in these designs; "
                "name a setting such as geometry.sensors"
            )
    if cost.limit is not None and (least := min(map(scan.cost, designs))) > cost.limit:
        raise InputError(
            f"{scan.source}: cost.limit is {cost.limit:g}, "
            f"but the cheapest design costs {least:g}; raise the limit, or add cheaper values"
        )


def is_finite_number(value: Any) -> bool:
    """Whether a setting's value is a finite number. A boolean is not."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def as_text(value: Any) -> str:
    """A setting's value on one line, for a table or a message."""
    if isinstance(value, float):
        return f"{value:.6g}"
    is_plain = isinstance(value, str) and value.isprintable()
    return value if is_plain else json.dumps(value, default=str)


def label(changes: Mapping[str, Any]) -> str:
    """A design's changes on one line, such as `geometry.sensors = 2000, energy_mev = 500`."""
    return ", ".join(f"{as_text(name)} = {as_text(value)}" for name, value in changes.items())


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of nested tables by their dotted names.

    TOML reads a dotted key as nested tables unless it is quoted. Both mean the same here.
    """
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key
        flat |= _dotted(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
