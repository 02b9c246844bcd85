"""The loss of every hit and silence of a run, and its slope in all that is fitted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.events.knobs import Wiring
from lumigrad.calibration.events.light import FlashLight
from lumigrad.calibration.events.recorded import Recorded
from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import compact, take
from lumigrad.likelihoods.observed import Gate
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts, Jitter, Response
from lumigrad.transport.indirect import IndirectTracer

_CHUNK = 8192
_EXCESS = 1e-3
"""The relative variance allowed to each sensor's light, which is about that of the rays."""
_OUTLIER_SHARE = 1e-4


class Nuisances(NamedTuple):
    """What each row's own sensor and flash add, in the order of `PER_SENSOR`."""

    log_efficiency: Any
    """Of all that multiplies the light of one photon."""
    delay_ns: Any
    log_gain: Any
    log_dark_scale: Any


class Scores(NamedTuple):
    """One entry for each row of a run, before its weight. Slopes have a first axis."""

    loss: Any
    hit_chance: Any
    dark_pe: Any
    by_nuisance: Any
    by_light: Any
    by_response: Any


class Lit(NamedTuple):
    """A run's light, with all that it takes to read that at a hit."""

    light: FlashLight
    slopes: FlashLight
    tracer: IndirectTracer
    straight_ns: Array
    gate: Gate


class _Seen(NamedTuple):
    """The light of one photon on the sensor of each row."""

    direct_pe: Array
    lag_ns: Array
    variance_ns2: Array
    indirect_pe: Array
    """The indirect light that has come by each of the `_Moments`."""
    indirect_per_ns: Array
    jitter: Jitter


class _Moments(NamedTuple):
    """Light before a hit's integration could have opened must have made no hit of its own."""

    earliest_ns: Array
    hit_ns: Array
    latest_ns: Array
    closes_ns: Array


def score_run(
    wiring: Wiring,
    start: Detector,
    point: np.ndarray,
    of_response: Sequence[int],
    lit: Lit,
    recorded: Recorded,
    nuisances: Nuisances,
) -> Scores:
    """`of_response` are the places in the point of the responses' parameters."""
    size = len(recorded.row)
    directions = compact(np.eye(len(point))[list(of_response)])
    rows = jax.tree.map(
        lambda column: np.resize(compact(column), size + _CHUNK), (recorded, nuisances)
    )
    parts = []
    for first in range(0, size, _CHUNK):
        chunk = jax.tree.map(lambda column, at=first: column[at : at + _CHUNK], rows)
        parts.append(_scores(wiring, start, compact(point), directions, lit, *chunk))
    return jax.tree.map(lambda *each: np.concatenate(each, -1, dtype=float)[..., :size], *parts)


@eqx.filter_jit
def _scores(
    wiring: Wiring,
    start: Detector,
    point: Array,
    directions: Array,
    lit: Lit,
    recorded: Recorded,
    nuisances: Nuisances,
) -> Scores:
    def responses_at(point: Array) -> Responses:
        return wiring.detector_at(start, point).sensors.responses.at(recorded.row)

    def seen_by(responses: Responses, light: FlashLight, own: Nuisances) -> _Seen:
        return _seen(lit, light, responses, recorded, own)

    def losses(responses: Responses, seen: _Seen, own: Nuisances) -> tuple[Array, Array, Array]:
        moments = _moments(responses, lit.gate, recorded, own)
        return responses.ask(lambda one: _losses(one, lit, recorded, own, seen, moments))

    def total(change: _Seen, own: Nuisances) -> tuple[Array, tuple[Array, Array, Array]]:
        changed = jax.tree.map(jnp.add, seen_by(responses, lit.light, own), change)
        found = losses(responses, changed, own)
        return found[0].sum(), found

    # A row's loss depends on its own entries alone, so one reverse pass gives every row's slopes.
    responses = responses_at(point)
    seen = seen_by(responses, lit.light, nuisances)
    unchanged = jax.tree.map(jnp.zeros_like, seen)
    (by_seen, by_nuisance), found = jax.grad(total, (0, 1), has_aux=True)(unchanged, nuisances)

    def by_light(slope: FlashLight) -> Any:
        _, change = jax.jvp(
            lambda light: seen_by(responses, light, nuisances), (lit.light,), (slope,)
        )
        terms = jax.tree.map(jnp.multiply, by_seen, change)
        return sum(term.reshape(-1, len(recorded.row)).sum(0) for term in jax.tree.leaves(terms))

    def loss_at(point: Array) -> Array:
        varied = responses_at(point)
        return losses(varied, seen_by(varied, lit.light, nuisances), nuisances)[0]

    def by_response(direction: Array) -> Array:
        return jax.jvp(loss_at, (point,), (direction,))[1]

    loss, hit_chance, dark_pe = found
    nothing = jnp.zeros((0, len(recorded.row)))
    return Scores(
        loss=loss,
        hit_chance=hit_chance,
        dark_pe=dark_pe,
        by_nuisance=jnp.stack(by_nuisance),
        by_light=jax.lax.map(by_light, lit.slopes),
        by_response=jax.lax.map(by_response, directions) if len(directions) else nothing,
    )


def _own_charge_pe(response: Response, recorded: Recorded, own: Nuisances) -> Array:
    """At unit gain. A charge at the ceiling stays there."""
    is_capped = response.is_saturated(recorded.charge_pe)
    return recorded.charge_pe * jnp.exp(jnp.where(is_capped, 0.0, -own.log_gain))


def _moments(responses: Responses, gate: Gate, recorded: Recorded, own: Nuisances) -> _Moments:
    def of(response: Response) -> _Moments:
        walk_ns = response.walk_ns(_own_charge_pe(response, recorded, own))
        hit_ns = recorded.time_ns - own.delay_ns - walk_ns
        reach_ns = response.integration_ns or 2 * gate.width_ns
        earliest_ns = jnp.maximum(hit_ns - reach_ns, gate.opens_ns)
        latest_ns = jnp.minimum(hit_ns + reach_ns, gate.closes_ns)
        return _Moments(earliest_ns, hit_ns, latest_ns, gate.closes_ns + 0 * hit_ns)

    return responses.ask(of)


def _seen(
    lit: Lit, light: FlashLight, responses: Responses, recorded: Recorded, own: Nuisances
) -> _Seen:
    row = recorded.row
    direct_pe, lag_ns, variance_ns2, indirect_pe = take(light[:4], row)
    photons = jnp.exp(own.log_efficiency)

    def jitter_of(response: Response) -> tuple[Jitter, Array]:
        charge_pe = _own_charge_pe(response, recorded, own)
        expected_pe = photons * (direct_pe + indirect_pe) + 1e-9
        found = response.jitter(charge_pe, photons * direct_pe, expected_pe, _EXCESS)
        found = jax.tree.map(lambda part: part + 0 * direct_pe, found)
        return found, found.delay_ns(response.transit_spread_ns**2 + variance_ns2)

    # Light that has barely scattered needs the direct light's jitter, or it would seem to lead.
    jitter, delay_ns = responses.ask(jitter_of)
    moments = _moments(responses, lit.gate, recorded, own)
    moments = moments._replace(hit_ns=moments.hit_ns - delay_ns)
    waits_ns = jnp.stack(moments) - take(lit.straight_ns, row)[None]
    earlier, density = lit.tracer.timing(
        light.by_delay, row[None], waits_ns, responses.each[0], jitter.variance_ns2[None] + 1e-6
    )
    so_far_pe = indirect_pe[None] * earlier
    return _Seen(direct_pe, lag_ns, variance_ns2, so_far_pe, indirect_pe * density[1], jitter)


def _losses(
    response: Response, lit: Lit, recorded: Recorded, own: Nuisances, seen: _Seen, moments: _Moments
) -> tuple[Array, Array, Array]:
    """Each row's loss, its sensor's chance of a hit in one flash, and the dark counts in that."""
    charge_pe = _own_charge_pe(response, recorded, own)
    photons = jnp.exp(own.log_efficiency)
    dark_per_ns = (response.dark_rate_hz + 1) * 1e-9 * jnp.exp(own.log_dark_scale)
    times_ns = jnp.stack(moments)
    arrival_ns = take(lit.straight_ns, recorded.row) + seen.lag_ns
    direct_pe = photons * seen.direct_pe
    others_pe = photons[None] * seen.indirect_pe
    others_pe += dark_per_ns[None] * jnp.maximum(times_ns - lit.gate.opens_ns, 0)

    shares = response.transit_cdf(times_ns - arrival_ns[None], seen.variance_ns2[None])
    before_pe, _, until_pe, in_gate_pe = direct_pe[None] * shares + others_pe + 1e-9
    gathered_pe = jnp.maximum(until_pe - before_pe, 1e-8)
    share, density = response.transit(moments.hit_ns - arrival_ns, seen.variance_ns2, seen.jitter)
    light = ArrivalCounts(
        charge_pe=gathered_pe,
        earlier_pe=direct_pe * share + others_pe[1] - before_pe,
        rate_per_ns=direct_pe * density + photons * seen.indirect_per_ns + dark_per_ns,
    )
    of_hit = sum(response.log_prob(charge_pe, light, _EXCESS, _OUTLIER_SHARE / lit.gate.width_ns))
    of_hit += response.log_prob_no_hit(before_pe, _EXCESS)
    of_hit -= jnp.where(response.is_saturated(recorded.charge_pe), 0.0, own.log_gain)
    of_silence = response.log_prob_no_hit(in_gate_pe, _EXCESS)
    loss = -jnp.where(recorded.is_hit, of_hit, of_silence)
    return loss, -jnp.expm1(of_silence), dark_per_ns * lit.gate.width_ns
