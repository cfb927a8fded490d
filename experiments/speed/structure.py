"""What probing by structure gains, and what the loop costs where there is none."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg
from experiments.common import Timing, seconds, show, side_by_side
from experiments.speed import baselines, study
from experiments.speed.scaling import in_fresh_process

NAMES = ("rastrigin", "ackley", "rosenbrock")


def _per_call(functions: dict[str, Callable[[], jax.Array]], calls: int) -> dict[str, Timing]:
    """In bursts, as a search makes them: a lone short call mostly times the waking of threads."""

    def burst(function: Callable[[], jax.Array]) -> None:
        for _ in range(calls):
            function().block_until_ready()

    times = side_by_side({name: partial(burst, f) for name, f in functions.items()}, 5)
    return {name: timing._replace(warm=timing.warm / calls) for name, timing in times.items()}


def _against_dense(title: str, fun: Callable, n: int, *args: jax.Array) -> list[str]:
    x = jnp.asarray(np.random.default_rng(0).normal(size=n))
    plans = {plan: jax.jit(qg.q_grad(fun, structure=plan)) for plan in ("auto", "dense")}
    ours, dense = _per_call(
        {plan: partial(f, x, 1.1, *args) for plan, f in plans.items()}, 20
    ).values()
    return [
        title,
        f"{1e3 * ours.warm:.3f}",
        f"{1e3 * dense.warm:.1f}",
        f"{dense.warm / ours.warm:.1f}x",
    ]


def _against_grad(name: str) -> list[str]:
    fun, x = getattr(qg.functions, name), jnp.asarray(np.random.default_rng(0).normal(size=10**6))
    analysis = seconds(lambda: qg.explain(fun, x).kind)
    slopes, gradient = jax.jit(qg.q_grad(fun)), jax.jit(jax.grad(fun))
    ours, grad = _per_call({"q": partial(slopes, x, 1.1), "grad": partial(gradient, x)}, 5).values()
    times = f"{1e3 * ours.warm:.1f}", f"{1e3 * grad.warm:.1f}", f"{ours.warm / grad.warm:.1f}x"
    peak = in_fresh_process("q_grad", name)[1]
    return [name, *times, f"{analysis:.2f}", f"{ours.compile:.2f}", f"{peak:.0f}"]


def _pendulum(torques: jax.Array) -> jax.Array:
    def advance(state: tuple[jax.Array, jax.Array], torque: jax.Array) -> tuple:
        angle, speed = state
        speed += 0.1 * (torque - jnp.sin(angle))
        return (angle + 0.1 * speed, speed), (angle - 1) ** 2

    return jnp.sum(jax.lax.scan(advance, (0.0, 0.0), torques)[1])


def measure(repeats: int) -> None:
    rotation = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(500, 500)))[0])
    rows = [
        _against_dense(
            "rotated ellipsoidal, n = 500",
            lambda x, q: qg.functions.ellipsoidal(q @ x),
            500,
            rotation,
        )
    ]
    rows += [
        _against_dense(f"{name}, n = 2,000", getattr(qg.functions, name), 2_000) for name in NAMES
    ]
    show("One q-gradient", ["", "by structure, ms", "dense, ms", "gain"], rows)

    headers = [
        "n = 1e6",
        "q_grad, ms",
        "jax.grad, ms",
        "ratio",
        "analysis, s",
        "compilation, s",
        "peak MB",
    ]
    show("Against autodiff", headers, [_against_grad(name) for name in NAMES])

    work = (0.1, 0.1, 0.999), 2_000
    times = side_by_side(
        {
            "qgrad_jax": partial(study.ours, _pendulum, *work, study.STARTS),
            "textbook JAX": partial(
                baselines.textbook_jax(_pendulum, work[0]), study.STARTS, work[1]
            ),
        },
        repeats,
    )
    show(
        "No structure: a scan simulation, 50 runs",
        ["", "seconds"],
        [[name, f"{t.warm:.2f}"] for name, t in times.items()],
    )
