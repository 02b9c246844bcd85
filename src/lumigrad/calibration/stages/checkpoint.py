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
            parts = state.model._asdict() | {
                name: part for name, part in vars(state).items() if name != "model"
            }
            arrays |= {f"{number}.{name}": part for name, part in parts.items()}
        if self.light:
            arrays |= {f"light.{name}": part for name, part in vars(self.light).items()}
        with atomic(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)  # type: ignore[arg-type]

    @staticmethod
    def open(path: Path | None, job: str) -> "Checkpoint":
        """What `path` holds of this job, or an empty checkpoint if there is no such file."""
        if path is None or not path.exists():
            return Checkpoint(path, job)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = {
                    name: array if array.ndim else array.item() for name, array in stored.items()
                }
            same = (arrays["version"], arrays["job"]) == (VERSION, job)
            stages = [
                _state(_under(arrays, str(number)))
                for number in range(arrays["stages"] if same else 0)
            ]
            light = Light(**parts) if same and (parts := _under(arrays, "light")) else None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path}: this checkpoint is damaged; start again with --force"
            ) from error
        if not same:
            raise InputError(
                f"{path}: it was made from other inputs or settings, or by another version; "
                "restore them to resume, or start again with --force"
            )
        return Checkpoint(path, job, stages, light)


def _under(arrays: dict, prefix: str) -> dict:
    return {
        name.partition(".")[2]: part
        for name, part in arrays.items()
        if name.startswith(f"{prefix}.")
    }


def _state(parts: dict) -> State:
    model = Quadratic(*(parts[name] for name in Quadratic._fields))
    return State(
        parts["point"],
        model,
        parts["damping"],
        tuple(parts["trail"]),
        tuple(parts["losses"]),
        parts["converged"],
    )
