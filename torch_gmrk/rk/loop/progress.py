"""A progress bar over time."""

import numpy as np

from ...errors import missing_extra
from ..inputs.times import Times
from ..methods.step import Step
from ..stepping.stepper import Stepper


class Progress:
    """A listener that shows the time covered by the member with the longest way to go."""

    def __init__(self, times: Times, stepper: Stepper) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise missing_extra("options['progress']", "tqdm", "progress") from error
        self._stepper, self._start, self._end = stepper, times.values[0], times.values[-1]
        span = float((self._end - self._start).max())
        if 0 < span < np.inf:
            layout = "{l_bar}{bar}| t - t0 = {n:.4g}/{total:.4g} [{elapsed}<{remaining}]"
            self._bar = tqdm(total=span, bar_format=layout)
        else:  # an event ends the solve
            self._bar = tqdm(bar_format="t - t0 = {n:.4g} [{elapsed}]")

    def __call__(self, step: Step) -> None:
        bar, t = self._bar, self._stepper.t
        covered = bar.total - np.max(self._end - t) if bar.total else np.max(t - self._start)
        bar.update(max(float(covered) - bar.n, 0.0))

    def close(self) -> None:
        self._bar.close()
