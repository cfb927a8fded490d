import gc
import os
import tempfile
from importlib.metadata import version

# The tests are short, so they spend their time compiling, not in the compiled code.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_llvm_disable_expensive_passes=true --xla_cpu_multi_thread_eigen=false"
)
if version("jaxlib").startswith("0.10."):  # Later ones abort at this flag.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["JAX_PLATFORMS"] = "cpu"  # Each worker would take most of a GPU's memory.
os.environ["MPLBACKEND"] = "agg"
# Each core has a worker, so the threads of BLAS would only spin while they wait for one.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# All processes of a test session share their compilations, and leave the user's own cache alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

import hypothesis
import jax
import pytest

collect_ignore = ["device"]  # `test_device.py` runs those.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many objects that live long, and a record of pytest's deep stack for each operation.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a clock or another process."""
    return (os.cpu_count() or 1) + 1


def pytest_collection_modifyitems(items):
    """The slowest file goes first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_device.py")
