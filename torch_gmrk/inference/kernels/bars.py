"""A posterior whose error bars the kernel computes while it steps, so that no step is stored."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import nonzero_floor
from ...common.tensors import Array, take_rows, upload
from ...compiler.native.launch import Table
from ...gp.posterior import Marginals, SignedError
from ...gp.stepwise import Stepwise
from ...rk.inputs.problem import Problem
from ...rk.methods.names import reference_for
from ...rk.solving.kernels.buffers import one_column
from ...rk.solving.kernels.job import KernelJob
from ...rk.solving.kernels.run import KernelSolve, with_first_outputs
from ...rk.stepping.grid.grid import Location
from ..local import LocalScale
from ..richardson import PROBES, Peaks, gain_of, have_parted, probe_times, stddev_of
from ..settings import PosteriorSettings
from ..solution import ErrorBars, Query, marginals_at
from .listeners import GlobalListener, LocalListener


class BarsInKernel:
    """Allocates the buffers that a calibration's listener fills, and turns them into error bars."""

    def __init__(self, problem: Problem, settings: PosteriorSettings) -> None:
        self._problem, self._settings = problem, settings
        self.listener = GlobalListener if settings.rule == "global" else LocalListener
        self._arrays: dict[str, Any] = {}

    def buffers(self, job: KernelJob) -> dict[str, Table]:
        """Allocate and return the listener's buffers. `listeners.py` describes their contents."""
        problem, self._members, states = self._problem, job.members, job.states
        outputs = problem.times.values.shape
        self._arrays = {"step": np.empty(outputs, np.int64), "position": np.empty(outputs)}
        if self.listener is LocalListener:
            self._arrays |= {"full": states(outputs[0]), "carried": states(outputs[0])}
            return self._arrays
        self._arrays |= {
            "probes": probe_times(one_column(problem.times)).values,
            "finer": states(outputs[0]),
            "slack": states(outputs[0]),
            "gaps": states(len(PROBES)),
            "sizes": states(1),
            "following": np.empty((*outputs, 3), np.int8),
            "unit": np.empty((*outputs, 2)),
            "half_step_calls": np.empty((1, outputs[1])),
        }
        return self._arrays

    def marginals(self, solve: KernelSolve) -> Marginals:
        """Return the posterior's marginals at the output times.

        Call it only once: it consumes the buffers, and adds the half-step solve's calls of `func`
        to the count.
        """
        problem, position = self._problem, self._arrays["position"]
        where = Location(self._arrays["step"], position, position, None)
        query = Query(problem.times, where, problem.times.values > solve.outcome.reached)
        self._series = solve.series.detach()
        mean = with_first_outputs(problem, solve.series)
        return marginals_at(problem.t, query, mean, self, True)

    def _take(self, name: str) -> Tensor:
        """Remove a buffer of states, and return it as a tensor (rows, B, size).

        Its memory is freed when that tensor is.
        """
        return self._members.join(self._arrays.pop(name))

    def at(self, query: Query, mean: Tensor) -> ErrorBars:
        """Return the error bars at the output times, from the buffers that the kernel filled."""
        tableau, where = self._problem.tableau, query.where
        if self.listener is LocalListener:
            carried = self._take("carried") if self._settings.mode == "chain" else None
            return LocalScale(tableau.nodes, carried, self._take("full"), True, True).at(
                query, mean
            )
        self._problem.field.count(int(self._arrays["half_step_calls"].max()))
        gain, slack = gain_of(reference_for(tableau).order), self._take("slack")
        error = self._take("finer")
        error = torch.sub(self._series, error, out=error).mul_(gain)
        lost = self._add_peaks(slack, where.position, gain)
        unit = torch.from_numpy(self._arrays["unit"]).to(error.device)
        carried, full = (x.expand(error.shape) for x in unit.split(1, 2))
        correlation = Stepwise(tableau.nodes, *where[:3], None, carried, full)
        stddev = stddev_of(error, slack)
        del slack
        return ErrorBars(
            stddev, correlation, SignedError(error, lost, where.step + (where.position > 0))
        )

    def _add_peaks(self, slack: Tensor, position: Array, gain: float) -> Tensor | None:
        """Add the peak error's part to `slack` in place, and return `SignedError.lost`.

        This concerns only members whose solve and half-step solve have drifted far apart; see
        `richardson.py`. If there are none, it returns None.
        """
        gaps, sizes = self._take("gaps").abs_(), self._take("sizes").squeeze(0)
        parted = have_parted(gaps.amax(0), sizes).any(1).nonzero().squeeze(1)
        if not len(parted):
            return None
        own, position = parted.cpu().numpy(), position[:, parted.cpu().numpy()]
        left, right, end = np.moveaxis(self._arrays["following"][:, own].astype(int), 2, 0)
        peaks = Peaks(gaps[:, parted].cummax(0).values, sizes[parted])
        added, theta = peaks.slack(), upload(position[..., None], slack.device, slack.dtype)
        added = take_rows(added, left).lerp(take_rows(added, right), theta) * (theta > 0)
        slack[:, parted] = nonzero_floor(slack[:, parted] + added).nan_to_num()
        if slack.is_cpu:  # NumPy's zeros take no memory until they are written
            lost = torch.from_numpy(np.zeros(slack.shape, slack.numpy().dtype))
        else:
            lost = torch.zeros_like(slack)
        flags = peaks.lost(gain, self._problem.layout.sizes)
        lost[:, parted] = take_rows(flags, end * (position > 0))
        return lost
