"""Faults that the hits show without a fit: placeholders, equal times, and a ceiling on charge."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.placeholders import chance_of_pile, unmeasured, usual_counts
from lumigrad.sensors.hits import Hits
from lumigrad.sensors.response import Response
from lumigrad.tracking.checks.wording import counted, listed, sensors_named
from lumigrad.tracking.tuning import FALSE_ALARM

_KEPT = 10
"""So many values or sensors are kept of each kind, however long the run."""
_EQUAL_NS = 0.05
"""Light takes longer than this to cross the smallest sensor."""


class Values(NamedTuple):
    """What one event's hits show."""

    dropped: dict[str, int]
    """How many hits were left out for each reason, such as "the time 9999"."""
    dropped_from: list[int]
    """The first few of their sensors."""
    equal_times: bool
    top_charges: list[tuple[float, int]]
    """The highest charges, and how many sensors have each."""
    brightest: list[int]
    """The first few sensors that have the very highest."""

    @staticmethod
    def of(hits: Hits, response: Response) -> "Values":
        no_time, no_charge = unmeasured(hits, response)
        kept = ~(no_time | no_charge)
        sensor, charge_pe = hits.sensor[kept], hits.charge_pe[kept]
        time_ns = np.sort(hits.time_ns[kept])
        middle_ns = time_ns[len(time_ns) // 10 : len(time_ns) - len(time_ns) // 10]
        return Values(
            dropped=_named("time", hits.time_ns[no_time])
            | _named("charge", hits.charge_pe[no_charge]),
            dropped_from=np.unique(hits.sensor[~kept])[:_KEPT].tolist(),
            equal_times=bool(len(middle_ns) and np.ptp(middle_ns) < _EQUAL_NS),
            top_charges=_top_charges(sensor, charge_pe),
            brightest=np.unique(sensor[charge_pe == charge_pe.max(initial=0)])[:_KEPT].tolist(),
        )


class ValueChecks:
    def __init__(self, detector: Detector) -> None:
        self._response = detector.sensors.response
        self._in_telescope = detector.geometry.is_telescope
        self._dropped: Counter[str] = Counter()
        self._dropped_hits = 0
        self._dropped_events = 0
        self._dropped_from: set[int] = set()
        self._top_charges: Counter[float] = Counter()
        self._brightest: set[int] = set()

    def add(self, values: Values, is_repeat: bool) -> None:
        """An event that repeats an earlier one loses its hits again, but shows nothing new."""
        self._dropped.update(values.dropped)
        self._dropped = Counter(dict(self._dropped.most_common(_KEPT)))
        self._dropped_hits += sum(values.dropped.values())
        self._dropped_events += bool(values.dropped)
        if len(self._dropped_from) < _KEPT:
            self._dropped_from.update(values.dropped_from)
        if is_repeat or not values.top_charges or self._lists_photons(values):
            return
        top_pe, earlier_top_pe = values.top_charges[-1][0], max(self._top_charges, default=0)
        if top_pe > earlier_top_pe:
            self._brightest = set(values.brightest)
        elif top_pe == earlier_top_pe and len(self._brightest) < _KEPT:
            self._brightest.update(values.brightest)
        self._top_charges.update(dict(values.top_charges))
        self._top_charges = Counter(dict(sorted(self._top_charges.items())[-_KEPT:]))

    def _lists_photons(self, values: Values) -> bool:
        """Telescopes' simulations often list single photons, which all have the same charge."""
        return self._in_telescope and values.top_charges[-1][0] == 1

    def dropped(self) -> str | None:
        if not self._dropped_hits:
            return None
        reasons = [f"{count:,} for {reason}" for reason, count in self._dropped.most_common(4)]
        found = (
            f"left out {counted(self._dropped_hits, 'hit')} "
            f"in {counted(self._dropped_events, 'event')} as not measured, {listed(reasons)}"
        )
        sensors = len(self._dropped_from)
        if sensors >= _KEPT or 1 < sensors > self._dropped_hits / 2:
            return f"{found}; see the column dropped_hits"
        named = sensors_named(sorted(self._dropped_from))
        return f"{found}, all on {named}; list a broken sensor in [sensors] masked"

    def ceiling(self) -> str | None:
        if not (pile := self._pile()) or self._is_stuck(*pile):
            return None
        top_pe, count = pile
        return (
            f"charges pile up at a ceiling: {count:,} hits have {top_pe:g} pe and none has more, "
            "so the sensors seem to saturate and energies come out low; "
            f"set [sensors] saturation_pe = {top_pe:g} in the detector"
        )

    def stuck(self) -> str | None:
        if not (pile := self._pile()) or not self._is_stuck(*pile):
            return None
        top_pe, count = pile
        return (
            f"{count:,} hits of {sensors_named(sorted(self._brightest))} have exactly "
            f"{top_pe:g} pe, which is more than any other hit; "
            "list such a hot sensor in [sensors] masked"
        )

    def _is_stuck(self, top_pe: float, count: int) -> bool:
        """Whether the pile is from a few sensors, again and again, and far above all others."""
        sensors = len(self._brightest)
        stands_apart = not any(top_pe / 1.5 < other < top_pe for other in self._top_charges)
        return sensors == 1 or (stands_apart and sensors < min(_KEPT, count / 2))

    def _pile(self) -> tuple[float, int] | None:
        """The highest charge and its count, if far more hits have it than those just below."""
        if not self._top_charges:
            return None
        charges_pe, counts = np.transpose(sorted(self._top_charges.items()))
        top_pe, count = float(charges_pe[-1]), int(counts[-1])
        # The dim hits of an ideal tube can all be 1 pe, but not hundreds of them.
        usual = usual_counts(charges_pe, counts)[-1] if len(counts) > 1 else 150.0
        is_pile = count > 2 and chance_of_pile(counts[-1], usual) < FALSE_ALARM / 10
        return (top_pe, count) if is_pile and not self._response.is_saturated(top_pe) else None


def _named(what: str, values: np.ndarray) -> dict[str, int]:
    """Counts by value. Many different ones are no placeholders, and are counted together."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > 3:
        return {f"a {what} that no sensor gives": len(values)}
    names: Iterable[str] = (
        f"the {what} {value:.10g}" if np.isfinite(value) else f"a {what} that is not finite"
        for value in distinct
    )
    named: Counter[str] = Counter()
    for name, count in zip(names, counts.tolist(), strict=True):
        named[name] += count
    return dict(named)


def _top_charges(sensor: np.ndarray, charge_pe: np.ndarray) -> list[tuple[float, int]]:
    """A sensor counts once, so that repeated rows make no pile."""
    highest_pe = np.unique(charge_pe)[-_KEPT:].tolist()
    return [(one, len(set(sensor[charge_pe == one]))) for one in highest_pe]
