"""The units that a table's columns may carry, and how a header spells them."""

import math
import re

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
_SPELLINGS = {
    "p.e.": "pe",
    "p.e": "pe",
    "npe": "pe",
    "sec": "s",
    "nsec": "ns",
    "inch": "in",
    "°": "deg",
}


def plain(unit: str) -> str:
    """A unit as this module spells it: `[µs]` is `us`."""
    unit = unit.strip("[]() ").casefold().replace("\u03bc", "u")
    return _SPELLINGS.get(unit, unit)


def factor(unit: str, wanted: str, place: str = "") -> float:
    """The factor that turns a number in `unit` into one in `wanted`."""
    family = next(family for family in _FAMILIES if wanted in family)
    if plain(unit) not in family:
        raise unknown("unit", unit, family, place)
    return family[plain(unit)] / family[wanted]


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
