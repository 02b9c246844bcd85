"""What a fit is asked to look for."""

from collections.abc import Sequence
from typing import NamedTuple

from lumigrad.errors import InputError, unknown
from lumigrad.particles import EMITTING

PAIR = "pi0"
"""The hypothesis of two gammas from one vertex."""
KINDS = (PAIR, *EMITTING)
"""All hypotheses. Of two, the earlier is the first in the name of their log-likelihood ratio."""
AUTO = ("mu", "e")
MOST_TRACKS = 6
SUBEVENTS = ("first", "all")


class Choices(NamedTuple):
    kinds: tuple[str, ...]
    """The hypotheses that compete for the first ring."""
    tracks: int | None
    """How many, or None to count the rings."""
    kink: bool
    all_flashes: bool

    @staticmethod
    def of(
        particle: str | Sequence[str], tracks: int | str, kink: bool, subevents: str
    ) -> "Choices":
        """From the settings of a `Reconstructor`, which it checks."""
        words = particle.replace(",", " ").split() if isinstance(particle, str) else list(particle)
        for word in words or [""]:
            require_choice("particle", word, (*KINDS, "auto"))
        require_choice("choice of subevents", subevents, SUBEVENTS)
        if tracks != "auto" and tracks not in range(1, MOST_TRACKS + 1):
            raise InputError(
                f"cannot fit {tracks!r} tracks; give a number from 1 to {MOST_TRACKS}, or auto"
            )
        if kink and (tracks != 1 or PAIR in words):
            raise InputError(f"a kink is fitted on a single track; ask for 1 track, and no {PAIR}")
        wanted = {*words, *(AUTO if "auto" in words else ())}
        kinds = tuple(kind for kind in KINDS if kind in wanted)
        return Choices(kinds, None if tracks == "auto" else int(tracks), kink, subevents == "all")

    @property
    def allows_point(self) -> bool:
        """Whether a dim event may be taken for a single electron, once it is not like a muon."""
        return "e" in self.kinds and {*self.kinds} <= {*AUTO} and self.tracks in (1, None)

    @property
    def ring_kinds(self) -> tuple[str, ...]:
        """What a track of the result may be. Where rings have a choice of showers, gammas join."""
        may_be_gammas = self.tracks != 1 and len(self.kinds) > 1 and "e" in self.kinds
        wanted = {*self.kinds, *["gamma"] * (may_be_gammas or PAIR in self.kinds)}
        return tuple(kind for kind in EMITTING if kind in wanted)


def require_choice(what: str, found: str, choices: Sequence[str]) -> None:
    if found not in choices:
        raise unknown(what, found, choices)
