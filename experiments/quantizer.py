"""Tunes a trained Flax network for a 3-bit quantizer, with and without autodiff.

The data are the UCI optical digits of Alpaydin and Kaynak, as scikit-learn ships them.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import cma
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits

import qgrad_jax as qg
from experiments.common import begin, show, timed
from experiments.intervals import mean_cell, median_cell
from experiments.trials import seeds

WIDTHS, TRAINING, BATCH, STEPS, SEEDS = (32, 32, 10), 1200, 256, 300, 10
RATES, SIGMAS = (1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1), (0.003, 0.01, 0.03, 0.1, 0.3)
MOMENTA, POPULATIONS = (0.0, 0.5, 0.8, 0.9, 0.97), (6, 8, 12, 16, 24, 32, 64)
TUNING_SEEDS = (0, 1, 2)
OURS = "q-gradient + Adam"


def quantized(x: jax.Array, log_step: jax.Array, lowest: int) -> jax.Array:
    """To 8 levels. Autodiff passes straight through the rounding, as in learned step sizes."""
    step = jnp.exp(log_step)[None]
    scaled = jnp.clip(x / step, lowest, lowest + 7)
    return step * (scaled + jax.lax.stop_gradient(jnp.round(scaled) - scaled))


class Network(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, steps: dict | None = None) -> jax.Array:
        for index, width in enumerate(WIDTHS):
            kernel = self.param(f"w{index}", nn.initializers.he_normal(), (x.shape[1], width))
            if steps is not None:
                kernel = quantized(kernel, steps[f"w{index}"], -4)
            x = x @ kernel + self.param(f"b{index}", nn.initializers.zeros, (1, width))
            if index < len(WIDTHS) - 1:
                x = nn.relu(x)
                self.sow("intermediates", f"a{index}", x)
                x = x if steps is None else quantized(x, steps[f"a{index}"], 0)
        return x


def _loss(steps: dict | None, weights: Any, batch: tuple) -> jax.Array:
    """The weights are fixed, unless `steps` brings its own."""
    logits = Network().apply((steps or {}).get("weights", weights), batch[0], steps)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def _descend(optimizer: Any, gradient: Callable, params: Any, data: tuple, keys: jax.Array) -> Any:
    """`gradient(params, batch)` gives the incoming updates, and the further arguments."""

    def step(carry: tuple, key: jax.Array) -> tuple:
        params, state = carry
        rows = jax.random.randint(key, (BATCH,), 0, TRAINING)
        updates, extra = gradient(params, (data[0][rows], data[1][rows]))
        updates, state = optimizer.update(updates, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), keys)[0][0]


@jax.jit
def _trained(seed: int, images: jax.Array, labels: jax.Array) -> tuple[Any, tuple, tuple]:
    splitting, starting, batching = jax.random.split(jax.random.key(seed), 3)
    parts = jnp.split(jax.random.permutation(splitting, len(labels)), [TRAINING])
    seen, unseen = ((images[rows], labels[rows]) for rows in parts)
    weights = {"params": Network().init(starting, images[:1])["params"]}

    def gradient(weights: Any, batch: tuple) -> tuple:
        return jax.grad(_loss, 1)(None, weights, batch), {}

    keys = jax.random.split(batching, 1000)
    return (
        _descend(optax.adamw(0.003, weight_decay=0.1), gradient, weights, seen, keys),
        seen,
        unseen,
    )


@partial(jax.jit, static_argnums=2)
def _calibrated(weights: Any, seen: tuple, by_channel: bool) -> dict:
    """The usual start: the step that changes each tensor, or each column of weights, the least."""
    outputs = Network().apply(weights, seen[0], mutable="intermediates")[1]["intermediates"]
    tensors = {name: a for name, (a,) in outputs.items()}
    tensors |= {name: w for name, w in weights["params"].items() if name[0] == "w"}
    grid, steps = jnp.linspace(-5, 2, 141)[:, None], {}
    for name, tensor in tensors.items():
        rounded = jax.vmap(partial(quantized, tensor, lowest=-4 if name[0] == "w" else 0))(grid)
        errors = ((rounded - tensor[None]) ** 2).sum(axis=1)
        errors = errors if by_channel and name[0] == "w" else errors.sum(axis=1, keepdims=True)
        steps[name] = grid[errors.argmin(axis=0), 0]
    return steps


@partial(jax.jit, static_argnums=(0, 1))
def _tuned(probing: tuple | None, count: int, rate: float, own: float, task: tuple) -> dict:
    """`own` is sigma; or with autodiff, which has none, Adam's momentum."""
    seed, steps, weights, seen = task
    batching, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1))
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, count), 0.9 if probing else own)
    if probing is not None:
        spread = optax.cosine_decay_schedule(own, count, alpha=0.1)
        slopes = qg.replace_with_q_gradient(spread, key, _loss, **dict(probing))
        optimizer = optax.chain(slopes, optimizer)

    def gradient(steps: dict, batch: tuple) -> tuple:
        if probing is None:
            return jax.grad(_loss)(steps, weights, batch), {}
        return optax.tree.zeros_like(steps), {"weights": weights, "batch": batch}

    return _descend(optimizer, gradient, steps, seen, jax.random.split(batching, count))


@jax.jit
def _on_a_batch(points: jax.Array, key: jax.Array, task: tuple) -> jax.Array:
    (_, steps, weights, seen), rows = task, jax.random.randint(key, (BATCH,), 0, TRAINING)
    unravel, batch = ravel_pytree(steps)[1], (seen[0][rows], seen[1][rows])
    return jax.vmap(lambda x: _loss(unravel(x), weights, batch))(points)


def _evolved(budget: int, population: int, sigma: float, task: tuple) -> dict:
    """By pycma, with a batch for each generation."""
    (x, unravel), options = ravel_pytree(task[1]), {"popsize": population, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.array(x), sigma, options | {"seed": 1 + task[0]})
    for key in jax.random.split(jax.random.key(task[0]), budget // population):
        points = strategy.ask()
        strategy.tell(points, _on_a_batch(np.array(points), key, task).tolist())
    return unravel(strategy.mean.astype(x.dtype))


def compare(what: str, published: range) -> None:
    digits = load_digits()
    tasks, tests = {}, {}
    for seed in (*TUNING_SEEDS, *published):
        weights, seen, tests[seed] = _trained(seed, digits.data / 16, digits.target)
        steps = _calibrated(weights, seen, what == "a step for each channel")
        steps |= {"weights": weights} if what == "the weights too" else {}
        tasks[seed] = seed, steps, weights, seen
    size = sum(map(np.size, jax.tree.leaves(tasks[0][1])))
    probing, cost = ((("directions", 8),), 16) if size > 8 else ((("two_sided", True),), 11)
    ways = {  # A gradient counts as three evaluations.
        OURS: (partial(_tuned, probing, STEPS), RATES, SIGMAS),
        "straight-through Adam": (partial(_tuned, None, STEPS * cost // 3), RATES, MOMENTA),
    }
    if size <= 8:
        ways["pycma"] = partial(_evolved, STEPS * cost), POPULATIONS, SIGMAS

    def losses(seed: int, steps: dict | None) -> list[float]:
        _, _, weights, seen = tasks[seed]
        return [float(_loss(steps, weights, data)) for data in (seen, tests[seed])]

    ends = {"no quantizer": [losses(seed, None) for seed in published]}
    ends["least rounding error"] = [losses(seed, tasks[seed][1]) for seed in published]
    details = {}
    for name, (way, *grid) in ways.items():
        setting = min(
            itertools.product(*grid),
            key=lambda own: sum(losses(s, way(*own, tasks[s]))[1] for s in TUNING_SEEDS),
        )
        seconds, found = zip(
            *(timed(partial(way, *setting, tasks[seed])) for seed in published), strict=True
        )
        ends[name] = list(map(losses, published, found))
        details[name] = median_cell(seconds, ".2f"), setting
    ends |= {f"ours less {name}": np.subtract(ends[OURS], ends[name]) for name in [*ways][1:]}
    rows = [
        [name, *map(mean_cell, np.transpose(own)), *details.get(name, ("", ""))]
        for name, own in ends.items()
    ]
    headers = ["", "seen", "unseen", "seconds", "setting"]
    show(
        f"{what}, {size:,} parameters: cross-entropy, mean of {len(published)} seeds", headers, rows
    )


@click.command()
def main() -> None:
    begin()
    for what in ("a step for each tensor", "a step for each channel", "the weights too"):
        compare(what, seeds(SEEDS))


if __name__ == "__main__":
    main()
