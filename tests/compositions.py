"""Objectives composed of many kinds of operation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

N = 24
RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(N, N))
BLOCKS = np.kron(np.eye(N // 2), [[0.8, 0.6], [-0.6, 0.8]])
ORDER = RANDOM.permutation(N)
SPARSE = sparse.BCOO.fromdense(BLOCKS)
WRAPPING = sparse.BCOO((np.ones(N), np.arange(N)[:, None] - [[0, 1]]), shape=(N, N))

# Each takes N numbers to N numbers, so that they compose in any order.
LOCAL = {
    "sine": lambda v: jnp.sin(v) + jnp.cos(2 * v),
    "floor": lambda v: jnp.floor(2 * v + 0.123) / 2,
    "compare": lambda v: jnp.where(v > jnp.roll(v, 1) + 0.0123, v, 1.0),
    "sign": lambda v: jnp.sign(v - 0.123) + jax.lax.stop_gradient(v),
    "log": lambda v: jnp.log(v + 1.9),
    "overflow": lambda v: jnp.where(v > 1.7, jnp.inf, v),
    "slices": lambda v: jnp.concatenate([v[1:] * v[:-1], v[:1]]),
    "strides": lambda v: jnp.stack([v[::2], v[1::2] - v[::2]]).ravel(),
    "transpose": lambda v: v.reshape(4, 6).T.reshape(-1)[::-1],
    "pad": lambda v: jnp.pad(v, (2, 0), constant_values=0.5)[:N] + v,
    "index": lambda v: v[ORDER] * v,
    "set": lambda v: v.at[3].set(v[7]).at[10:12].set(1.0),
    "hub": lambda v: v[0] * v,
    "calls": lambda v: jax.jit(jax.nn.relu)(v) + jax.checkpoint(jax.nn.softplus)(v),
    "blocks": lambda v: BLOCKS @ v,
    "bcoo": lambda v: SPARSE @ v,
    "row sums": lambda v: jnp.repeat(v.reshape(-1, 2).sum(axis=1), 2),
    "tile": lambda v: jnp.tile(jnp.split(v, 2)[1], 2) - v,
}
REPEATED = np.array([3, 9, 3, 40, -1])
SCATTERS = (
    {
        f"{kind} at {where}": lambda v, kind=kind, index=index: getattr(v.at[index], kind)(
            jnp.negative if kind == "apply" else 2 if kind == "power" else v[2:7] + 3
        )
        for kind in ("set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply")
        for where, index in (("a slice", slice(10, 15)), ("repeats", REPEATED))
        if (kind, where) != ("set", "repeats")  # Which write wins is not defined.
    }
    | {
        "apply sine": lambda v: v.at[10:20].apply(jnp.sin),
        "set, clipped": lambda v: v.at[ORDER[:4]].set(v[:4], mode="clip", unique_indices=True),
        "set, dropped": lambda v: v.at[REPEATED[1:]].set(v[:4], mode="drop", unique_indices=True),
        "filled": lambda v: v.at[ORDER + 3].get(mode="fill", fill_value=2.0),
        "window": lambda v: jax.lax.dynamic_update_slice(
            v, jax.lax.dynamic_slice(v, [22], [5]), [4]
        ),
        "bcoo, wrapping": lambda v: WRAPPING @ v,
        "segments": lambda v: jax.ops.segment_sum(v, ORDER // 2, N),
    }
)


def whole(v):
    return (10 * jnp.nan_to_num(v).clip(-99, 99) + 0.0123).astype(jnp.int32)


INTEGERS = {
    "integer apply": lambda v: whole(v).at[10:20].apply(lambda i: 2 * i) / np.float64(10),
    "integer add": lambda v: whole(v).at[REPEATED].add(whole(v)[:5]) / np.float64(10),
    "bits": lambda v: ((whole(v) << 2) ^ jnp.roll(whole(v), 1) % 7) / np.float64(10),
    "wrapping": lambda v: (
        (whole(v) * 2**28).reshape(2, 12).cumsum(1, "int32").ravel() / np.float64(2**30)
    ),
    "narrow": lambda v: whole(v).astype(jnp.uint8).cumsum(dtype=jnp.uint8) / np.float64(100),
    "integer product": lambda v: (10 * DENSE).astype(np.int32) @ whole(v) / np.float64(1000),
    "as indices": lambda v: v[whole(v) % N] + jnp.zeros(N).at[whole(v) % N].add(1.0),
    "argmax": lambda v: v + jnp.repeat(whole(v).reshape(-1, 2).argmax(axis=1), 2),
}
# The arguments are exact, since the sine of a huge one changes wholly with its last bit.
HUGE = {
    "huge sine": lambda v: jnp.sin(jnp.asarray(3.0 ** np.arange(0, 240, 10))[whole(v) % N]),
    "huge cosine": lambda v: jnp.cos(jnp.where(v > 0.9123, 1e300, whole(v) * 2.0**44)),
}
WIDE = {
    "matrix": lambda v: DENSE @ v,
    "on the left": lambda v: (v.reshape(2, 12) @ DENSE[:12, :12]).ravel(),
    "on the right": lambda v: (DENSE[:12, :12] @ v.reshape(12, 2)).ravel(),
    "batched": lambda v: jnp.einsum(
        "bij,jb->ib", DENSE[:12].reshape(2, 12, 12), v.reshape(12, 2)
    ).ravel(),
    "cumsum": lambda v: jax.lax.cumsum(v.reshape(2, 12), axis=1, reverse=True).ravel(),
    "centre": lambda v: v - v.mean(),
    "sort": jnp.sort,
}
STEPS = LOCAL | WIDE | SCATTERS | INTEGERS | HUGE
ENDINGS = {
    "sum": jnp.sum,
    "dot": lambda v: v @ v,
    "norm": jnp.linalg.norm,
    "several": lambda v: jnp.tanh(jnp.mean(v)) * jnp.sum(v**2) + v[5],
    "axis": lambda v: jnp.prod(jnp.sum(v.reshape(2, 12) ** 2, axis=1)),
    "count": lambda v: jnp.sum(v > 0.0123) ** 2.0,
    "element": lambda v: v[2] * v[9],
}


def composed(steps, ending):
    def fun(x):
        for name in steps:
            x = STEPS[name](x)
        return ENDINGS[ending](x)

    return fun
