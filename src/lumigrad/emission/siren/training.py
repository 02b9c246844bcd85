"""Training the two networks, by the paper's recipe.

That is Adam with clipping, balanced batches, a rate that falls on plateaus, and the best weights
on a validation set.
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
_BRIGHT_SHARE = 0.2
_VALIDATION_SHARE = 0.01
_LEAST_RATE = 5e-7
_ROUNDS_PER_CHECKPOINT = 10


@dataclass(frozen=True)
class Training:
    """The settings of a training. The defaults made the shipped networks.

    The paper has a width of 256, and 150,000 steps of 25,000 bins at a learning rate of 1e-4.
    """

    width: int = 64
    hidden_layers: int = 3
    steps: int = 12_000
    """For the Cherenkov network. The one for dE/dx has a smaller table, and takes a quarter."""
    batch: int = 2048
    learning_rate: float = 5e-4
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (0 < value < math.inf or (name, value) == ("seed", 0)):
                raise InputError(f"{name.replace('_', ' ')} {value}: give a number above 0")


class _State(NamedTuple):
    """The training of one network so far. A checkpoint holds its arrays, in this order."""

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
    states = {name: _start(settings, rng) for name in tables}
    job = _job(emitter, settings)
    if checkpoint and checkpoint.exists():
        states = _restore(checkpoint, job, states)

    for name, table in tables.items():
        for state in _rounds(states[name], table.density, rounds[name], settings):
            states[name] = state
            is_due = int(state.rounds) % _ROUNDS_PER_CHECKPOINT == 0 or state.rounds == rounds[name]
            if checkpoint and is_due:
                arrays = {str(n): leaf for n, leaf in enumerate(jax.tree.leaves(states))}
                storage.write(checkpoint, {"job": job}, arrays)
            if progress:
                done = sum(min(int(states[each].rounds), rounds[each]) for each in tables)
                progress(ROUND * done, ROUND * sum(rounds.values()))

    reaches = {f"log_{name}_reach_m": floats(table.log_reach_m) for name, table in tables.items()}
    surrogate = Surrogate(
        **emitter.common_fields(overall=emitter.overall | reaches),
        light=states["light"].best,
        deposit=states["deposit"].best,
        timing=floats(fit_timing(emitter)),
    )
    return surrogate, {name: float(state.best_loss) for name, state in states.items()}


def balanced_chances(density: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The chance of each bin to enter a batch, of which only the `usable` ones have any.

    All energies have the same chance. A fifth of it is kept for their brightest tenth of the bins.
    """
    bright = usable & (density >= np.quantile(density, 0.9, axis=(1, 2), keepdims=True))
    among_usable = usable / usable.sum(axis=(1, 2), keepdims=True)
    among_bright = bright / bright.sum(axis=(1, 2), keepdims=True)
    return ((1 - _BRIGHT_SHARE) * among_usable + _BRIGHT_SHARE * among_bright) / len(density)


def _job(emitter: Emitter, settings: Training) -> dict[str, Any]:
    """All that has to be the same for a training to go on from a checkpoint."""
    tables = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(emitter))
    fixed = {name: value for name, value in asdict(settings).items() if name != "steps"}
    return fixed | {"emitter": hashlib.sha256(tables).hexdigest()[:12]}


def _rounds(
    state: _State, density: np.ndarray, rounds: int, settings: Training
) -> Iterator[_State]:
    """Train one network until it has had `rounds` rounds, and yield its state after each."""
    rng = np.random.default_rng(settings.seed)
    # Half of the empty bins stay, to hold the network at zero there.
    kept = (density > EMPTY) | (rng.random(density.shape) < 0.5)
    held_out = kept & (rng.random(density.shape) < _VALIDATION_SHARE)
    cumulative = np.cumsum(balanced_chances(density, kept & ~held_out))

    energies = np.linspace(-1, 1, len(density))
    coordinates = np.meshgrid(energies, *map(centres, density.shape[1:]), indexing="ij")
    bins = np.stack([*coordinates, compressed(density)], axis=-1, dtype=np.float32).reshape(-1, 4)
    validation = bins[held_out.ravel()]

    for number in range(int(state.rounds), rounds):
        rng = np.random.default_rng([settings.seed, number, 1])
        uniform = np.sort(rng.random(ROUND * settings.batch))  # In order, the search is faster.
        drawn = rng.permutation(np.searchsorted(cumulative, uniform * cumulative[-1]))
        batches = bins.take(drawn, axis=0).reshape(ROUND, -1, 4)
        state = _round(state, batches, validation, settings.learning_rate)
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


def _start(settings: Training, rng: np.random.Generator) -> _State:
    network = initial(rng, settings.width, settings.hidden_layers)
    return _State(
        network=network,
        optimiser=_optimiser(settings.learning_rate).init(network),
        rounds=jnp.int32(0),
        loss=jnp.float32(1),
        best=network,
        best_loss=jnp.float32(np.inf),
    )


def _loss(network: Network, bins: Array) -> Array:
    """The mean squared error on (n, 4) bins, each three coordinates and a compressed density."""
    return jnp.mean((output(network, bins[:, :3]) - bins[:, 3]) ** 2)


@functools.partial(jax.jit, static_argnames="rate")
def _round(state: _State, batches: Array, validation: Array, rate: float) -> _State:
    """One step for each batch, and then a validation."""

    def step(now: _State, batch: Array) -> tuple[_State, None]:
        gradient = jax.grad(_loss)(now.network, batch)
        updates, optimiser = _optimiser(rate).update(gradient, now.optimiser, value=now.loss)
        network = optax.apply_updates(now.network, updates)
        return now._replace(network=network, optimiser=optimiser), None

    state, _ = jax.lax.scan(step, state, batches)
    loss = _loss(state.network, validation)
    keep_better = functools.partial(jnp.where, loss < state.best_loss)
    return state._replace(
        rounds=state.rounds + 1,
        loss=loss,
        best=jax.tree.map(keep_better, state.network, state.best),
        best_loss=jnp.fmin(loss, state.best_loss),
    )


def _restore(checkpoint: Path, job: dict[str, Any], like: dict[str, _State]) -> dict[str, _State]:
    """The states in a checkpoint of the same job, which have the structure of `like`."""
    header, arrays = storage.read(checkpoint)
    begun = header.get("job", {})
    for name, value in job.items():
        if begun.get(name) != value:
            raise InputError(
                f"{checkpoint}: was begun with {name} {begun.get(name)}, not {value}; "
                "use that, or start anew"
            )
    leaves, structure = jax.tree.flatten(like)
    if len(arrays) != len(leaves):
        raise InputError(f"{checkpoint}: is from another version of lumigrad or optax; start anew")
    return jax.tree.unflatten(structure, [jnp.asarray(arrays[str(n)]) for n in range(len(arrays))])
