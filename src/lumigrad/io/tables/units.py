"""The units that a table's columns may carry, and how a header spells them."""

import math
import re
from contextlib import suppress

from lumigrad.errors import unknown

_FAMILIES: list[dict[str, float]] = [
    {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254, "ft": 0.3048},
    {"ns": 1, "ps": 1e-3, "us": 1e3, "ms": 1e6, "s": 1e9},
    {"mev": 1, "ev": 1e-6, "kev": 1e-3, "gev": 1e3, "tev": 1e6},
    {"deg": 1, "rad": 180 / math.pi},
    {"pe": 1},
]
"""The units of each kind of quantity, as multiples of the one that lumigrad uses."""
KNOWN = frozenset(unit for family in _FAMILIES for unit in family)
RAW = frozenset(
    {"pc", "fc", "nc", "adc", "adcs", "adu", "qdc", "lsb", "counts", "mv", "mvns", "nvs", "pvs"}
    | {"tdc", "ticks", "samples"}
)
"""Units of the electronics, which only their owner can convert."""
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "pe": "p.e. p.e npe pes photoelectron photoelectrons",
        "s": "sec second seconds",
        "ns": "nsec nanosecond nanoseconds",
        "in": "inch",
        "deg": "°",
    }.items()
    for spelling in spellings.split()
}
_MULTIPLE = re.compile(r"(?P<number>[\d.]+(e[-+]?\d+)?)[ *]*(?P<unit>\D.*)")
"""A unit with a number before it, such as `0.5ns` for the tick of a clock."""


def plain(unit: str) -> str:
    """A unit as this module spells it: `[µs]` is `us`."""
    unit = unit.strip("[]() ").casefold().replace("\u03bc", "u")
    return _SPELLINGS.get(unit, unit)


def factor(unit: str, wanted: str, place: str = "") -> float:
    """The factor that turns a number in `unit` into one in `wanted`."""
    family = next(family for family in _FAMILIES if wanted in family)
    number, name = 1.0, plain(unit)
    if multiple := _MULTIPLE.fullmatch(name):
        with suppress(ValueError):
            number, name = float(multiple["number"]), plain(multiple["unit"])
    if name not in family or not 0 < number < math.inf:
        raise unknown("unit", unit, family, place)
    return number * family[name] / family[wanted]


def raw_unit(name: str) -> str | None:
    """The word of a column's name that is a unit of the electronics, as in `charge_pC`."""
    words = re.findall(r"[^\W\d_]+", name) + re.findall(r"(?<=[a-z])[A-Z][A-Za-z]+$", name)
    return next((word for word in words if word.casefold() in RAW), None)


def split_name(name: str) -> tuple[str, str | None]:
    """A column's name without case, spaces or punctuation, and its unit if it states one.

    `Hit Time [µs]`, `hit_time_us` and `hitTimeUs` all give `hittime` and `us`.
    """
    unit = None
    if bracket := re.search(r"[\[(]([^][()]+)[])]\s*$", name):
        name = name[: bracket.start()]
        unit = plain(bracket[1])
    last_word_apart = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]+$)", " ", name)
    words = re.findall(r"[^\W_]+", last_word_apart.casefold())
    if len(words) > 1 and plain(words[-1]) in KNOWN and unit in (None, plain(words[-1])):
        unit = plain(words.pop())
    return "".join(words), unit
