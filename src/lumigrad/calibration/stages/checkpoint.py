"""A calibration's last step on disk, as plain arrays."""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lumigrad.calibration.stages.light import Light
from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.inference.gauss_newton import Quadratic, State

VERSION = 1


@dataclass
class Checkpoint:
    """The state of each stage so far, and the pooled light. With no path, nothing is saved."""

    path: Path | None
    job: str
    """A digest of all that the result depends on."""
    stages: list[State] = field(default_factory=list)
    light: Light | None = None

    def save(self) -> None:
        if self.path is None:
            return
        arrays = {"version": VERSION, "job": self.job, "stages": len(self.stages)}
        for number, state in enumerate(self.stages):
            parts = vars(state) | state.model._asdict()
            del parts["model"]
            arrays |= _prefixed(str(number), parts)
        if self.light:
            arrays |= _prefixed("light", vars(self.light))
        with atomic(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)  # type: ignore[arg-type]

    @staticmethod
    def open(path: Path | None, job: str) -> "Checkpoint":
        """What `path` holds of this job, or an empty checkpoint if there is no such file."""
        if path is None or not path.exists():
            return Checkpoint(path, job)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = {name: part if part.ndim else part.item() for name, part in stored.items()}
            if (arrays["version"], arrays["job"]) == (VERSION, job):
                stages = [_state(_under(str(number), arrays)) for number in range(arrays["stages"])]
                light = _under("light", arrays)
                return Checkpoint(path, job, stages, Light(**light) if light else None)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path}: this checkpoint is damaged; start again with --force"
            ) from error
        raise InputError(
            f"{path}: it was made from other inputs or settings, or by another version; "
            "restore them to resume, or start again with --force"
        )


def _prefixed(prefix: str, parts: dict) -> dict:
    return {f"{prefix}.{name}": part for name, part in parts.items()}


def _under(prefix: str, arrays: dict) -> dict:
    """The inverse of `_prefixed`."""
    names = [name for name in arrays if name.startswith(f"{prefix}.")]
    return {name.removeprefix(f"{prefix}."): arrays[name] for name in names}


def _state(parts: dict) -> State:
    return State(
        point=parts["point"],
        model=Quadratic(parts["loss"], parts["gradient"], parts["curvature"]),
        damping=parts["damping"],
        trail=tuple(parts["trail"]),
        losses=tuple(parts["losses"]),
        converged=parts["converged"],
    )
