"""The light of a fitted flash at any time, as the background of its readout's other flashes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import single
from lumigrad.likelihoods.direct import DirectLight
from lumigrad.likelihoods.hypothesis import Hypothesis
from lumigrad.likelihoods.loss import total_light
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.nodes import Emission
from lumigrad.likelihoods.observed import Observed
from lumigrad.programs import minor_program
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts, Response
from lumigrad.transport.indirect import IndirectLight

_DIRECT_SPREAD_NS = 5.0
"""Another flash needs no more of the direct light than that it comes within about this time."""


class FlashLight(NamedTuple):
    """Both lists have an entry for each track."""

    origin_ns: float
    direct: list[DirectLight]
    indirect: list[IndirectLight]

    @staticmethod
    def of(
        model: LightModel,
        observed: Observed,
        hypothesis: Hypothesis,
        emissions: list[Emission],
        traced: list[IndirectLight],
    ) -> "FlashLight":
        photons = model.emitted(hypothesis, emissions)[0].sum()
        scale = photons * np.exp(hypothesis.shared.log_indirect_scale)
        indirect = [light.scaled(scale) for light in traced]
        return FlashLight(observed.origin_ns, model.direct(hypothesis, emissions), indirect)

    def mean_rate_per_ns(self, model: LightModel, time_ns: np.ndarray) -> np.ndarray:
        """Of its indirect light, on the average sensor."""
        since_ns = time_ns - self.origin_ns
        return np.sum([model.tracer.mean_rate_per_ns(one, since_ns) for one in self.indirect], 0)

    def at(self, model: LightModel, row: np.ndarray, time_ns: np.ndarray) -> ArrivalCounts:
        """On any rows, each at its own time on the readout's clock."""
        size = len(model.position_m)  # Calls of one size need one compiled program.
        parts = []
        for first in range(0, len(row), size):
            rows = np.resize(row[first : first + size], size).astype(np.int32)
            times_ns = single(np.resize(time_ns[first : first + size] - self.origin_ns, size))
            parts.append(total_light(*self._parts(model, rows, times_ns)))
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(row)], *parts)

    def _parts(self, model: LightModel, row: Any, time_ns: Any) -> list[ArrivalCounts]:
        parts = [model.arrivals(light, row, time_ns) for light in self.indirect]
        for direct in self.direct:
            wait_ns = single(time_ns - direct.first_ns[row] - _DIRECT_SPREAD_NS / 2)
            earlier, density = jax.device_get(_pulses(model.responses.at(row), wait_ns))
            charge_pe = direct.charge_pe[row]
            parts.append(ArrivalCounts(charge_pe, charge_pe * earlier, charge_pe * density))
        return parts


def with_background(
    model: LightModel,
    observed: Observed,
    others: Sequence[FlashLight],
    opens_ns: np.ndarray | None = None,
) -> Observed:
    """With the light that other flashes put into its gate, which each sensor may open later."""
    row = np.arange(len(observed.charge_pe))
    moments_ns = [
        observed.gate.opens_ns if opens_ns is None else opens_ns,
        observed.time_ns,
        observed.gate.closes_ns,
    ]
    times_ns = observed.origin_ns + np.concatenate(np.broadcast_arrays(*moments_ns))
    light = total_light(*(other.at(model, np.tile(row, 3), times_ns) for other in others))
    before_pe, so_far_pe, in_all_pe = light.earlier_pe.reshape(3, -1)
    background = ArrivalCounts(
        charge_pe=np.maximum(in_all_pe - before_pe, 0),
        earlier_pe=np.maximum(so_far_pe - before_pe, 0),
        rate_per_ns=light.rate_per_ns.reshape(3, -1)[1],
    )
    return observed._replace(background=background)


@minor_program
def _pulses(responses: Responses, wait_ns: Array) -> tuple[Array, Array]:
    """The pulses and after-pulses of one direct photoelectron: before a wait, and per ns at it."""

    def of(response: Response) -> tuple[Array, Array]:
        def so_far(wait_ns: Array) -> Array:
            own = response.transit_cdf(wait_ns, variance_ns2)
            echoes = response.after_pulses
            return own if echoes is None else own + echoes.cdf(wait_ns, variance_ns2)

        variance_ns2 = _DIRECT_SPREAD_NS**2 + response.lone_jitter().variance_ns2
        return jax.jvp(so_far, (wait_ns,), (jnp.ones_like(wait_ns),))

    return responses.ask(of)
