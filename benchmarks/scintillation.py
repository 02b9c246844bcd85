"""A scintillator's yield from one 1 GeV Geant4 muon whose track is known: python benchmarks/scintillation.py

The fit starts 30 % low. `--times` frees the rise and both fall times too, and starts them 30 % high.
"""

import argparse
import time

import jax
import numpy as np

from lumigrad.cache import use_cache
from lumigrad.calibration.known_tracks import calibrate_tracks
from lumigrad.detector.parameters import with_values
from lumigrad.detector.presets import preset
from lumigrad.likelihoods.event import likelihood
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate

TIMES = ("rise_ns", "fast_ns", "slow_ns")
YIELD, RAYS = "photons_per_mev", 200_000


def scan(detector, event):
    """The likelihood's gradient should be the slope of its values."""
    nll, true = likelihood(detector, event.hits, event.truth), detector.medium.scintillator.photons_per_mev
    at = jax.jit(jax.value_and_grad(lambda log: nll(with_values(detector, {YIELD: true * np.e**log}), event.truth)))
    logs = np.linspace(-0.3, 0.3, 13)
    losses, gradients = np.transpose([at(log) for log in logs])
    print("yield/true  loss - least  gradient in log yield  slope of the loss")
    for log, loss, gradient, slope in zip(
        logs, losses, gradients, np.gradient(losses, logs, edge_order=2), strict=True
    ):
        print(f"{np.exp(log):10.3f}  {loss - losses.min():12.1f}  {gradient:21.0f}  {slope:17.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    use_cache()
    detector, names = preset("juno-like"), (YIELD, *TIMES) if arguments.times else (YIELD,)
    (event,) = simulate(detector, Gun.single("mu", 1000.0), 1, arguments.seed, tracks="geant4")
    true = {name: float(getattr(detector.medium.scintillator, name)) for name in names}
    wrong = with_values(detector, {name: value * (0.7 if name == YIELD else 1.3) for name, value in true.items()})

    start = time.process_time()
    fitted = calibrate_tracks(wrong, [(event.hits, event.truth)], names, rays=RAYS)
    print(f"{event.hits.charge_pe.sum():.0f} photoelectrons, {time.process_time() - start:.0f} s of CPU")
    for name, value in fitted.values.items():
        off = 100 * (value / true[name] - 1)
        print(f"{name}: {value:.4g} +- {fitted.errors[name]:.2g}, true {true[name]:.4g}, off by {off:+.2f} %")
    if not arguments.times:
        scan(detector, event)


if __name__ == "__main__":
    main()
