"""A pool of weighted rays: how fresh ones are born into it, and how it is thinned without bias."""

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws, Source
from lumigrad.geometry.intersect import DISCRETE
from lumigrad.geometry.vector import count_below, running_sum, take
from lumigrad.transport import flight as legs
from lumigrad.transport.flight import Flight

POOL = 4096
"""Rays in flight at once. Their arrays fit in a core's cache."""
_COMB_STREAM = 5


def places(thinning: float) -> tuple[int, int]:
    """How many places of the pool go to fresh rays, and how many to survivors."""
    kept = min(max(round(POOL * thinning), 1), POOL - 1)
    return POOL - kept, kept


def born(detector: Detector, source: Source, draws: Draws) -> tuple[Flight, Array]:
    """Fresh rays, and the photons that each stands for. Those past the last index have none."""
    in_range = Draws(draws.seed, jnp.minimum(draws.index, draws.count - 1), draws.count)
    rays = source.emit(in_range, legs.source_medium(detector, source))
    photons = jnp.where(draws.index < draws.count, rays.photons / draws.count, 0.0)
    return legs.launch(detector, rays, len(photons)), photons


def resampled(weight: Array, draws: Draws) -> tuple[Array, Array]:
    """One ray for each of `draws`, drawn in proportion to `weight`, and the weight that it gets.

    An evenly spaced comb is laid over the running sum, which is systematic resampling.
    """
    kept, running = len(draws.index), running_sum(weight)
    share = running[-1] / kept
    comb = (draws.index + draws.uniform(_COMB_STREAM)[0]) * share
    chosen = checkpoint_name(count_below(running, comb), DISCRETE)
    return chosen, jnp.where(take(weight, chosen) > 0, share, 0.0)
