"""Speed, memory and accuracy of transport in `sk-like`.

    python benchmarks/transport.py speed
    python benchmarks/transport.py memory
    python benchmarks/transport.py quadrature
    python benchmarks/transport.py reference [FOLDER ...]

`speed` gives the cost of derivatives on one core; ray_times.py times the rays themselves.
A reference folder holds `runs.toml` with one run, its `counts.csv`, and `times.csv`
(`from_ns, to_ns, hits`); without one, the sampled photons are the reference for the expected rays.
"""

import argparse
import dataclasses
import os
import resource
import time
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.cache import use_cache
from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.lamps import Flash, Laser
from lumigrad.emission.track import TrackSource
from lumigrad.io.detectors.file import load_detector
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import observe
from lumigrad.sensors.hits import Hits
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.sampled import sample
from lumigrad.transport.tallies import Tally, add_at

EDGES_NS = np.arange(0.0, 601, 2)


def cpu_seconds(function, *arguments, repeats=25):
    """The median, after compiling."""
    jax.block_until_ready(function(*arguments))
    times = []
    for _ in range(repeats):
        start = time.process_time()
        jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - start)
    return np.median(times)


def speed():
    detector, key, flash = preset("sk-like"), jax.random.key(0), Flash([0, 0, 0], 405, 1e5)

    def optics_loss(optics, detector):
        changed = dataclasses.replace(detector, medium=optics[0], wall=optics[1])
        return jnp.sum(trace(changed, flash, key).tally ** 2)

    def muon(p, detector):
        source = TrackSource(p[0], p[1:4], jnp.array([1.0, p[4], p[5]]), p[6], emitter)
        return trace(detector, source, key, Tracing(relaxation=0.1)).tally

    def fisher(p, detector):
        jacobian = jax.jacfwd(lambda p: jnp.sqrt(muon(p, detector) + 1e-3))(p)
        return 4 * jacobian.T @ jacobian

    strict = cpu_seconds(trace, detector, flash, key)
    gradient = cpu_seconds(eqx.filter_jit(jax.grad(optics_loss)), (detector.medium, detector.wall), detector)
    print(f"gradient in the optics: {gradient / strict:.2f} forward passes")
    emitter, track = load_emitter("mu"), jnp.array([1000.0, 1, 2, 3, 0.3, 0.2, 0])
    relaxed = cpu_seconds(eqx.filter_jit(muon), track, detector)
    gradient = cpu_seconds(eqx.filter_jit(jax.grad(lambda p, d: jnp.sum(muon(p, d) ** 2))), track, detector)
    print(f"gradient in a track, by relaxed rays: {gradient / relaxed:.2f} forward passes")
    print(f"its Fisher matrix: {cpu_seconds(eqx.filter_jit(fisher), track, detector) / relaxed:.2f} forward passes")


def memory():
    trace(preset("sk-like"), Flash([0, 0, 0], 405, 1), jax.random.key(0), Tracing(10_000_000)).tally.block_until_ready()
    print(f"1e7 rays: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at the peak, whole process")


def quadrature():
    detector = preset("sk-like")
    emitters = {kind: load_emitter(kind) for kind in ("mu", "e")}
    model = LightModel(detector, emitters)
    nothing = observe(Hits([], [], []), detector)
    places = {
        "centre": ((0, 0, 0), (0.6, 0, 0.8)),
        "2 m from the barrel, along it": ((14.9, 0, -3), (0, 0, 1)),
        "2 m from the barrel, inward": ((14.9, 0, -3), (-0.8, 0.6, 0)),
        "2 m from a cap, along it": ((3, 1, 16.1), (0.8, 0.6, 0)),
        "ending 2 m from the barrel": ((10.3, 0, 2), (1, 0, 0)),
    }
    for kind in emitters:
        for name, (vertex_m, direction) in places.items():
            track = Track.along(emitters[kind], np.array(direction, float), 1000)
            hypothesis = Hypothesis(Shared(np.array(vertex_m, float)), (track,))
            (direct,) = model.direct(hypothesis, model.emissions(hypothesis))
            (photons,), _ = model.emitted(hypothesis, model.emissions(hypothesis))
            indirect = np.mean([model.indirect(hypothesis, nothing, n).charge_pe.sum() for n in range(4)])
            source = TrackSource(1000, vertex_m, direction, 0, emitters[kind])
            rays = float(trace(detector, source, jax.random.key(1), Tracing(2_000_000)).tally.sum())
            ratio = (direct.charge_pe.sum() + indirect * photons) / rays
            print(f"{kind:2} {name:32} quadrature and indirect light over traced rays: {100 * (ratio - 1):+.2f} %")


class ChargeAndTimes(Tally):
    def empty(self, detector):
        return jnp.zeros(len(detector.geometry)), jnp.zeros(len(EDGES_NS))

    def add(self, total, deposits, detector):
        cell = jnp.minimum(deposits.time_ns / 2, len(EDGES_NS) - 1).astype(jnp.int32)
        return add_at(total[0], deposits.sensor, deposits.charge_pe), add_at(total[1], cell, deposits.charge_pe)

    def finish(self, total, detector):
        return total[0] * detector.sensors.live_efficiency(), total[1][:-1]


def compare(name, detector, source, reference=None):
    tracing, repeats = Tracing(2_000_000, depth=12), 12
    draws = [trace(detector, source, jax.random.key(n), tracing, ChargeAndTimes()).tally for n in range(repeats)]
    rays = [(np.mean(part, 0), np.var(part, 0, ddof=1) / repeats) for part in map(np.float64, zip(*draws, strict=True))]
    row, time_ns = (np.concatenate(part) for part in zip(*sample(detector, source, jax.random.key(0)), strict=True))
    photons = np.bincount(row, minlength=len(detector.geometry)), np.histogram(time_ns, EDGES_NS)[0]
    modes = {"expected": rays} | ({"sampled": [(part, part) for part in photons]} if reference else {})
    for mode, parts in modes.items():
        chi2 = []
        for (mean, noise), counts, (smooth, _) in zip(parts, reference or photons, rays, strict=True):
            variance = smooth + (smooth if mode == "sampled" else noise)
            chi2.append(np.mean(((counts - mean) ** 2 / variance.clip(1e-9))[smooth > 1]))
        total = 100 * (parts[0][0].sum() / (reference or photons)[0].sum() - 1)
        print(
            f"{name:8}{mode:9} total {total:+.2f} %, chi-square {chi2[0]:.3f} per sensor and {chi2[1]:.2f} per time bin"
        )


def reference(folders):
    if not folders:
        compare("barrel", preset("sk-like", sensors={"quantum_efficiency": 1.0}), Flash([16.2, 0.35, 5], 405, 3e6))
    for folder in folders:
        runs = tomllib.loads((folder / "runs.toml").read_text())
        (run,) = runs["run"]
        kind = {"isotropic": Flash, "laser": Laser}[run.pop("source")]
        counts, times = (np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1)[:, -1] for n in ("counts", "times"))
        compare(run.pop("name"), load_detector(folder / runs["detector"]), kind(**run), (counts, times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["speed", "memory", "quadrature", "reference"])
    parser.add_argument("folders", nargs="*", type=Path)
    args = parser.parse_args()
    use_cache()
    if args.study == "speed":
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        speed()
    else:
        {"memory": memory, "quadrature": quadrature, "reference": lambda: reference(args.folders)}[args.study]()
