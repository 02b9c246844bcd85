"""TOML files, and their validation into pydantic models with one-line errors."""

import re
import tomllib
import typing
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from lumigrad.errors import InputError, InputWarning, unknown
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


def read_toml(path: str | Path) -> dict[str, Any]:
    text = read_text(path, limits.TOML_BYTES)
    limits.NESTING.check(_nesting(text), path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(
                f"{path}: not valid TOML ({str(error)[:100]}); check its quotes and brackets"
            ) from None
        line = text.split("\n")[int(place[1]) - 1].strip()
        remedy = next(
            (fix for slip, fix in _SLIPS.items() if re.search(slip, line)),
            "write each key = value once",
        )
        cause = str(error)[: place.start()][:100]
        raise InputError(
            f"{path}, line {place[1]}: not valid TOML ({cause}) in {shown(line)}; {remedy}"
        ) from None
    if not str(data).isascii() and is_legacy(path):
        guess = "it is not UTF-8, so its letters beyond ASCII were read as Windows-1252; save it as UTF-8"
        warnings.warn(f"{path}: {guess}", InputWarning, stacklevel=2)
    return data


def _nesting(text: str) -> int:
    """The depth of brackets or of dotted keys, found before a recursive parser meets it."""
    bare = _STRINGS_AND_COMMENTS.sub("", text)
    depth = deepest = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    return max(deepest, *(word.count(".") for word in re.split(r"[][{}=,\n]", bare)))


def validate(model: type[Model], data: Any, place: object = "") -> Model:
    """`data` as a `model`, or an error that names the key.

    Give models `extra="forbid"` to catch misspelt keys.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also shows as a missing one, and each branch of a union complains: the deepest
    # fits best.
    problem = max(
        problems, key=lambda p: (p["type"] == "extra_forbidden", len(_keys(data, p["loc"])))
    )
    keys = _keys(data, problem["loc"])
    where = ": ".join(filter(None, [str(place), _dotted(keys)]))
    prefix = f"{where}: " if where else ""
    if problem["type"] == "extra_forbidden":
        section = ": ".join(filter(None, [str(place), _dotted(keys[:-1])]))
        raise unknown("key", keys[-1], _choices(model, keys[:-1]), section)
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        raise InputError(f"{prefix}the key {problem['loc'][-1]!r} is missing; add it")
    if problem["type"] == "value_error":
        raise InputError(f"{prefix}{problem['ctx']['error']}")
    wishes = [
        re.sub(r" or instance of \w+", "", p["msg"])
        for p in problems
        if _keys(data, p["loc"]) == keys
    ]
    wanted = ", or ".join(dict.fromkeys(wish.removeprefix("Input should be ") for wish in wishes))
    verb = "it should be " if wishes[0].startswith("Input should be ") else ""
    raise InputError(
        f"{prefix}found {shown(problem['input'])}; {verb}{wanted[0].lower()}{wanted[1:]}"
    )


def read_model(path: str | Path, model: type[Model]) -> Model:
    return validate(model, read_toml(path), path)


def _keys(data: Any, location: tuple[int | str, ...]) -> list[int | str]:
    """The steps of pydantic's location that are in the data, and not the names of a union's
    branches.
    """
    keys = []
    for step in location:
        if (isinstance(data, Mapping) and step in data) or (
            isinstance(data, list) and step in range(len(data))
        ):
            keys.append(step)
            data = data[step]  # type: ignore[index]
    return keys


def _dotted(keys: list[int | str]) -> str:
    steps = (
        f"[{key}]" if isinstance(key, int) else f".{key if key.isprintable() else repr(key)}"
        for key in keys
    )
    return "".join(steps).lstrip(".")


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if (
        isinstance(annotation, type)
        and not typing.get_origin(annotation)
        and issubclass(annotation, BaseModel)
    ):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models(argument)


def _choices(model: type[BaseModel], keys: list[int | str]) -> list[str]:
    """The keys that the section at `keys` may have."""
    fields = [(field.alias or name, field) for name, field in model.model_fields.items()]
    for key in keys:
        inner = [
            found for name, field in fields if name == key for found in _models(field.annotation)
        ]
        fields = [
            (field.alias or name, field) for m in inner for name, field in m.model_fields.items()
        ] or fields
    return list(dict.fromkeys(name for name, _ in fields))
