"""The gradient of `lg.likelihood` in the detector, against finite differences: python benchmarks/likelihood.py

Each side of a difference is a likelihood built anew for its own detector. The event is one generated 1 GeV particle.
"""

import argparse
import time

import equinox as eqx
import jax
import numpy as np

import lumigrad as lg

PARAMETERS = {
    "absorption": lambda d: d.medium.absorption_per_m,
    "Rayleigh rate": lambda d: d.medium.rayleigh_per_m,
    "quantum efficiency": lambda d: d.sensors.quantum_efficiency,
    "wall reflectivity": lambda d: d.wall.reflectivity,
    "sensor reflectivity": lambda d: d.sensors.surface.reflectivity,
    "transit-time spread": lambda d: d.sensors.transit_spread_ns,
}


def scaled(detector, where, factor):
    return eqx.tree_at(where, detector, replace_fn=lambda leaf: leaf * factor)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detectors", nargs="*", default=["sk-like", "super-k"])
    parser.add_argument("--particle", default="mu")
    parser.add_argument("--step", type=float, default=0.01, help="of the differences, relative to each value")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    lg.use_cache()
    for name in args.detectors:
        detector = lg.load_detector(name)
        (event,) = lg.simulate(detector, lg.Gun.single(args.particle, 1000.0), 1, args.seed)
        nll = lg.likelihood(detector, event.hits, event.truth)
        differentiate = eqx.filter_jit(eqx.filter_grad(nll))
        gradient = differentiate(detector, event.truth)

        print(f"{name}: derivatives in the logarithm of each\n{'':20} {'gradient':>10} {'differences':>12} {'off':>8}")
        for label, where in PARAMETERS.items():
            slope = float(np.sum(where(gradient) * where(detector)))
            sides = [scaled(detector, where, 1 + sign * args.step) for sign in (1, -1)]
            up, down = (float(lg.likelihood(side, event.hits, event.truth)(side, event.truth)) for side in sides)
            difference = (up - down) / (2 * args.step)
            print(f"{label:20} {slope:10.2f} {difference:12.2f} {100 * (slope / difference - 1):+7.1f} %")
        for label, function in (("value", nll), ("gradient", differentiate)):
            start = time.process_time()
            for _ in range(5):
                jax.block_until_ready(function(detector, event.truth))
            print(f"one {label}: {200 * (time.process_time() - start):.0f} ms of CPU")


if __name__ == "__main__":
    main()
