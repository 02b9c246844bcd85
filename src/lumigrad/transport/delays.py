"""Late light in bins of its delay, and the times at which sensors then record it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.sensors.response import Jitter, Response

DELAYS = 40
WAITS = 512
_EVEN_WAITS_NS = 8.0
"""Waits are tabulated evenly within about this much of zero, and by their logarithm beyond."""
_MARGIN_NS = 200.0


class DelayBins(NamedTuple):
    """Bin k starts k² steps after a reference time. The last one has no end."""

    step_ns: Array

    def of(self, delay_ns: Array) -> Array:
        place = jnp.sqrt(jnp.maximum(delay_ns, 0) / self.step_ns)
        return jnp.clip(place, 0, DELAYS - 1).astype(jnp.int32)

    def recorded(self, shares: Array, response: Response, jitter: Jitter | None = None) -> Array:
        """For each row of shares, the share recorded before each of the `WAITS`, and its density.

        The result has one row for each of the two, in which those of `shares` follow one another.
        """
        edges_ns = self.step_ns * jnp.arange(DELAYS + 1) ** 2
        middles_ns = (edges_ns[:-1] + edges_ns[1:]) / 2
        variances_ns2 = jnp.diff(edges_ns) ** 2 / 4
        grid_ns = _EVEN_WAITS_NS * jnp.sinh(jnp.linspace(*self._ends(), WAITS))
        waits_ns = grid_ns[None] - middles_ns[:, None]
        kernels = jnp.stack(response.transit(waits_ns, variances_ns2[:, None], jitter))
        return jnp.matmul(shares[None], kernels, precision="highest").reshape(2, -1)

    def place(self, row: Array, wait_ns: Array) -> Array:
        """Where in such a result to look up a wait from the reference time."""
        first, last = self._ends()
        column = (jnp.arcsinh(wait_ns / _EVEN_WAITS_NS) - first) / (last - first) * (WAITS - 1)
        return row * WAITS + jnp.clip(column, 0, WAITS - 1)

    def _ends(self) -> tuple[float, Array]:
        latest_ns = 1.2 * self.step_ns * DELAYS**2 + _MARGIN_NS
        return -np.arcsinh(_MARGIN_NS / _EVEN_WAITS_NS), jnp.arcsinh(latest_ns / _EVEN_WAITS_NS)
