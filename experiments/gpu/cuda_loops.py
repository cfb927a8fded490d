"""The paper's two-sided method as a numba-cuda kernel, with a thread for each run."""

import math
from collections.abc import Callable

import numpy as np

from experiments.paper import VARIABLES

vars(np).setdefault("row_stack", np.vstack)  # numba-cuda 0.30 needs it, and NumPy 2.5 has none.

from numba import cuda  # noqa: E402
from numba.cuda import random  # noqa: E402

THREADS = 32
"""In a block. With so few, 10,000 runs still reach every multiprocessor."""


def functions(real: type, jit: Callable) -> dict[str, Callable]:
    """Numba takes a bare literal for a float64, so each is cast to the `real` type."""
    n = VARIABLES

    @jit
    def ripple(v: float) -> float:
        return real(10) + v * v - real(10) * math.cos(real(2 * math.pi) * v)

    @jit
    def ellipsoidal(x: np.ndarray) -> float:
        total = real(0)
        for i in range(n):
            total += real(i + 1) * x[i] * x[i]
        return total

    @jit
    def schwefel(x: np.ndarray) -> float:
        total = running = real(0)
        for i in range(n):
            running += x[i]
            total += running * running
        return total

    @jit
    def rosenbrock(x: np.ndarray) -> float:
        total = real(0)
        for i in range(n - 1):
            across, along = x[i] * x[i] - x[i + 1], real(1) - x[i]
            total += real(100) * across * across + along * along
        return total

    @jit
    def ackley(x: np.ndarray) -> float:
        squares = sines = real(0)
        for i in range(n):
            sine = math.sin(real(math.pi) * x[i])
            squares, sines = squares + x[i] * x[i], sines + sine * sine
        funnel = math.expm1(real(-0.2) * math.sqrt(squares / real(n)))
        return real(-20) * funnel - real(math.e) * math.expm1(real(-2 / n) * sines)

    @jit
    def rastrigin(x: np.ndarray) -> float:
        total = real(0)
        for i in range(n):
            total += ripple(x[i])
        return total

    @jit
    def rotated_rastrigin(x: np.ndarray) -> float:
        total, cosine, sine = real(0), real(0.8), real(0.6)
        for i in range(0, n, 2):
            total += ripple(cosine * x[i] + sine * x[i + 1])
            total += ripple(cosine * x[i + 1] - sine * x[i])
        return total

    every = ellipsoidal, schwefel, rosenbrock, ackley, rastrigin, rotated_rastrigin
    names = "ellipsoidal schwefel rosenbrock ackley rastrigin rotated_rastrigin"
    return dict(zip(names.split(), every, strict=True))


def kernel(name: str, real: type) -> Callable:
    """It evaluates every probe in full. Its draws are in float32, which is enough for a probe."""
    fun, n = functions(real, cuda.jit(device=True))[name], VARIABLES

    def run_one(
        starts: np.ndarray,
        parameters: np.ndarray,
        iterations: int,
        states: np.ndarray,
        best: np.ndarray,
    ) -> None:
        run = cuda.grid(1)
        if run >= len(best):
            return
        x, slopes = cuda.local.array(n, real), cuda.local.array(n, real)
        for i in range(n):
            x[i] = starts[run, i]
        sigma, alpha, beta, lowest = parameters[0], parameters[1], parameters[2], fun(x)
        for _ in range(iterations):
            squares = real(0)
            for i in range(n):
                kept, h = x[i], sigma * real(random.xoroshiro128p_normal_float32(states, run))
                x[i] = ahead = kept + h
                rise = fun(x)
                x[i] = behind = kept - h
                slopes[i] = (rise - fun(x)) / (ahead - behind) if ahead != behind else real(0)
                x[i], squares = kept, squares + slopes[i] * slopes[i]
            step = alpha / math.sqrt(squares) if squares > 0 else real(0)
            for i in range(n):
                x[i] -= step * slopes[i]
            lowest, sigma, alpha = min(lowest, fun(x)), sigma * beta, alpha * beta
        best[run] = lowest

    return run_one


def search(name: str, parameters: tuple[float, ...], starts: np.ndarray) -> Callable:
    """`iterations -> best values`, in the dtype of the starts."""
    runs, dtype = len(starts), starts.dtype
    inputs = cuda.to_device(starts), cuda.to_device(np.array(parameters, dtype))
    with np.errstate(over="ignore"):  # The simulator seeds in NumPy.
        states = random.create_xoroshiro128p_states(runs, seed=0)
    launch = cuda.jit(kernel(name, dtype.type))[-(-runs // THREADS), THREADS]

    def run_all(iterations: int) -> np.ndarray:
        best = cuda.device_array(runs, dtype)
        launch(*inputs, iterations, states, best)
        return best.copy_to_host()

    return run_all
