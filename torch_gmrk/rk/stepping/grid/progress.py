"""A progress bar over time."""

import numpy as np

from ....common.tensors import Array
from ....errors import missing_extra
from ...inputs.times import Times


class Progress:
    """Shows the time covered by the member with the longest way to go."""

    def __init__(self, times: Times) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise missing_extra("options['progress']", "tqdm", "progress") from error
        self._start, self._end = times.values[0], times.values[-1]
        span = float((self._end - self._start).max())
        if 0 < span < np.inf:
            layout = "{l_bar}{bar}| t - t0 = {n:.4g}/{total:.4g} [{elapsed}<{remaining}]"
            self._bar = tqdm(total=span, bar_format=layout)
        else:  # an event ends the solve
            self._bar = tqdm(bar_format="t - t0 = {n:.4g} [{elapsed}]")

    def show_time(self, t: Array | float) -> None:
        """Advance the bar, given each member's current forward time."""
        total = self._bar.total
        self._show(total - np.max(self._end - t) if total else np.max(t - self._start))

    def show_share(self, share: float) -> None:
        """Advance the bar to a fraction of its total, for a kernel that works in blocks."""
        self._show(min(share, 1.0) * (self._bar.total or 0))

    def _show(self, covered: float) -> None:
        self._bar.update(max(float(covered) - self._bar.n, 0.0))

    def close(self) -> None:
        self._bar.close()
