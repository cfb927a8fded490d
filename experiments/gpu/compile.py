"""Compiles searches for an H100 on a machine that has none, and says what they became.

It needs the `cuda` extra, which is about 4 GB, and JAX 0.11 or newer.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import qgrad_jax as qg
from experiments.common import show
from experiments.gpu import hlo
from experiments.paper import CASES, VARIABLES, start

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "clock_rate_ghz": 1.98,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 232_448,
    "shared_memory_per_core": 233_472,
    "l2_cache_size": 52_428_800,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_978_434_048,
    "cuda_compute_capability": "{ major: 9 }",
}
SHARE_OF_JAX = 0.75
PAPER = qg.QGradient(*CASES["ackley"].parameters, two_sided=True)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(VARIABLES, VARIABLES)))[0].astype(
    np.float32
)
INPUTS = np.random.default_rng(1).normal(size=(4096, 4)).astype(np.float32)


def rotated(x: jax.Array) -> jax.Array:
    return qg.functions.ellipsoidal(ROTATION @ x)


def network(x: jax.Array) -> jax.Array:
    """Its evaluations are large beside a run's state."""
    hidden = jnp.tanh(INPUTS @ x[:16].reshape(4, 4))
    return jnp.mean((jnp.tanh(hidden) @ x[16:] - INPUTS[:, 0]) ** 2)


class Case(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    method: Any
    runs: int
    box: bool = False
    mapped: bool = False

    def __str__(self) -> str:
        count = f"vmap of {self.runs:,}" if self.mapped else f"runs={self.runs:,}"
        return f"{type(self.method).__name__}, {self.fun.__name__}{' in a box' * self.box}, {count}"

    def search(self, key: jax.Array) -> Any:
        box = {"lower": -32.0, "upper": 30.0} if self.box else {}
        one = partial(qg.minimize, self.fun, init=start, method=self.method, **box)
        if self.mapped:
            return jax.vmap(lambda key: one(key=key).runs)(jax.random.split(key, self.runs))
        return one(key=key, runs=self.runs).runs


ALL_CASES = [
    Case(qg.functions.ackley, PAPER, 1),
    Case(qg.functions.ackley, PAPER, 10_000),
    Case(qg.functions.ackley, PAPER, 10_000, mapped=True),
    Case(rotated, PAPER, 10_000),
    Case(network, PAPER, 2_000),
    Case(network, PAPER, 2_000, mapped=True),
    Case(qg.functions.ackley, qg.Auto(), 10_000),
    Case(qg.functions.ackley, qg.Auto(), 10_000, mapped=True),
    Case(qg.functions.ackley, qg.Auto(), 10_000, box=True),
    Case(network, qg.Auto(), 2_000),
    Case(network, qg.Auto(), 2_000, mapped=True),
]


@contextlib.contextmanager
def as_on_an_h100() -> Iterator[None]:
    """The library asks for the platform and the memory of the device that it would run on."""
    stats = {"bytes_limit": int(SHARE_OF_JAX * H100["device_memory_size"])}
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(jax.Device, "memory_stats", return_value=stats),
    ):
        yield


def described_h100() -> Any:
    jax.devices()  # This loads the CUDA plugin.
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 22 } '
        f"runtime_version {{ major: 13 minor: 0 }} gpu_device_info {{ {fields} }}"
    )
    try:
        topology = topologies.get_topology_desc(
            "h100", "cuda", topology="1x1x1", target_config=description
        )
    except (NotImplementedError, RuntimeError) as error:
        raise click.ClickException(
            f'JAX cannot compile for CUDA ({error}). Run pip install ".[cuda]".'
        ) from None
    return topology.devices[0]


def measured(case: Case, device: Any, options: dict[str, str]) -> list[str]:
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], ("device",)), jax.P())
    began = time.perf_counter()
    with as_on_an_h100():
        lowered = jax.jit(case.search).lower(
            jax.ShapeDtypeStruct((2,), np.uint32, sharding=sharding)
        )
    compiled = lowered.compile(options)
    waits, kernels = hlo.usual_iteration(compiled.as_text())
    return [
        str(case),
        str(hlo.coarse_products(lowered.as_text())),
        f"1 in {1 / waits:.0f}" if waits < 1 else f"{waits:.0f}",
        str(kernels),
        f"{compiled.memory_analysis().temp_size_in_bytes / case.runs / 2**10:,.1f}",
        f"{time.perf_counter() - began:.0f}",
    ]


@click.command()
@click.argument("words", default="")
@click.option("--dump", type=click.Path(path_type=Path), help="A folder for the HLO and thunks.")
def main(words: str, dump: Path | None) -> None:
    """Compile every case, or those with these WORDS in their names."""
    jax.config.update("jax_platforms", "cpu")
    device, options = described_h100(), {"xla_dump_to": str(dump)} if dump else {}
    show(
        f"Compiled for an H100 under jit, n = {VARIABLES}, float32, JAX {jax.__version__}",
        ["", "TF32 products", "waits an iteration", "kernels", "temporary KiB a run", "seconds"],
        [measured(case, device, options) for case in ALL_CASES if words in str(case)],
    )


if __name__ == "__main__":
    main()
