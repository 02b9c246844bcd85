"""What a tube and its electronics make of photoelectrons.

Each sampler stands beside its density.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from lumigrad.optics.spectrum import floats
from lumigrad.sensors import counting
from lumigrad.sensors.hits import Pulses

_SMEARING_STEPS_PE = (20, 130)
_SMEARING = np.array([0.012, 0.0075, 0.005])
"""An ideal tube's relative resolution below, between and above those charges (Abe et al. 2014)."""


def _floats_or_none(value: Any) -> Array | None:
    return None if value is None else floats(value)


class ArrivalCounts(NamedTuple):
    """Each sensor's expected photoelectrons: in all, before a given time, and per ns at it."""

    charge_pe: Any
    earlier_pe: Any
    rate_per_ns: Any


class LogProb(NamedTuple):
    """The log-probability of what each sensor recorded is the sum of these two."""

    charge: Array
    """Of its charge, or of having no hit."""
    time: Array
    """Of its time, given that charge. It is 0 with no hit."""


class Response(eqx.Module):
    """A tube with a Gaussian transit time and gamma-distributed charges, and its electronics.

    For another tube, subclass it and override a sampler together with its density. Samplers are
    written in NumPy and densities in JAX. Every array field is differentiable.
    """

    transit_spread_ns: Array = eqx.field(converter=floats)
    charge_spread: Array = eqx.field(converter=floats, default=0.0)
    """Relative width of one photoelectron's charge. At 0 the tube is ideal, and counts them."""
    threshold_pe: Array = eqx.field(converter=floats, default=0.0)
    """A sensor with no more charge than this records no hit."""
    dark_rate_hz: Array = eqx.field(converter=floats, default=0.0)
    time_walk_ns: Array = eqx.field(converter=floats, default=0.0)
    """How much later a hit is stamped for each factor of e in its charge, above 1 pe."""
    saturation_pe: Array | None = eqx.field(converter=_floats_or_none, default=None)
    """The largest charge that a hit can report, if there is one."""
    window_ns: tuple[float, float] = eqx.field(static=True, default=(-400.0, 950.0))
    """When dark noise is recorded, on the clock of a simulated event."""

    # The time of one photoelectron.

    def sample_transit(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The delays of `count` photoelectrons, in nanoseconds."""
        return float(self.transit_spread_ns) * rng.standard_normal(count)

    def transit_cdf(self, wait_ns: Array, variance_ns2: ArrayLike) -> Array:
        """The chance of a delay below `wait_ns`, for light that has a Gaussian `variance_ns2`."""
        sharpness = jax.lax.rsqrt(2 * (self.transit_spread_ns**2 + variance_ns2))
        return (1 + jax.lax.erf(wait_ns * sharpness)) / 2

    def transit(self, wait_ns: Array, variance_ns2: ArrayLike = 1e-6) -> tuple[Array, Array]:
        """`transit_cdf`, and its density per nanosecond."""
        ones = jnp.ones_like(wait_ns)
        return jax.jvp(lambda wait: self.transit_cdf(wait, variance_ns2), (wait_ns,), (ones,))

    # The charge of some photoelectrons.

    def sample_charge(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The charges of `count` photoelectrons. They have a mean of 1, and none is below 0."""
        variance = float(self.charge_spread) ** 2
        return rng.gamma(1 / variance, variance, count) if variance else np.ones(count)

    def charge_log_density(self, charge_pe: Array, count: Array) -> Array:
        """The log-density of the summed charge of `count` photoelectrons."""
        return counting.gamma_log_density(charge_pe, count, self._charge_variance())

    def below_threshold(self, count: Array) -> tuple[Array, Array]:
        """The chance that `count` photoelectrons make no hit, and the mean charge so lost."""
        variance = self._charge_variance()
        chance = counting.gamma_cdf(self.threshold_pe, count, variance)
        lost_pe = count * counting.gamma_cdf(self.threshold_pe, count + variance, variance)
        return chance, lost_pe

    def charge_dispersion(self) -> Array:
        """The variance of a sensor's charge over its mean, for Poisson light."""
        return 1 + self.charge_spread**2

    def lost_pe(self, expected_pe: Array) -> Array:
        """The part of each expected charge that is below the threshold or beyond saturation."""
        counts = counting.few_counts(expected_pe)
        chances = jnp.exp(counting.log_pmf(counts, expected_pe, 0.0))
        below_pe = jnp.sum(chances * self.below_threshold(counts)[1], axis=0)
        if self.saturation_pe is None:
            return below_pe
        width_pe = jnp.sqrt(self.charge_dispersion() * expected_pe) + 1e-6
        pull = (expected_pe - self.saturation_pe) / width_pe
        return below_pe + width_pe * (pull * norm.cdf(pull) + norm.pdf(pull))

    def walk_ns(self, charge_pe: Any) -> Any:
        """How much later than its first photoelectron a hit is stamped. For NumPy or JAX arrays."""
        xp = charge_pe.__array_namespace__()
        return self.time_walk_ns * xp.log(xp.maximum(charge_pe, 1.0))

    # Whole hits.

    def pulses(
        self, row: np.ndarray, time_ns: np.ndarray, live: np.ndarray, rng: np.random.Generator
    ) -> Pulses:
        """A pulse for each photoelectron in `row` at `time_ns`, and noise on the rows `live`."""
        time_ns = time_ns + self.sample_transit(rng, len(row))
        opens_ns, closes_ns = self.window_ns
        dark = rng.poisson(len(live) * float(self.dark_rate_hz) * (closes_ns - opens_ns) * 1e-9)
        row = np.concatenate([row, rng.choice(live, dark)])
        time_ns = np.concatenate([time_ns, rng.uniform(opens_ns, closes_ns, dark)])
        return Pulses(row, self.sample_charge(rng, len(row)), time_ns)

    def sample(
        self, row: np.ndarray, time_ns: np.ndarray, live: np.ndarray, rng: np.random.Generator
    ) -> Pulses:
        """From the same arguments as `pulses`, one hit for each sensor above threshold."""
        row, charge_pe, time_ns = self.pulses(row, time_ns, live, rng).merged()
        if not float(self.charge_spread):
            smearing = _SMEARING[np.digitize(charge_pe, _SMEARING_STEPS_PE)]
            charge_pe = charge_pe * (1 + smearing * rng.standard_normal(len(row)))
        if self.saturation_pe is not None:
            charge_pe = np.minimum(charge_pe, float(self.saturation_pe))
        stamp_ns = time_ns + self.walk_ns(charge_pe)
        fired = charge_pe > float(self.threshold_pe)
        return Pulses(row[fired], charge_pe[fired], stamp_ns[fired])

    def log_prob(
        self,
        charge_pe: Array,
        light: ArrivalCounts,
        excess: ArrayLike = 0.0,
        outliers_per_ns: ArrayLike = 0.0,
    ) -> LogProb:
        """The density of `sample`: the paper's Eqs. 16 and 18, summed over the unseen count.

        `charge_pe` is 0 for no hit. `light` includes dark noise, and is taken at each hit's time
        less `walk_ns`. Two allowances are made for a model that is not exact. The count of
        photoelectrons has the variance mean + `excess` mean², and a density `outliers_per_ns` of
        stray times caps what one hit can cost.
        """
        is_hit = charge_pe > 0
        charge_pe = jnp.where(is_hit, charge_pe, 1.0)
        counts, log_density = self._explanations(self._unsaturated(charge_pe, light.charge_pe))
        joint = log_density + counting.log_pmf(counts, light.charge_pe, excess)
        of_charge = logsumexp(joint, axis=0)
        if self.saturation_pe is not None:
            saturated = self._log_prob_saturated(light.charge_pe, excess)
            of_charge = jnp.where(self.is_saturated(charge_pe), saturated, of_charge)

        later = 1 - light.earlier_pe / light.charge_pe
        first = counting.first_arrival_density(counts, later, light.rate_per_ns / light.charge_pe)
        time_density = jnp.sum(jax.nn.softmax(joint, axis=0) * first, axis=0)
        return LogProb(
            charge=jnp.where(is_hit, of_charge, self.log_prob_no_hit(light.charge_pe, excess)),
            time=jnp.where(is_hit, jnp.log(time_density + outliers_per_ns + 1e-15), 0.0),
        )

    def log_prob_no_hit(self, expected_pe: Array, excess: ArrayLike = 0.0) -> Array:
        """The log-probability of no photoelectron, or of a few that stay below the threshold."""
        counts = counting.few_counts(expected_pe)
        missed = self.below_threshold(counts)[0]
        log_missed = jnp.where(missed > 1e-12, jnp.log(jnp.maximum(missed, 1e-12)), -1e9)
        some = logsumexp(counting.log_pmf(counts, expected_pe, excess) + log_missed, axis=0)
        return jnp.logaddexp(counting.log_chance_of_none(expected_pe, excess), some)

    def is_saturated(self, charge_pe: Any) -> Any:
        """Which charges are at the ceiling, even after a file has rounded them."""
        return charge_pe >= 0.999 * (np.inf if self.saturation_pe is None else self.saturation_pe)

    def _log_prob_saturated(self, expected_pe: Array, excess: ArrayLike) -> Array:
        """Of reaching the ceiling. The root of a charge is nearly Gaussian, with a fixed width."""
        ceiling_pe = jnp.asarray(self.saturation_pe)
        width = jnp.sqrt(self.charge_dispersion() + excess * ceiling_pe) / 2
        return log_ndtr((jnp.sqrt(expected_pe) - jnp.sqrt(ceiling_pe)) / width)

    def _unsaturated(self, charge_pe: Array, expected_pe: Array) -> Array:
        """With the expected charge, where that is larger, in place of one at the ceiling."""
        if self.saturation_pe is None:
            return charge_pe
        # It stands for data, and only says how early the first photoelectron should come.
        likely_pe = jnp.maximum(charge_pe, jax.lax.stop_gradient(expected_pe))
        return jnp.where(self.is_saturated(charge_pe), likely_pe, charge_pe)

    def _explanations(self, charge_pe: Array) -> tuple[Array, Array]:
        """The counts that could give each charge, and their log-weights, on a first axis."""
        counts, stride = counting.counts_near(charge_pe, jnp.sqrt(self._charge_variance()))
        log_density = self.charge_log_density(charge_pe, counts) + jnp.log(stride)
        is_ideal = self.charge_spread == 0
        counts = jnp.where(is_ideal, charge_pe, counts)
        return counts, jnp.where(is_ideal, -jnp.log(len(counts)), log_density)

    def _charge_variance(self) -> Array:
        """Of one photoelectron. An ideal tube's is that of its smearing."""
        return jnp.maximum(self.charge_spread, float(_SMEARING[0])) ** 2
