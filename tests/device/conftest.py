"""These tests run on JAX's default device, with the compiler options that users get.

So they do without the `conftest.py` above, and need a process of their own: `make test-gpu`, or
`test_device.py` on the CPU.
"""

import os

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Several workers share a card.

import jax

jax.config.update("jax_num_cpu_devices", 2)


def pytest_report_header():
    return f"device: {jax.devices()[0].device_kind}, JAX {jax.__version__}"
