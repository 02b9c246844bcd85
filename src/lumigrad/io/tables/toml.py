"""TOML files, and their validation into pydantic models with one-line errors."""

import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from lumigrad.errors import InputError, located, unknown, warn
from lumigrad.io import limits
from lumigrad.io.tables.text import is_legacy, read_text, shown

Model = TypeVar("Model", bound=BaseModel)

_STRINGS_AND_COMMENTS = re.compile(r"""#[^\n]*|"[^"\n]*"|'[^'\n]*'""")
_SLIPS = {
    r"[\u2018\u2019\u201c\u201d]": "use straight quotes",
    r"=\s*[-+]?\d+,\d": "write decimals with a point, and lists in [brackets]",
    r'"[^"]*\\': "write paths with / or in 'single quotes'",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "put a digit on both sides of the decimal point",
    r"=\s*[A-Za-z]": 'put text in "quotes"',
}
"""Patterns of the usual mistakes in a line of TOML, and their remedies."""


def read_toml(path: str | Path) -> dict[str, Any]:
    """The keys of a TOML file in any encoding. A mistake is refused with its line and a remedy."""
    text = read_text(path, limits.TOML_BYTES)
    limits.NESTING.check(_nesting(text), path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None
    if not str(data).isascii() and is_legacy(path):
        warn(
            f"{path}: it is not UTF-8, so its letters beyond ASCII were read as Windows-1252; "
            "save it as UTF-8"
        )
    return data


def _syntax_error(path: str | Path, text: str, complaint: str) -> InputError:
    """The parser's complaint about a file's text, with the line that it names and a remedy."""
    place = re.search(r"(?P<cause>.*?) \(at line (?P<line>\d+), column \d+\)", complaint, re.S)
    if not place:
        return InputError(
            f"{path}: not valid TOML ({complaint:.100}); check its quotes and brackets"
        )
    line = text.split("\n")[int(place["line"]) - 1].strip()
    remedies = (remedy for slip, remedy in _SLIPS.items() if re.search(slip, line))
    return InputError(
        f"{path}, line {place['line']}: not valid TOML ({place['cause']:.100}) in {shown(line)}; "
        f"{next(remedies, 'write each key = value once')}"
    )


def _nesting(text: str) -> int:
    """The depth of brackets or of dotted keys, found before a recursive parser meets it."""
    bare = _STRINGS_AND_COMMENTS.sub("", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = [word.count(".") for word in re.split(r"[][{}=,\n]", bare)]
    return max(0, *accumulate(steps), *dots)


def validate(model: type[Model], data: Any, place: object = "") -> Model:
    """`data` as a `model`, or an error that names the key.

    Give models `extra="forbid"` to catch misspelt keys.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors()

    # A misspelt key also shows as a missing one, and each branch of a union complains. The problem
    # to report is an unknown key, or else the deepest.
    def rank(problem: Mapping[str, Any]) -> tuple[bool, int]:
        return problem["type"] == "extra_forbidden", len(_keys(data, problem["loc"]))

    problem = max(problems, key=rank)
    keys = _keys(data, problem["loc"])
    if problem["type"] == "extra_forbidden":
        *section, key = keys
        raise unknown("key", key, _choices(model, section), _where(place, section))
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        message = f"the key {problem['loc'][-1]!r} is missing; add it"
    elif problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    else:
        complaints = [one["msg"] for one in problems if _keys(data, one["loc"]) == keys]
        message = f"found {shown(problem['input'])}; {_expectation(complaints)}"
    raise InputError(located(_where(place, keys), message))


def read_model(path: str | Path, model: type[Model]) -> Model:
    """A TOML file as a `model`."""
    return validate(model, read_toml(path), path)


def _expectation(complaints: list[str]) -> str:
    """Pydantic's complaints about one value as one clause: "it should be this, or that"."""
    opening = "Input should be "
    plain = (re.sub(r" or instance of \w+", "", one).removeprefix(opening) for one in complaints)
    options = ", or ".join(dict.fromkeys(plain))
    verb = "it should be " if complaints[0].startswith(opening) else ""
    return verb + options[0].lower() + options[1:]


def _keys(data: Any, location: tuple[int | str, ...]) -> list[int | str]:
    """The steps of pydantic's location that are in the data. The rest name a union's branches."""
    keys = []
    for step in location:
        steps_here = range(len(data)) if isinstance(data, list) else data
        if isinstance(steps_here, Mapping | range) and step in steps_here:
            keys.append(step)
            data = data[step]
    return keys


def _where(place: object, keys: list[int | str]) -> str:
    """The opening of a message about one key, such as `runs.toml: run[2].name`."""
    steps = (
        f"[{key}]" if isinstance(key, int) else f".{key if key.isprintable() else repr(key)}"
        for key in keys
    )
    dotted = "".join(steps).lstrip(".")
    return located(place, dotted) if dotted else str(place)


def _fields(annotation: Any) -> Iterator[tuple[str, Any]]:
    """The key and the type of each field of the models in a type, which may be a union or list."""
    is_class = isinstance(annotation, type) and not typing.get_origin(annotation)
    if is_class and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name, field.annotation
    for argument in typing.get_args(annotation):
        yield from _fields(argument)


def _choices(model: type[BaseModel], keys: list[int | str]) -> list[str]:
    """The keys that the section at `keys` may have."""
    fields = list(_fields(model))
    for key in keys:
        types = [annotation for name, annotation in fields if name == key]
        fields = list(chain.from_iterable(map(_fields, types))) or fields
    return list(dict(fields))
