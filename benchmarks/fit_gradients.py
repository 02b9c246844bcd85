"""The gradient of `lg.differentiable_fits`, against refitting: python benchmarks/fit_gradients.py

It is that of the logarithm of the mean fitted energy, or of the mean mass of pi0s, in the logarithm of the absorption
length. The events are generated, and fitted again by `lg.reconstruct` with a longer and a shorter length. The error of
the ratio comes from the scatter between events, which is nearly all the noise of those fits.
"""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import lumigrad as lg

ENERGIES_MEV = {"mu": 700.0, "e": 500.0, "pi0": 300.0}


def clearer(detector, log_length):
    return eqx.tree_at(lambda d: d.medium.absorption_per_m, detector, replace_fn=lambda a: a * jnp.exp(-log_length))


def measure(particles):
    """The energy of one track, or the mass of two gammas."""
    if len(particles) == 1:
        return particles[0].energy_mev
    one, other = particles
    cosine = jnp.dot(jnp.array(one.direction), jnp.array(other.direction))
    return jnp.sqrt(2 * one.energy_mev * other.energy_mev * (1 - cosine))


def refitted(detector, events, kind, repeats):
    """Each event's mean over fits with different rays."""
    runs = (lg.reconstruct(detector, events, particle=kind, seed=seed) for seed in range(repeats))
    return np.mean([[measure([one.particle for one in fit.tracks]) for fit in fits] for fits in runs], axis=0)


def compare(detector, kind, args):
    events = list(lg.simulate(detector, lg.Gun.single(kind, ENERGIES_MEV[kind]), args.events, args.seed))
    times = []
    tracks = lg.differentiable_fits(detector, events, particle=kind, progress=lambda *_: times.append(time.time()))
    values, slopes = jax.jvp(lambda x: jnp.array([*map(measure, tracks(clearer(detector, x)))]), (0.0,), (1.0,))

    sides = [refitted(clearer(detector, x), events, kind, args.repeats) for x in (args.step, -args.step)]
    differences = np.subtract(*sides) / (2 * args.step)
    ratio = slopes.mean() / differences.mean()
    error = np.std(slopes - ratio * differences, ddof=1) / len(events) ** 0.5 / abs(differences.mean())
    print(
        f"{kind:4} gradient {slopes.mean() / values.mean():+.4f}, refitted {differences.mean() / values.mean():+.4f}: "
        f"off by {100 * (ratio - 1):+.1f} +- {100 * error:.1f} %; in the median event by "
        f"{100 * np.median(np.abs(slopes / differences - 1)):.1f} %; {np.diff(times).mean():.1f} s an event",
        flush=True,
    )
    if args.each:
        print(np.column_stack([values, slopes / values, differences / values]).round(4), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detectors", nargs="*", default=["sk-like", "wcsim-sk"])
    parser.add_argument("--particles", default="mu,e,pi0")
    parser.add_argument("--events", type=int, default=8)
    parser.add_argument("--step", type=float, default=0.3, help="of the differences, in the logarithm of the length")
    parser.add_argument("--repeats", type=int, default=4, help="of each fit, to average over its rays")
    parser.add_argument("--each", action="store_true", help="print each event's value, gradient and difference")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    lg.use_cache()
    for name in args.detectors:
        print(name)
        for kind in args.particles.split(","):
            compare(lg.load_detector(name), kind, args)


if __name__ == "__main__":
    main()
