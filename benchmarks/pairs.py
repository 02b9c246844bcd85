"""Node-sensor pairs per second in the track fit's kernel, beside the limit that the machine's arithmetic sets.

It runs on one core. The peak is that of a large matrix product in single precision. The operations of a pair are
XLA's count for the loss and its gradient, with each exponential, logarithm or root as one.
"""

import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np

import lumigrad as lg
from lumigrad.emission.profile import SLICES
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, as_vector
from lumigrad.likelihoods.linearise import linearise
from lumigrad.likelihoods.loss import predicted_light
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.nodes import as_columns
from lumigrad.likelihoods.observed import observe
from lumigrad.likelihoods.selection import BLOCK, in_blocks
from lumigrad.likelihoods.tuning import CHARGE_EXCESS

HITS = 8 * BLOCK


def seconds(work):
    work()
    times = []
    for _ in range(31):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def operations_per_pair(model, track, scene):
    readings, couplings, loss = jax.device_put(scene).block(0)

    def total(nodes, readings, couplings):
        light = predicted_light(as_columns(nodes), couplings, scene.cumulative[0], model.tables, readings, Shared())
        return loss.each(readings.charge_pe, light).sum()

    cost = jax.jit(jax.value_and_grad(total)).lower(track.nodes, readings, couplings).cost_analysis()
    return (cost["flops"] + cost["transcendentals"]) / (SLICES * BLOCK)


def main():
    lg.use_cache()
    matrix = np.ones((1024, 1024), np.float32)
    peak = 2 * 1024**3 / seconds(lambda: matrix @ matrix)

    detector, muon = lg.preset("sk-like"), lg.Particle("mu", 1000.0, (-5.0, 1.0, 2.0), (0.8, 0.0, 0.6))
    (event,) = lg.simulate(detector, [muon], tracks=lg.EmitterTracks())
    observed, model = observe(event.hits, detector), LightModel(detector, {"mu": lg.load_emitter("mu")})
    hypothesis = Hypothesis.of([muon], model.emitters, detector.frame, observed.origin_ns)
    emissions, selection = model.emissions(hypothesis, True), in_blocks((np.resize(observed.lit, HITS), 1))
    indirect = model.indirect(hypothesis, observed)
    scenes = model.scenes(observed, selection, hypothesis, emissions, indirect, CHARGE_EXCESS)
    tracks, shared = model.nodes(hypothesis, emissions), as_vector(hypothesis.shared)

    operations = operations_per_pair(model, tracks[0], scenes[0])
    rate = HITS * SLICES / seconds(lambda: linearise(tracks, shared, scenes, fisher=False))
    with_fisher = HITS * SLICES / seconds(lambda: linearise(tracks, shared, scenes))
    limit = peak / operations
    print(f"node-sensor pairs on one core: {rate / 1e6:.0f} million a second, {rate / limit:.0%} of the limit")
    print(f"    with the Fisher matrix: {with_fisher / 1e6:.0f} million")
    print(f"    the limit: {limit / 1e6:.0f} million, at {operations:.0f} operations each and {peak / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main()
