"""Asking sensors of several types one question."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Part = TypeVar("Part")
Answer = TypeVar("Answer")


def by_type(question: Callable[[Part], Answer], parts: Sequence[Part], type_of: Any) -> Answer:
    """Each sensor's answer, from the one of the `parts` that belongs to its type.

    `type_of` has each sensor's place among the parts, and may be None if there is only one. The
    answers are pytrees of NumPy or JAX arrays whose last axis broadcasts against it.
    """
    answer = question(parts[0])
    for number, part in enumerate(parts[1:], 1):
        answer = _where(type_of == number, question(part), answer)
    return answer


def _where(condition: Any, yes: Answer, no: Answer) -> Answer:
    def choose(one: Any, other: Any) -> Any:
        is_jax = any(isinstance(each, jax.Array) for each in (condition, one, other))
        return (jax.numpy if is_jax else np).where(condition, one, other)

    return jax.tree.map(choose, yes, no)
