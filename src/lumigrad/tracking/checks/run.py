"""The checks of a whole run."""

from typing import Any

from lumigrad.detector.model import Detector
from lumigrad.errors import located, warn


class RunChecks:
    """Adds up the `evidence` of each event's fit, and then warns once of each fault."""

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._dropped = 0

    def add(self, evidence: Any) -> None:
        """None, which a fit that raised has, adds nothing."""
        self._dropped += evidence or 0

    def warn(self, place: object = "") -> None:
        """`place` names the input."""
        if self._dropped:
            message = (
                f"{self._dropped} hits were left out, for a time or charge that is not finite "
                "or a charge that is not positive; see the column dropped_hits"
            )
            warn(located(place, message))
