"""ODE solvers for PyTorch that know how wrong they are."""

from .sites.launcher.invocation import python_options as _python_options

# The launcher replaces its process by the program's, so loading torch for it would only cost time.
if _python_options() is None:
    from . import losses, plot
    from .errors import SolverError
    from .filtering import odeint_filter
    from .fitting.fit import fit
    from .fitting.inputs.parameters import Param
    from .gp.posterior import Posterior
    from .inference.derived.estimate import Estimate
    from .inference.derived.program import estimate_error
    from .inference.derived.propagate import propagate
    from .nn import GMRKStep, NeuralODE
    from .patching import patch_torchdiffeq
    from .rk.inputs.jumps import Jumps
    from .signals import Signal
    from .solve import odeint, odeint_adjoint, odeint_dense, odeint_event, odeint_posterior
    from .tuning.tune import tune

__version__ = "0.2.0"

__all__ = [
    "Estimate",
    "GMRKStep",
    "Jumps",
    "NeuralODE",
    "Param",
    "Posterior",
    "Signal",
    "SolverError",
    "estimate_error",
    "fit",
    "losses",
    "odeint",
    "odeint_adjoint",
    "odeint_dense",
    "odeint_event",
    "odeint_filter",
    "odeint_posterior",
    "patch_torchdiffeq",
    "plot",
    "propagate",
    "tune",
]
