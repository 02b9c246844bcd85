"""The loss of an event in a telescope, counted from that of noise alone.

A muon's showers make the light on a module uncertain by about its own size. So each module has a
free factor on its light under a gamma prior, and what counts is the way that each lit tube looks,
and the time of its first hit. A tube's exact law of charge adds nothing beside that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import Vec, take
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.likelihoods.telescope.light import Path, TelescopeLight
from lumigrad.sensors.counting import first_arrival_density

SIZE = 9
ACROSS, T0, TURN, START, LOG_LENGTH, LOG_SHOWERS, LOG_CASCADE = (
    slice(0, 2),
    2,
    slice(3, 5),
    5,
    6,
    7,
    8,
)
"""The places in a vector of parameters."""
_PRIOR_MEAN = np.array([0, 0, 0, 0, 0, 0, np.log(150), np.log(0.5), np.log(1e4)])
_PRIOR_WIDTH = np.array([np.inf] * 6 + [2.0, 1.5, 2.5])
_SHAPE = 2.0
"""Of the gamma prior on each module's factor, whose variance is the inverse of this."""
_LATE_SHARE = 0.15
"""Of the bright tubes, whose first hit comes no sooner than a lone photoelectron would."""
_STRAY_SHARE = 0.02
"""Of a module's light, which any of its tubes may get at any time near the event."""
_STRAY_NS = 300.0


class Modules(NamedTuple):
    centre_m: Vec
    axis: Vec
    efficiency: Any
    """It is 0 for padding."""
    count: Any
    """The photoelectrons on each that seem to be signal."""
    share: Any
    """Of those, that count. A bright module is thinned, since its light comes in lumps."""


class Lit(NamedTuple):
    """The tubes with a hit in the gate."""

    position_m: Vec
    facing: Vec
    efficiency: Any
    module: Any
    """A place among the `Modules`."""
    count: Any
    """It is 0 for padding."""
    time_ns: Any
    noise_per_ns: Any


class Readings(NamedTuple):
    lit: Lit
    modules: Modules
    gate_ns: Any
    """Its start and its end."""
    tubes: Any
    """In a module."""


class Guess(NamedTuple):
    """Parameters, and the point and the axes from which they count. It may have a first axis."""

    vector: Any
    origin_m: Any
    axes: Any
    free: Any
    """1 for each parameter that is fitted, and else 0."""
    lead_m: Any

    def path(self, vector: Any) -> Path:
        """Each entry of the vector may be an array, with a copy for each sensor."""
        first, second, third = (Vec.of(axis) for axis in self.axes)
        across, turn = vector[ACROSS], vector[TURN]
        return Path(
            through_m=Vec.of(self.origin_m) + second * across[0] + third * across[1],
            direction=(first + second * turn[0] + third * turn[1]).unit(),
            t0_ns=vector[T0],
            start_m=vector[START],
            lead_m=self.lead_m,
            length_m=jnp.exp(vector[LOG_LENGTH]),
            showers=jnp.exp(vector[LOG_SHOWERS]),
            log_cascade_mev=vector[LOG_CASCADE],
        )


def loss_of(light: TelescopeLight, readings: Readings, guess: Guess, blur: Array) -> Array:
    path = guess.path(guess.vector)
    module_pe = _module_pe(light, readings.modules, path)
    of_hits = _of_hits(light, readings, path, take(module_pe, readings.lit.module), blur)
    return of_hits.sum() + _of_modules(readings.modules, module_pe).sum() + _prior(guess).loss


def linearised(light: TelescopeLight, readings: Readings, guess: Guess, blur: Array) -> Quadratic:
    """The Fisher matrix is the outer product of the hits' scores, and the modules' own."""
    lit, modules = readings.lit, readings.modules

    def with_slopes(function: Any, count: int) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(function, [jnp.full(count, one) for one in guess.vector])
        (slopes,) = pull_back(jnp.ones(count))
        return values, jnp.stack(slopes) * guess.free[:, None]

    def log_module_pe(copies: list[Array]) -> Array:
        return jnp.log(_module_pe(light, modules, guess.path(copies)))

    log_pe, slopes = with_slopes(log_module_pe, len(modules.count))
    module_pe = jnp.exp(log_pe)

    def of_hits(copies: list[Array]) -> Array:
        parts = zip(slopes, copies, guess.vector, strict=True)
        change = sum(take(slope, lit.module) * (copy - one) for slope, copy, one in parts)
        own_pe = take(module_pe, lit.module) * jnp.exp(change)
        return _of_hits(light, readings, guess.path(copies), own_pe, blur)

    each, scores = with_slopes(of_hits, len(lit.count))
    thinned_pe = modules.share * module_pe
    information = _SHAPE * thinned_pe / (_SHAPE + thinned_pe)
    prior = _prior(guess)
    terms: Any = (
        each.sum() + _of_modules(modules, module_pe).sum() + prior.loss,
        scores.sum(1) + slopes @ information + prior.gradient,
        scores @ scores.T + (slopes * information) @ slopes.T + prior.curvature,
    )
    return Quadratic(*terms)


def _module_pe(light: TelescopeLight, modules: Modules, path: Path) -> Array:
    return modules.efficiency * light.on_modules(path, modules.centre_m, modules.axis) + 1e-9


def _of_modules(modules: Modules, module_pe: Array) -> Array:
    """The light that each expects, with the factor that suits its count, and that factor's cost."""
    count = modules.share * modules.count
    return count + _SHAPE * jnp.log((_SHAPE + modules.share * module_pe) / (_SHAPE + count))


def _of_hits(
    light: TelescopeLight, readings: Readings, path: Path, module_pe: Array, blur: Array
) -> Array:
    lit, (opens_ns, closes_ns) = readings.lit, readings.gate_ns
    count, share = take((readings.modules.count, readings.modules.share), lit.module)
    factor = (_SHAPE + share * count) / (_SHAPE + share * module_pe)
    seen = light.on_tubes(path, lit.position_m, lit.facing, lit.time_ns, blur)
    charge_pe, earlier_pe, rate_per_ns = (factor * lit.efficiency * part for part in seen)
    stray_pe = _STRAY_SHARE * factor * module_pe / readings.tubes
    noise_pe = lit.noise_per_ns * (closes_ns - opens_ns)

    total_pe = charge_pe + stray_pe + noise_pe
    lone = (rate_per_ns + stray_pe / _STRAY_NS + lit.noise_per_ns) / total_pe
    later = 1 - (earlier_pe + lit.noise_per_ns * (lit.time_ns - opens_ns)) / total_pe
    first = first_arrival_density(lit.count, later, lone)
    density = first + _LATE_SHARE * (lone - first)
    weight = share * lit.count
    gain = weight * jnp.log(total_pe / noise_pe) + jnp.log(density * (closes_ns - opens_ns))
    return jnp.where(lit.count > 0, -gain, 0.0)


def _prior(guess: Guess) -> Quadratic:
    weight = guess.free / jnp.asarray(_PRIOR_WIDTH, float) ** 2
    offset = guess.vector - jnp.asarray(_PRIOR_MEAN, float)
    terms: Any = weight @ offset**2 / 2, weight * offset, jnp.diag(weight)
    return Quadratic(*terms)
