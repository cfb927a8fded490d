"""A pickle names the module of each class. Results that a release pickled must still open."""

import importlib
import sys

_MOVED = {
    "_drivers.history": "_runs.history",
    "_drivers.result": "_runs.result",
    "_drivers.status": "_runs.status",
    "_front.optax_transforms": "_api.optax_transforms",
    "_front.stepping": "_api.stepping",
    "_front.tuning": "_api.tuning",
    "_methods.auto": "_methods.portfolio.methods",
    "_methods.qbfgs": "_methods.portfolio.methods",
    "_methods.qcg": "_methods.portfolio.methods",
}

for former, present in _MOVED.items():
    sys.modules[f"qgrad_jax.{former}"] = importlib.import_module(f"qgrad_jax.{present}")
