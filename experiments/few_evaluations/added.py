"""What random old points are worth to `Optimizer.add`."""

import numpy as np

import qgrad_jax as qg

N, CONDITION, PRECISION = 4, 100, 1e-8


def cost_after(old: int, seed: int) -> int:
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(N, N)))[0] * np.geomspace(1, CONDITION**0.5, N)
    centre, least, points = rng.uniform(-4, 4, N), rng.normal(), rng.uniform(-5, 5, (old, N))

    def fun(points: np.ndarray) -> np.ndarray:
        return least + (((points - centre) @ matrix) ** 2).sum(axis=1)

    optimizer = qg.Optimizer(lower=np.full(N, -5.0), upper=5, key=seed, target=least + PRECISION)
    optimizer.add(points, fun(points))
    while not optimizer.done:
        optimizer.tell(fun(optimizer.ask()))
    return optimizer.result.nfev
