"""ODE solvers for PyTorch that know how wrong they are."""

from . import losses, plot
from .errors import SolverError
from .gp.posterior import Posterior
from .nn import GMRKStep, NeuralODE
from .solve import odeint, odeint_adjoint, odeint_dense, odeint_event, odeint_posterior

__version__ = "0.1.0"

__all__ = [
    "GMRKStep",
    "NeuralODE",
    "Posterior",
    "SolverError",
    "losses",
    "odeint",
    "odeint_adjoint",
    "odeint_dense",
    "odeint_event",
    "odeint_posterior",
    "plot",
]
