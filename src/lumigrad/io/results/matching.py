"""Which events of a fit table are those of a truth table or an event file."""

import os
from collections.abc import Callable, Hashable, Mapping

from lumigrad.errors import warn
from lumigrad.simulation.event import Identity

Identities = Mapping[int, Identity]
"""By the numbers that a table or a file gives its events."""
_NUMBERS = ("run", "subrun", "event_id", "subevent_id")


def match_events(fitted: Identities, others: Identities) -> dict[int, int]:
    """For each of `others` that was fitted, its number in the fit table.

    Events are matched by the first of these that both sides state and that tells all of them apart:
    their file and their own numbers; their own numbers; the column `event`.
    """
    everyone = [*fitted.values(), *others.values()]
    shared = [name for name in _NUMBERS if all(getattr(one, name) is not None for one in everyone)]

    def numbers(one: Identity) -> Hashable:
        return tuple(getattr(one, name) for name in shared)

    by_position = {number: number for number in others if number in fitted}
    if all(one.file for one in everyone):
        for name in (os.path.basename, os.path.realpath):
            files = {file: name(file) for file in {one.file for one in everyone} if file}
            if pairs := _pairs(fitted, others, files, numbers):
                return pairs
    by_id = _pairs(fitted, others, {}, numbers) if "event_id" in shared else None
    if by_id is None or by_id == by_position:
        return by_position
    if _has_own_numbers(fitted) and _has_own_numbers(others):
        return by_id

    # One side has only the column `event`, which may hold either kind of number.
    if len(by_id) != len(by_position):
        return max(by_id, by_position, key=len)
    if not _has_own_numbers(fitted):
        return by_position
    is_shuffled = {one.event_id for one in fitted.values()} == set(fitted)
    chosen = "event_id" if is_shuffled or 0 not in others else "event"
    warn(
        "the events' numbers suit both the column event and the column event_id of the fit table, "
        f"and are matched to {chosen}; to be sure, give both tables the column event_id"
    )
    return by_id if chosen == "event_id" else by_position


def _pairs(
    fitted: Identities,
    others: Identities,
    files: Mapping[str, str],
    numbers: Callable[[Identity], Hashable],
) -> dict[int, int] | None:
    """The events that agree in `numbers` and in `files`, or None if two on one side do."""
    fit_numbers, other_numbers = (
        {(files.get(one.file or ""), numbers(one)): number for number, one in side.items()}
        for side in (fitted, others)
    )
    if len(fit_numbers) < len(fitted) or len(other_numbers) < len(others):
        return None
    return {number: fit_numbers[key] for key, number in other_numbers.items() if key in fit_numbers}


def _has_own_numbers(events: Identities) -> bool:
    """Whether these events have a run, or any number besides the one that they are listed by."""
    return any(one.run is not None or one.event_id != number for number, one in events.items())
