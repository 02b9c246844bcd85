"""Results in the order of their items, from threads or workers that finish in any order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Anything that works like the built-in `map` on one sequence of items."""
LOOK_AHEAD = 4
"""Items in flight per thread: enough to ride out a slow one, few enough to keep memory flat."""


def in_order(
    futures: Iterable[Any],
    threads: Callable[[], int],
    result: Callable[[Any], Any] = lambda future: future.result(),
) -> Iterator[Any]:
    """The results of `futures`, which should be a generator that submits each item when asked.

    It is asked for only a few per thread beyond the result that is awaited. `threads` is a function
    because a cluster can grow, and `result` waits for one future.
    """
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        while len(waiting) >= LOOK_AHEAD * threads():
            yield result(waiting.popleft())
    while waiting:
        yield result(waiting.popleft())
