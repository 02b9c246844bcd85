"""What is kept of the light that expected rays leave on the sensors.

Every tally is a sum over deposits.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import take
from lumigrad.sensors.hits import Pulses
from lumigrad.sensors.response import ArrivalCounts, Response

_PULSES_AT_ONCE = 10_000


class Deposits(NamedTuple):
    """One entry for each ray and each sensor that it lights."""

    sensor: Array
    charge_pe: Array
    """Before the sensor's own efficiency, which `Tally.finish` applies.

    Zero for a ray that met no sensor.
    """
    time_ns: Array
    """Arrival, before the sensor's offset and transit time."""
    leg: Array
    """0 for light that was neither scattered nor reflected."""


class Tally(eqx.Module):
    @abstractmethod
    def empty(self, detector: Detector) -> Any:
        """A pytree of zeros."""

    @abstractmethod
    def add(self, total: Any, deposits: Deposits, detector: Detector) -> Any:
        """The total, with some more deposits."""

    @abstractmethod
    def finish(self, total: Any, detector: Detector) -> Any:
        """The result, from the total of all deposits."""


def add_at(total: Array, index: Any, values: Array) -> Array:
    """`total[index] += values`, for indices that are known to be in range."""
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Charge(Tally):
    """Expected photoelectrons on each sensor, without dark noise: the paper's Eq. 14."""

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros(len(detector.geometry))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        return add_at(total, deposits.sensor, deposits.charge_pe)

    def finish(self, total: Array, detector: Detector) -> Array:
        return total * detector.sensors.live_efficiency()


class FirstArrival(Tally):
    """The `ArrivalCounts` at `time_ns`, one for each sensor: the paper's Eq. 15, and its rate."""

    time_ns: Array

    def empty(self, detector: Detector) -> ArrivalCounts:
        zeros = jnp.zeros(len(detector.geometry))
        return ArrivalCounts(zeros, zeros, zeros)

    def add(self, total: ArrivalCounts, deposits: Deposits, detector: Detector) -> ArrivalCounts:
        sensors = detector.sensors
        wait_ns = take(self.time_ns - sensors.time_offset_ns, deposits.sensor) - deposits.time_ns
        responses = sensors.responses.at(deposits.sensor)
        earlier, density = responses.ask(lambda response: response.transit(wait_ns))
        return ArrivalCounts(
            charge_pe=add_at(total.charge_pe, deposits.sensor, deposits.charge_pe),
            earlier_pe=add_at(total.earlier_pe, deposits.sensor, deposits.charge_pe * earlier),
            rate_per_ns=add_at(total.rate_per_ns, deposits.sensor, deposits.charge_pe * density),
        )

    def finish(self, total: ArrivalCounts, detector: Detector) -> ArrivalCounts:
        efficiency = detector.sensors.live_efficiency()
        return ArrivalCounts(*(part * efficiency for part in total))


class Waveforms(Tally):
    """Expected photoelectrons in each time bin of each sensor, dark noise included.

    Arrivals are shared between the two nearest points of a grid twice as fine as the bins, and then
    spread by the transit time and by a Gaussian pulse of width `pulse_ns`. So the result is
    differentiable in every time.
    """

    start_ns: float = eqx.field(static=True)
    bin_ns: float = eqx.field(static=True)
    bins: int = eqx.field(static=True)
    pulse_ns: float = eqx.field(static=True, default=0.0)

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros((len(detector.geometry), len(self._grid_ns())))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        time_ns = deposits.time_ns + take(detector.sensors.time_offset_ns, deposits.sensor)
        last = total.shape[1] - 1
        place = jnp.clip(2 * (time_ns - float(self._grid_ns()[0])) / self.bin_ns, 0, last)
        left = jnp.minimum(place.astype(jnp.int32), last - 1)
        total = add_at(total, (deposits.sensor, left), deposits.charge_pe * (left + 1 - place))
        return add_at(total, (deposits.sensor, left + 1), deposits.charge_pe * (place - left))

    def finish(self, total: Array, detector: Detector) -> Array:
        sensors, edges_ns = detector.sensors, self._edges_ns()
        wait_ns = jnp.asarray(edges_ns - self._grid_ns()[:, None])

        def spread(response: Response) -> Array:
            kernel = jnp.diff(response.transit_cdf(wait_ns, self.pulse_ns**2 + 1e-6))
            return jnp.matmul(total, kernel, precision="highest").T

        light_pe = sensors.responses.ask(spread).T * sensors.live_efficiency()[:, None]
        dark_per_ns = jnp.where(sensors.live, sensors.dark_rates_hz() * 1e-9, 0.0)
        open_ns = np.diff(np.clip(edges_ns, *sensors.response.window_ns))
        charge_pe = light_pe + dark_per_ns[:, None] * open_ns[None]
        return charge_pe if sensors.gain_scale is None else charge_pe * sensors.gain_scale[:, None]

    def of_pulses(self, pulses: Pulses, detector: Detector) -> np.ndarray:
        """The (sensors, bins) waveforms of single photoelectrons. The tally is their mean."""
        total = np.zeros((len(detector.geometry), self.bins))
        for start in range(0, len(pulses.row), _PULSES_AT_ONCE):
            row, charge_pe, time_ns, _ = pulses.at(slice(start, start + _PULSES_AT_ONCE))
            before_edge = ndtr((self._edges_ns() - time_ns[:, None]) / max(self.pulse_ns, 1e-6))
            np.add.at(total, row, charge_pe[:, None] * np.diff(before_edge))
        return total

    def _edges_ns(self) -> np.ndarray:
        return self.start_ns + self.bin_ns * np.arange(self.bins + 1)

    def _grid_ns(self) -> np.ndarray:
        """It overhangs the bins, for light that arrives outside them and is spread into them."""
        overhang = int(2 * (20 + 4 * self.pulse_ns) / self.bin_ns) + 1
        return (
            self.start_ns + (np.arange(-overhang, 2 * self.bins + overhang) + 0.5) * self.bin_ns / 2
        )
