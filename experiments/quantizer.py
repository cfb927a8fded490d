"""Tunes a trained Flax network for a 3-bit quantizer, with and without autodiff.

The data are the UCI optical digits of Alpaydin and Kaynak, as scikit-learn ships them.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import qgrad_jax as qg
from experiments.common import begin, show, timed
from experiments.intervals import mean_cell, median_cell
from experiments.trials import seeds

WIDTHS, TRAINING, BATCH, STEPS, SEEDS = (32, 32, 10), 1200, 256, 300, 10
RATES, SIGMAS = (1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1), (0.003, 0.01, 0.03, 0.1, 0.3)
TUNING_SEEDS = (0, 1, 2)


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
def _tuned(probing: tuple | None, count: int, rate: float, sigma: float, task: tuple) -> dict:
    seed, steps, weights, seen = task
    batching, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1))
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, count))
    if probing is not None:
        spread = optax.cosine_decay_schedule(sigma, count, alpha=0.1)
        slopes = qg.replace_with_q_gradient(spread, key, _loss, **dict(probing))
        optimizer = optax.chain(slopes, optimizer)

    def gradient(steps: dict, batch: tuple) -> tuple:
        if probing is None:
            return jax.grad(_loss)(steps, weights, batch), {}
        return optax.tree.zeros_like(steps), {"weights": weights, "batch": batch}

    return _descend(optimizer, gradient, steps, seen, jax.random.split(batching, count))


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
        "straight-through Adam": (None, STEPS * cost // 3),
        "q-gradient + Adam": (probing, STEPS),
    }

    def losses(seed: int, steps: dict | None) -> list[float]:
        _, _, weights, seen = tasks[seed]
        return [float(_loss(steps, weights, data)) for data in (seen, tests[seed])]

    ends = {"no quantizer": [losses(seed, None) for seed in published]}
    ends["least rounding error"] = [losses(seed, tasks[seed][1]) for seed in published]
    details = {}
    for name, way in ways.items():
        rate, sigma = min(
            itertools.product(RATES, SIGMAS if way[0] else [0.0]),
            key=lambda own: sum(losses(s, _tuned(*way, *own, tasks[s]))[0] for s in TUNING_SEEDS),
        )
        seconds, found = zip(
            *(timed(partial(_tuned, *way, rate, sigma, tasks[seed])) for seed in published),
            strict=True,
        )
        ends[name] = list(map(losses, published, found))
        details[name] = median_cell(seconds, ".2f"), f"{way[1]:,}", rate, sigma or ""
    gaps = np.subtract(ends["q-gradient + Adam"], ends["straight-through Adam"])
    rows = [
        [name, *map(mean_cell, np.transpose(own)), *details.get(name, ())]
        for name, own in (ends | {"the difference, seed by seed": gaps}).items()
    ]
    headers = ["", "seen", "unseen", "seconds", "steps", "learning rate", "sigma"]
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
