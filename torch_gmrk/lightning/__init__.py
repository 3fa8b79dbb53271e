"""Fitting trajectories with Lightning, which is the [lightning] extra."""

import importlib

from ..errors import missing_extra

try:
    importlib.import_module("lightning.pytorch")
except ImportError as error:
    raise missing_extra("torch_gmrk.lightning", "lightning", "lightning") from error

from .module import TrajectoryModule
from .monitor import SolverMonitor
from .tuner import SolverTuner

__all__ = ["SolverMonitor", "SolverTuner", "TrajectoryModule"]
