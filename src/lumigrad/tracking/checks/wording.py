"""Lists and counts, as the warnings give them."""

from collections.abc import Sequence

_MOST_NAMED = 12


def listed(items: Sequence[object]) -> str:
    """As in "1, 2 and 3", cut short if there are many."""
    words = [str(item) for item in items[:_MOST_NAMED]]
    if more := len(items) - len(words):
        words.append(f"{more:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def sensors_named(numbers: Sequence[int]) -> str:
    return f"sensor{'s' * (len(numbers) > 1)} {listed(numbers)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
