"""The trigger that decides which hits are read out."""

from typing import NamedTuple

import numpy as np

from lumigrad.sensors.hits import Pulses


class Trigger(NamedTuple):
    """It fires on the hit that completes `hits` of them within `window_ns`."""

    hits: int
    window_ns: float

    def times_ns(self, time_ns: np.ndarray, busy_ns: float) -> list[float]:
        """When it fires on hits at these times. After each time it ignores `busy_ns` of hits."""
        time_ns = np.sort(time_ns)
        firsts_ns, lasts_ns = time_ns[: len(time_ns[self.hits - 1 :])], time_ns[self.hits - 1 :]
        is_crowded = lasts_ns - firsts_ns <= self.window_ns
        firsts_ns, lasts_ns = firsts_ns[is_crowded], lasts_ns[is_crowded]
        fired_ns: list[float] = []
        place = 0
        while place < len(lasts_ns):
            fired_ns.append(float(lasts_ns[place]))
            ready = np.searchsorted(firsts_ns, fired_ns[-1] + busy_ns, side="right")
            place = max(int(ready), place + 1)
        return fired_ns

    def read_out(self, hits: Pulses, readout_ns: tuple[float, float]) -> Pulses:
        """Each sensor's first hit in the window `readout_ns` about each trigger."""
        opens_ns, closes_ns = readout_ns
        by_time = np.argsort(hits.time_ns, kind="stable")
        time_ns = hits.time_ns[by_time]
        kept, read_until_ns = [by_time[:0]], -np.inf
        for fired_ns in self.times_ns(time_ns, closes_ns):
            is_new = (time_ns >= fired_ns + opens_ns) & (time_ns > read_until_ns)
            read_until_ns = fired_ns + closes_ns
            inside = by_time[is_new & (time_ns <= read_until_ns)]
            kept.append(inside[np.unique(hits.row[inside], return_index=True)[1]])
        return hits.at(np.concatenate(kept))
