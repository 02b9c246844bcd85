"""The checks of a whole run: evidence from each event, and one warning for each fault."""

import json
from collections.abc import Iterable
from typing import Any

from lumigrad.detector.model import Detector
from lumigrad.errors import located, warn
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.numbering import Fitter, NumberingCheck, Suspicion
from lumigrad.tracking.checks.scales import ScaleChecks
from lumigrad.tracking.checks.sensors import SensorChecks, Surprises
from lumigrad.tracking.checks.values import ValueChecks, Values
from lumigrad.tracking.checks.wording import counted

_REMEMBERED = 1000
"""So many events are recognised if they come again."""


class RunChecks:
    """Adds up the `evidence` of each event's fit, in memory that does not grow with the run."""

    def __init__(self, detector: Detector) -> None:
        self._values = ValueChecks(detector)
        self._sensors = SensorChecks(detector)
        self._scales = ScaleChecks()
        self._numbering = NumberingCheck(detector)
        self._seen: set[int] = set()
        self._with_equal_times = 0

    def add(self, evidence: dict[str, Any] | None) -> None:
        """Call it for every event in turn. A fit that raised has None."""
        if evidence is None:
            self._numbering.add(None)
            return
        identity = hash(json.dumps(evidence))
        is_repeat = identity in self._seen
        if len(self._seen) < _REMEMBERED:
            self._seen.add(identity)
        self._with_equal_times += evidence["status"] == "equal_times"
        self._values.add(Values(*evidence["values"]), is_repeat)
        if is_repeat or "sensors" not in evidence:
            self._numbering.add(None)
            return
        self._numbering.add(Suspicion(*evidence["numbering"]))
        self._sensors.add(Surprises.unpacked(evidence["sensors"]))
        self._scales.add(evidence["scales"])

    def findings(self, fitter: Fitter, hits: Iterable[Hits]) -> dict[str, str]:
        """The message for each fault, by its name. `hits` are read only if a few are fitted again.

        One fault feigns others, so the checks are asked in turn until one has found a cause.
        """
        sensors, scales, values = self._sensors, self._scales, self._values
        certain = _found(dropped=values.dropped(), equal_times=self._equal_times())
        hot = sensors.hot() or values.stuck()
        dead = None if scales.are_charges_far_too_high() else sensors.dead()
        causes = (
            _found(shift=self._numbering.shift(sensors.fired, fitter, hits))
            or _found(hot=hot, ceiling=values.ceiling(), dead=dead)
            or _found(gain=scales.gain())
            or _found(size=scales.size())
            or _found(spread=scales.spread())
            or _found(light=scales.light())
        )
        return certain | causes

    def warn(self, fitter: Fitter, hits: Iterable[Hits], place: object = "") -> None:
        """Give the `findings` as warnings. `place` names the input."""
        for message in self.findings(fitter, hits).values():
            warn(located(place, message))

    def _equal_times(self) -> str | None:
        if not self._with_equal_times:
            return None
        return (
            f"in {counted(self._with_equal_times, 'event')} the hits' times are all the same, so "
            "nothing places the vertex and the status is equal_times; "
            "give each hit's own time, in ns"
        )


def _found(**messages: str | None) -> dict[str, str]:
    return {name: message for name, message in messages.items() if message}
