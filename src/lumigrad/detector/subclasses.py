"""Parts of a detector that a user has written in Python, and that no file can describe."""

from lumigrad.detector.model import Detector
from lumigrad.detector.tube_settings import OTHER_TYPES
from lumigrad.errors import InputError
from lumigrad.geometry.shapes import SHAPES
from lumigrad.optics.medium import Medium, Scintillator, Surface
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.response import Response
from lumigrad.sensors.types import SensorType


def user_classes(detector: Detector) -> dict[str, type]:
    """The subclasses in the medium, wall and sensors, each under its place in the detector."""
    parts: dict[str, tuple[object, type]] = {
        "medium": (detector.medium, Medium),
        "medium.scintillator": (detector.medium.scintillator, Scintillator),
        "wall": (detector.wall, Surface),
        "sensors": (detector.sensors, Sensors),
    }
    for number, medium in enumerate(detector.media[:-1]):
        parts[("inner.medium", "inner.shell.medium")[number]] = (medium, Medium)
    for prefix, tube in zip(
        ("", *(f"{name}." for name in OTHER_TYPES)), detector.sensors.tubes, strict=False
    ):
        parts[f"sensors.{prefix}type"] = (tube.type, SensorType)
        parts[f"sensors.{prefix}surface"] = (tube.type.surface, Surface)
        parts[f"sensors.{prefix}response"] = (tube.response, Response)
    return {
        place: type(part)
        for place, (part, built_in) in parts.items()
        if part is not None and type(part) is not built_in
    }


def require_built_in(detector: Detector) -> None:
    """Refuse a detector that a file or settings could hold only by dropping a user's class."""
    classes = user_classes(detector)
    shape = detector.geometry.shape
    if SHAPES.get(shape.name) is not type(shape):
        classes["geometry.shape"] = type(shape)
    if classes:
        found = " and ".join(f"{place} is a {kind.__name__}" for place, kind in classes.items())
        raise InputError(
            f"the detector's {found}, and no file or settings can describe a class of your own; "
            "use lumigrad's classes, or keep this detector in Python: change it with "
            "equinox.tree_at, and write its events without it"
        )
