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

from lumigrad.geometry.vector import lookup, stored
from lumigrad.optics.spectrum import floats, floats_or_none
from lumigrad.sensors import counting, spectrum
from lumigrad.sensors.curves import ChargeCurve, Delays, gaussian_cdf
from lumigrad.sensors.hits import NOISE, Pulses

_SMEARING_STEPS_PE = (20, 130)
_SMEARING = np.array([0.012, 0.0075, 0.005])
"""An ideal tube's relative resolution below, between and above those charges (Abe et al. 2014)."""
_THRESHOLD_SLICES = np.append(np.arange(8) / 8, np.linspace(1, 2, 41))
_LEAST_PASSING = 1e-3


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


class Jitter(NamedTuple):
    """The jitter of each sensor's hit, as a change in the law of each of its photoelectrons.

    The jitter comes after the earliest photoelectron is taken, so it does not shrink with their
    number. Their law is widened and delayed until the earliest has the right mean and variance.
    """

    variance_ns2: Any
    """What is added to that of each photoelectron."""
    lead: Any
    """By how many of its standard deviations the earliest photoelectron leads their mean."""

    def delay_ns(self, own_ns2: Any) -> Array:
        """By how much a law is delayed that had the variance `own_ns2`."""
        return self.lead * (jnp.sqrt(own_ns2 + self.variance_ns2) - jnp.sqrt(own_ns2))


class Response(eqx.Module):
    """A tube and its electronics.

    Transit times are Gaussian and charges gamma-distributed, unless measured curves are given.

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
    saturation_pe: Array | None = eqx.field(converter=floats_or_none, default=None)
    """The largest charge that a hit can report, if there is one."""
    window_ns: tuple[float, float] = eqx.field(static=True, default=(-400.0, 950.0))
    """What is read out: about each trigger, or else on the clock of a simulated event."""
    charge_spectrum: ChargeCurve | None = None
    """The density of one photoelectron's charge, in any scale. It replaces `charge_spread`."""
    threshold_curve: ChargeCurve | None = None
    """The chance that a charge above `threshold_pe` makes a hit."""
    jitter_ns: ChargeCurve | None = None
    """The Gaussian width of a hit's time stamp."""
    walk_curve_ns: ChargeCurve | None = None
    """How much later a hit is stamped, on top of `time_walk_ns`."""
    late_pulses: Delays | None = None
    """Photoelectrons whose pulse comes late, or early."""
    after_pulses: Delays | None = None
    """Second pulses, which follow some photoelectrons."""
    integration_ns: float | None = eqx.field(static=True, default=None)
    """For how long a hit gathers charge. By default each sensor has one hit in an event."""
    coincidences_hz: Array | None = eqx.field(converter=floats_or_none, default=None)
    """How often two, three and more tubes of a module fire together, on top of the dark rate."""

    # The time of one photoelectron.

    def sample_transit(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The delays of `count` photoelectrons, in nanoseconds."""
        transit_ns = float(self.transit_spread_ns) * rng.standard_normal(count)
        if self.late_pulses is not None:
            late, delay_ns = self.late_pulses.sample(rng, count)
            transit_ns[late] += delay_ns
        return transit_ns

    def transit_cdf(self, wait_ns: Array, variance_ns2: ArrayLike) -> Array:
        """The chance of a delay below `wait_ns`, for light that has a Gaussian `variance_ns2`."""
        variance_ns2 = self.transit_spread_ns**2 + variance_ns2
        prompt = gaussian_cdf(wait_ns, variance_ns2)
        if self.late_pulses is None:
            return prompt
        on_time = 1 - self.late_pulses.chance.sum()
        return on_time * prompt + self.late_pulses.cdf(wait_ns, variance_ns2)

    def transit(
        self, wait_ns: Array, variance_ns2: ArrayLike = 1e-6, jitter: Jitter | None = None
    ) -> tuple[Array, Array]:
        """`transit_cdf` with a jitter, and its density per nanosecond.

        The jitter is by default that of a lone photoelectron.
        """
        if self.jitter_ns is not None:
            jitter = jitter or self.lone_jitter()
            wait_ns = wait_ns - jitter.delay_ns(self.transit_spread_ns**2 + variance_ns2)
            variance_ns2 = variance_ns2 + jitter.variance_ns2
        ones = jnp.ones_like(wait_ns)
        return jax.jvp(lambda wait: self.transit_cdf(wait, variance_ns2), (wait_ns,), (ones,))

    def lone_jitter(self) -> Jitter:
        """That of a hit of one photoelectron."""
        return Jitter(0.0 if self.jitter_ns is None else self.jitter_ns(jnp.ones(())) ** 2, 0.0)

    def time_spread_ns(self) -> float:
        """The width of the prompt peak of lone photoelectrons."""
        jitter_ns = 0.0 if self.jitter_ns is None else self.jitter_ns(np.ones(()))
        return float(np.hypot(self.transit_spread_ns, jitter_ns))

    # The charge of some photoelectrons.

    def sample_charge(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The charges of `count` photoelectrons. Their mean is about 1, and none is below 0."""
        if self.charge_spectrum is not None:
            return spectrum.sample(self.charge_spectrum, rng, count)
        variance = float(self.charge_spread) ** 2
        return rng.gamma(1 / variance, variance, count) if variance else np.ones(count)

    def charge_log_density(self, charge_pe: Array, count: Array) -> Array:
        """The log-density of the summed charge of `count` photoelectrons."""
        mean_pe, variance = self._one_charge()
        of_many = counting.gamma_log_density(charge_pe / mean_pe, count, variance) - jnp.log(
            mean_pe
        )
        if self.charge_spectrum is None:
            return of_many
        of_few = jnp.log(spectrum.density(self.charge_spectrum, charge_pe, count))
        is_tabulated = (count <= spectrum.MOST_FOLDED) & (charge_pe < spectrum.MOST_CHARGE_PE)
        return jnp.where(is_tabulated, of_few, of_many)

    def below_threshold(self, count: Array) -> tuple[Array, Array]:
        """The chance that `count` photoelectrons make no hit, and the mean charge so lost."""
        if self.charge_spectrum is None and self.threshold_curve is None:
            _, variance = self._one_charge()
            chance = counting.gamma_cdf(self.threshold_pe, count, variance)
            lost_pe = count * counting.gamma_cdf(self.threshold_pe, count + variance, variance)
            return chance, lost_pe
        # Slices of charge run from 0 to the hard threshold, and from there across the soft one.
        soft_pe = 0.0 if self.threshold_curve is None else self.threshold_curve.charge_pe[-1]
        ends_pe = jnp.stack([0.0, self.threshold_pe, jnp.maximum(soft_pe, self.threshold_pe)])
        edges_pe = lookup(ends_pe, _THRESHOLD_SLICES).reshape(-1, *[1] * count.ndim)
        middles_pe = (edges_pe[1:] + edges_pe[:-1]) / 2
        chances = jnp.diff(self._charge_cdf(edges_pe, count[None]), axis=0)
        missed = chances * (1 - self.passing(middles_pe))
        return missed.sum(0), (missed * middles_pe).sum(0)

    def passing(self, charge_pe: Any) -> Any:
        """The chance that each charge makes a hit. For NumPy or JAX arrays."""
        soft = 1.0 if self.threshold_curve is None else self.threshold_curve(charge_pe)
        return soft * (charge_pe > self.threshold_pe)

    def charge_dispersion(self) -> Array:
        """The variance of a sensor's charge over its mean, for Poisson light."""
        return 1 + (
            self.charge_spread**2 if self.charge_spectrum is None else self._one_charge()[1]
        )

    def lost_pe(self, expected_pe: Array) -> Array:
        """By how much the mean recorded charge falls short of the expected photoelectrons."""
        counts = counting.few_counts(expected_pe)
        chances = jnp.exp(counting.log_pmf(counts, expected_pe, 0.0))
        below_pe = jnp.sum(chances * self.below_threshold(counts)[1], axis=0)
        below_pe += (1 - self._one_charge()[0]) * expected_pe
        if self.saturation_pe is None:
            return below_pe
        width_pe = jnp.sqrt(self.charge_dispersion() * expected_pe) + 1e-6
        pull = (expected_pe - self.saturation_pe) / width_pe
        return below_pe + width_pe * (pull * norm.cdf(pull) + norm.pdf(pull))

    def walk_ns(self, charge_pe: Any) -> Any:
        """How much later than its first photoelectron a hit is stamped. For NumPy or JAX arrays."""
        xp = charge_pe.__array_namespace__()
        measured_ns = 0.0 if self.walk_curve_ns is None else self.walk_curve_ns(charge_pe)
        return self.time_walk_ns * xp.log(xp.maximum(charge_pe, 1.0)) + measured_ns

    def jitter(
        self, charge_pe: Array, prompt_pe: Array, expected_pe: Array, excess: ArrayLike = 0.0
    ) -> Jitter:
        """Of hits of these charges, on sensors that expect `prompt_pe` of their light promptly."""
        if self.jitter_ns is None:
            return Jitter(0.0, 0.0)
        charge_pe = jnp.where(charge_pe > 0, charge_pe, 1.0)
        counts, joint = self._explanations(charge_pe, expected_pe, excess)
        chances = jax.nn.softmax(joint, axis=0)
        leads, variances = counting.earliest_of(counts * (prompt_pe / expected_pe)[None])
        lead = jnp.sum(chances * leads, axis=0)
        variance = jnp.sum(chances * (variances + (leads - lead[None]) ** 2), axis=0)
        return Jitter(self.jitter_ns(charge_pe) ** 2 / variance, lead)

    # Whole hits.

    def pulses(
        self, made: Pulses, live: np.ndarray, rng: np.random.Generator, dark_scale: Any = None
    ) -> Pulses:
        """A pulse for each photoelectron `made`, and noise on the rows `live`.

        `dark_scale` has a factor on the dark rate for each of those.
        """
        made = made._replace(time_ns=made.time_ns + self.sample_transit(rng, len(made.row)))
        pulses = Pulses.joined([made, self._dark_noise(live, dark_scale, rng)])
        if self.after_pulses is not None:
            parent, delay_ns = self.after_pulses.sample(rng, len(pulses.row))
            echoes = Pulses.ideal(pulses.row[parent], pulses.time_ns[parent] + delay_ns, NOISE)
            pulses = Pulses.joined([pulses, echoes])
        return pulses._replace(charge_pe=self.sample_charge(rng, len(pulses.row)))

    def sample(
        self, made: Pulses, live: np.ndarray, rng: np.random.Generator, dark_scale: Any = None
    ) -> Pulses:
        """From the same arguments as `pulses`, the hits that pass the threshold."""
        hits = self.pulses(made, live, rng, dark_scale).merged(self.integration_ns)
        charge_pe, size = hits.charge_pe, len(hits.row)
        if self.charge_spectrum is None and not float(self.charge_spread):
            smearing = _SMEARING[np.digitize(charge_pe, _SMEARING_STEPS_PE)]
            charge_pe = charge_pe * (1 + smearing * rng.standard_normal(size))
        if self.saturation_pe is not None:
            charge_pe = np.minimum(charge_pe, float(self.saturation_pe))
        stamp_ns = hits.time_ns + self.walk_ns(charge_pe)
        if self.jitter_ns is not None:
            stamp_ns += self.jitter_ns(charge_pe) * rng.standard_normal(size)
        fired = rng.random(size) < self.passing(charge_pe)
        return hits._replace(charge_pe=charge_pe, time_ns=stamp_ns).at(np.asarray(fired))

    def log_prob(
        self,
        charge_pe: Array,
        light: ArrivalCounts,
        excess: ArrayLike = 0.0,
        outliers_per_ns: ArrayLike = 0.0,
    ) -> LogProb:
        """The density of `sample`: the paper's Eqs. 16 and 18, summed over the unseen count.

        `charge_pe` is 0 for no hit. `light` includes dark noise, and is taken at each hit's time
        less `walk_ns`, with its `jitter`. Two allowances are made for a model that is not exact.
        The count of photoelectrons has the variance mean + `excess` mean², and a density
        `outliers_per_ns` of stray times caps what one hit can cost.
        """
        is_hit = charge_pe > 0
        charge_pe = jnp.where(is_hit, charge_pe, 1.0)
        counts, joint = self._explanations(charge_pe, light.charge_pe, excess)
        of_charge = logsumexp(joint, axis=0)
        if self.threshold_curve is not None:
            of_charge += jnp.log(jnp.maximum(self.threshold_curve(charge_pe), _LEAST_PASSING))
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
        joint = counting.log_pmf(counts, expected_pe, excess) + stored(log_missed)
        some = logsumexp(stored(joint), axis=0)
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

    def _dark_noise(self, live: np.ndarray, scale: Any, rng: np.random.Generator) -> Pulses:
        opens_ns, closes_ns = self.window_ns
        tubes = len(live) if scale is None else scale.sum()
        count = rng.poisson(tubes * float(self.dark_rate_hz) * (closes_ns - opens_ns) * 1e-9)
        row = rng.choice(live, count, p=None if scale is None or not count else scale / tubes)
        return Pulses.ideal(row, rng.uniform(opens_ns, closes_ns, count), NOISE)

    def _explanations(
        self, charge_pe: Array, expected_pe: Array, excess: ArrayLike
    ) -> tuple[Array, Array]:
        """On a first axis: the counts that could give each charge, and the log-density of both."""
        charge_pe = self._unsaturated(charge_pe, expected_pe)
        mean_pe, variance = self._one_charge()
        counts, stride = counting.counts_near(charge_pe / mean_pe, jnp.sqrt(variance))
        log_density = self.charge_log_density(charge_pe, counts) + jnp.log(stride)
        if self.charge_spectrum is None:
            is_ideal = self.charge_spread == 0
            counts = jnp.where(is_ideal, charge_pe, counts)
            log_density = jnp.where(is_ideal, -jnp.log(len(counts)), log_density)
        counts, log_density = stored((counts, log_density))
        return counts, stored(log_density + counting.log_pmf(counts, expected_pe, excess))

    def _one_charge(self) -> tuple[Any, Array]:
        """A photoelectron's mean charge and its relative variance. An ideal tube is smeared."""
        if self.charge_spectrum is None:
            return 1.0, jnp.maximum(self.charge_spread, float(_SMEARING[0])) ** 2
        mean_pe, variance_pe2 = spectrum.moments(self.charge_spectrum)
        return mean_pe, variance_pe2 / mean_pe**2

    def _charge_cdf(self, charge_pe: Array, count: Array) -> Array:
        """The chance that the summed charge of `count` photoelectrons is below `charge_pe`."""
        mean_pe, variance = self._one_charge()
        of_many = counting.gamma_cdf(charge_pe / mean_pe, count, variance)
        if self.charge_spectrum is None:
            return of_many
        of_few = spectrum.cdf(self.charge_spectrum, charge_pe, count)
        return jnp.where(count <= spectrum.MOST_FOLDED, of_few, of_many)
