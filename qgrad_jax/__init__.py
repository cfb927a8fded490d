"""The q-gradient method for global optimization, in JAX."""

from qgrad_jax import _former_modules, functions, plots  # noqa: F401
from qgrad_jax._api.least_squares import least_squares
from qgrad_jax._api.minimize import minimize
from qgrad_jax._api.optax_transforms import q_gradient_descent, replace_with_q_gradient
from qgrad_jax._api.optimizer import Optimizer
from qgrad_jax._api.scipy_method import scipy_method
from qgrad_jax._api.stepping import State, StepInfo, init, step
from qgrad_jax._api.tuning import TunedQGradient, TuningTable, tune
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._calculus.jacobian import q_jacobian
from qgrad_jax._calculus.transforms import explain, q_derivative, q_grad, value_and_q_grad
from qgrad_jax._methods.portfolio.methods import QBFGS, QCG, Auto
from qgrad_jax._methods.qdescent import QDescent
from qgrad_jax._methods.qgradient import QGradient
from qgrad_jax._probing.structure.planning import Plan
from qgrad_jax._runs.history import History
from qgrad_jax._runs.result import Result, Runs
from qgrad_jax._runs.status import Status

__version__ = "0.3.0"
__all__ = [
    "QBFGS",
    "QCG",
    "Auto",
    "Constrained",
    "History",
    "Optimizer",
    "Plan",
    "QDescent",
    "QGradient",
    "Result",
    "Runs",
    "State",
    "Status",
    "StepInfo",
    "TunedQGradient",
    "TuningTable",
    "explain",
    "functions",
    "init",
    "least_squares",
    "minimize",
    "plots",
    "q_derivative",
    "q_grad",
    "q_gradient_descent",
    "q_jacobian",
    "replace_with_q_gradient",
    "scipy_method",
    "step",
    "tune",
    "value_and_q_grad",
]
