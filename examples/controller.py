"""Tune a PID controller through a NumPy simulation that has no useful derivative.

The heater saturates, its effect is delayed, and the thermometer reads whole tenths of a degree.
"""

import numpy as np

import qgrad_jax as qg

SET_POINT, ROOM, DELAY = 60.0, 20.0, 6


def cost(gains: np.ndarray, seconds: int) -> float:
    """The mean error in degrees, plus the worst overshoot."""
    temperatures, powers = [ROOM], [0.0] * DELAY
    integral, last_error = 0.0, SET_POINT - ROOM
    for _ in range(seconds):
        error = SET_POINT - round(temperatures[-1], 1)
        demand = gains @ (error, integral, error - last_error)
        if 0 < demand < 1:
            integral += error
        powers.append(min(max(demand, 0.0), 1.0))
        temperatures.append(
            temperatures[-1] + 2 * powers[-1 - DELAY] - (temperatures[-1] - ROOM) / 40
        )
        last_error = error
    errors = np.array(temperatures) - SET_POINT
    return np.abs(errors).mean() + max(errors.max(), 0)


def main(seconds: int = 200, max_evals: int = 4_000, seed: int = 0) -> tuple[float, float]:
    guess = np.array([0.5, 0.01, 0.0])
    options = {"lower": 0, "upper": [1, 0.1, 2], "max_evals": max_evals, "key": seed}
    result = qg.minimize(cost, guess, args=(seconds,), host=True, **options)
    print(f"cost {cost(guess, seconds):.2f} -> {result.fun:.2f} with gains {result.x.round(4)}")
    return cost(guess, seconds), result.fun


if __name__ == "__main__":
    main()
