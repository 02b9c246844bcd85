"""NuHepMC: HepMC3's text, with the vertex in an attribute of each event."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io.interactions.record import Listed, interaction, numbers
from lumigrad.io.tables.text import iter_lines, shown
from lumigrad.simulation.interactions import Interaction

_OUTGOING, _BEAM = 1, 4
_MEV = {"MEV": 1.0, "GEV": 1e3}
_METRES = {"MM": 1e-3, "CM": 1e-2}


@dataclass
class _Event:
    place: str
    count: int
    """How many particles it promises."""
    position: list[float]
    units: tuple[float, float] = _MEV["GEV"], _METRES["MM"]
    particles: list[tuple[float, Listed]] = field(default_factory=list)

    def finished(self) -> Interaction:
        if len(self.particles) != self.count:
            raise InputError(
                f"{self.place}: this event has {len(self.particles)} of its {self.count} "
                "particles; is the file cut short?"
            )
        mev, metres = self.units
        position_m = [metres * part for part in self.position]

        def having(wanted: int) -> list[Listed]:
            chosen = (one for status, one in self.particles if status == wanted)
            return [
                one._replace(total_mev=mev * one.total_mev, position_m=position_m) for one in chosen
            ]

        return interaction(having(_BEAM), having(_OUTGOING))


def read_hepmc(path: Path) -> Iterator[Interaction]:
    event = None
    for number, line in enumerate(iter_lines(path), 1):
        tag, *words = line.split() or [""]
        place = f"{path}, line {number}"
        if tag.startswith("HepMC::IO_GenEvent"):
            raise InputError(f"{place}: this is HepMC2's text; convert it to HepMC3's")
        if tag == "E":
            if event:
                yield event.finished()
            shift = numbers(words[4:], 3, place) if words[3:4] == ["@"] else [0.0, 0.0, 0.0]
            event = _Event(place, int(numbers(words, 3, place)[2]), shift)
        elif event and tag == "U":
            event.units = _units(words, place)
        elif event and tag == "A" and words[:2] in (["0", "lab_pos"], ["0", "LabPos"]):
            event.position = numbers(words[2:], 3, place)
        elif event and tag == "P":
            _, _, pdg, *momentum, energy, _, status = numbers(words, 9, place)
            event.particles.append((status, Listed(int(pdg), energy, momentum, place)))
    if event:
        yield event.finished()


def _units(words: list[str], place: str) -> tuple[float, float]:
    energy, length, *_ = [*map(str.upper, words), "", ""]
    if energy not in _MEV or length not in _METRES:
        raise InputError(
            f"{place}: unknown units {shown(' '.join(words))}; give MEV or GEV, and MM or CM"
        )
    return _MEV[energy], _METRES[length]
