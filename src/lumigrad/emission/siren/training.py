"""The paper's training recipe: Adam with clipping, balanced batches, a plateau schedule, the best
checkpoint.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lumigrad.emission import storage
from lumigrad.emission.siren.lookup import fit_timing, lookup_tables
from lumigrad.emission.siren.network import EMPTY, Network, compressed, initial, output
from lumigrad.emission.siren.surrogate import Surrogate, centres
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError
from lumigrad.optics.spectrum import floats

ROUND = 50
"""Steps between two validations. Training takes whole rounds."""
_BRIGHT_SHARE, _VALIDATION_SHARE, _LEAST_RATE = 0.2, 0.01, 5e-7
_ROUNDS_PER_CHECKPOINT = 10


@dataclass(frozen=True)
class Training:
    """The defaults made the shipped networks. The paper's are 256, 3, 150_000, 25_000 and 1e-4."""

    width: int = 64
    hidden_layers: int = 3
    steps: int = 12_000
    """For the Cherenkov network.

    The one for dE/dx, whose table is smaller, takes a quarter as many.
    """
    batch: int = 2048
    learning_rate: float = 5e-4
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (0 < value < math.inf or (name, value) == ("seed", 0)):
                raise InputError(f"{name.replace('_', ' ')} {value}: give a number above 0")


class _State(NamedTuple):
    network: Network
    optimiser: Any
    rounds: Array
    loss: Array
    """On the validation bins, after the last round."""
    best: Network
    best_loss: Array


def train(
    emitter: Emitter,
    settings: Training = Training(),
    checkpoint: Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Surrogate, dict[str, float]]:
    """Networks for an emitter's tables, and the least validation loss of each.

    Training is saved to `checkpoint` as it goes. If that exists, training goes on from it, to the
    same result as if it had never stopped. Only the number of steps may differ.
    """
    tables = lookup_tables(emitter)
    rounds = {
        "light": math.ceil(settings.steps / ROUND),
        "deposit": math.ceil(settings.steps / 4 / ROUND),
    }
    rng = np.random.default_rng(settings.seed)
    states = {
        name: _start(initial(rng, settings.width, settings.hidden_layers), settings.learning_rate)
        for name in tables
    }
    table_digest = hashlib.sha256(
        b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(emitter))
    ).hexdigest()
    job = {name: value for name, value in asdict(settings).items() if name != "steps"} | {
        "emitter": table_digest[:12]
    }
    if checkpoint and checkpoint.exists():
        states = _restore(checkpoint, job, states)

    for name, table in tables.items():
        for state in _rounds(states[name], table.density, rounds[name], settings):
            states[name] = state
            if checkpoint and (
                int(state.rounds) % _ROUNDS_PER_CHECKPOINT == 0 or state.rounds == rounds[name]
            ):
                storage.write(
                    checkpoint,
                    {"job": job},
                    {str(n): leaf for n, leaf in enumerate(jax.tree.leaves(states))},
                )
            if progress:
                progress(
                    ROUND * sum(min(int(states[n].rounds), rounds[n]) for n in rounds),
                    ROUND * sum(rounds.values()),
                )

    overall = emitter.overall | {
        f"log_{name}_reach_m": floats(table.log_reach_m) for name, table in tables.items()
    }
    axes = emitter.kind, emitter.range_mev, emitter.floor_mev, emitter.index
    surrogate = Surrogate(
        *axes,
        overall,
        states["light"].best,
        states["deposit"].best,
        floats(fit_timing(emitter)),
        density_g_per_cm3=emitter.density_g_per_cm3,
    )
    return surrogate, {name: float(state.best_loss) for name, state in states.items()}


def balanced_chances(density: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The chance of each bin to enter a batch: equal for all energies, and a fifth of it for the
    brightest bins.
    """
    bright = usable & (density >= np.quantile(density, 0.9, axis=(1, 2), keepdims=True))
    even, ring = (bins / bins.sum(axis=(1, 2), keepdims=True) for bins in (usable, bright))
    return ((1 - _BRIGHT_SHARE) * even + _BRIGHT_SHARE * ring) / len(density)


def _rounds(
    state: _State, density: np.ndarray, rounds: int, settings: Training
) -> Iterator[_State]:
    rng = np.random.default_rng(settings.seed)
    kept = (density > EMPTY) | (
        rng.random(density.shape) < 0.5
    )  # Half of the empty bins stay, as anchors.
    held_out = kept & (rng.random(density.shape) < _VALIDATION_SHARE)
    axes = np.linspace(-1, 1, len(density)), *map(centres, density.shape[1:])
    bins = (
        np.stack([*np.meshgrid(*axes, indexing="ij"), compressed(density)], axis=-1)
        .reshape(-1, 4)
        .astype(np.float32)
    )
    ends, validation = (
        np.cumsum(balanced_chances(density, kept & ~held_out)),
        bins[held_out.ravel()],
    )
    for number in range(int(state.rounds), rounds):
        rng = np.random.default_rng([settings.seed, number, 1])
        drawn = rng.permutation(
            np.searchsorted(ends, np.sort(rng.random(ROUND * settings.batch)) * ends[-1])
        )
        state = _round(
            state,
            bins.take(drawn, axis=0).reshape(ROUND, -1, 4),
            validation,
            settings.learning_rate,
        )
        yield state


def _optimiser(rate: float) -> optax.GradientTransformationExtraArgs:
    plateau = optax.contrib.reduce_on_plateau(
        factor=0.5,
        patience=12,
        rtol=0.05,
        accumulation_size=ROUND,
        min_scale=min(_LEAST_RATE / rate, 1.0),
    )
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate), plateau)


def _start(network: Network, rate: float) -> _State:
    return _State(
        network,
        _optimiser(rate).init(network),
        jnp.int32(0),
        jnp.float32(1),
        network,
        jnp.float32(np.inf),
    )


def _loss(network: Network, bins: Array) -> Array:
    return jnp.mean((output(network, bins[:, :3]) - bins[:, 3]) ** 2)


@functools.partial(jax.jit, static_argnames="rate")
def _round(state: _State, batches: Array, validation: Array, rate: float) -> _State:
    def step(carry: tuple[Network, Any], batch: Array) -> tuple[tuple[Network, Any], None]:
        network, optimiser = carry
        updates, optimiser = _optimiser(rate).update(
            jax.grad(_loss)(network, batch), optimiser, value=state.loss
        )
        return (optax.apply_updates(network, updates), optimiser), None

    (network, optimiser), _ = jax.lax.scan(step, (state.network, state.optimiser), batches)
    loss = _loss(network, validation)
    best = jax.tree.map(
        lambda new, old: jnp.where(loss < state.best_loss, new, old), network, state.best
    )
    return _State(network, optimiser, state.rounds + 1, loss, best, jnp.fmin(loss, state.best_loss))


def _restore(checkpoint: Path, job: dict[str, Any], like: dict[str, _State]) -> dict[str, _State]:
    header, arrays = storage.read(checkpoint)
    saved, (leaves, structure) = header.get("job", {}), jax.tree.flatten(like)
    for name, value in job.items():
        if saved.get(name) != value:
            raise InputError(
                f"{checkpoint}: was begun with {name} {saved.get(name)}, not {value}; use that, or start anew"
            )
    if len(arrays) != len(leaves):
        raise InputError(f"{checkpoint}: is from another version of lumigrad or optax; start anew")
    return jax.tree.unflatten(structure, [jnp.asarray(arrays[str(n)]) for n in range(len(leaves))])
