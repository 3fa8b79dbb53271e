"""The warnings of a fit, and its table as text and as HTML."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.tensors import Array
from ..inputs.parameters import NOISE
from .information import Uncertainty

_HEADER = "parameter", "estimate", "standard error", "solver error", ""
_MANY_STARTS = 4
_UNDETERMINED = (
    "The data cannot determine {}: a change by more than the estimate's own size fits as well. See "
    "interval() for one-sided limits; fix such a parameter, or add data."
)
_CONFOUNDED = (
    "The data cannot separate {} from the other unknowns, and determine only a combination. Fix "
    "one of them, or fit the combination."
)
_ON_A_BOUND = (
    "The estimate of {} is on a bound, where a standard error is only a rough guide. Use "
    "interval(), or widen the bounds."
)
_NO_NOISE = (
    "The estimate of {} is on a bound near zero: the model meets those data exactly. If they have "
    "noise, give its stddev."
)
_SOLVER_ERROR = (
    "The solver's error moves {} by more than a tenth of a standard error. Lower rtol and atol, or "
    "take smaller steps."
)
_NO_REFERENCE = (
    "The solver's error in {} is unknown, since a more accurate solve fails. List any switches of "
    "func in options['jump_t']."
)


class Report(NamedTuple):
    """What is printed of a fit. The arrays run over the n unknown numbers.

    Attributes:
        reached: The number of starts that ended as well as the best.
        rivals: Which unknowns differ between the estimate and an equally good one.
    """

    labels: Sequence[str]
    estimates: Array
    stderr: Array
    solver_error: Array
    uncertainty: Uncertainty
    log_likelihood: float
    aic: float
    measurements: int
    converged: bool
    reached: int
    starts: int
    rivals: Array

    def _names(self, chosen: Array) -> str:
        names = [self.labels[i] for i in np.flatnonzero(chosen).tolist()]
        names = names if len(names) <= 12 else [*names[:10], f"{len(names) - 10} more"]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

    def warnings(self) -> list[str]:
        found = self.uncertainty
        is_exact = found.is_on_bound & [x.startswith(NOISE) for x in self.labels]
        cases = [
            (found.is_vague & ~found.is_confounded, _UNDETERMINED),
            (found.is_confounded, _CONFOUNDED),
            (found.is_on_bound & ~is_exact, _ON_A_BOUND),
            (is_exact, _NO_NOISE),
            (self.solver_error > 0.1 * self.stderr, _SOLVER_ERROR),
            (np.isnan(self.solver_error) & np.isfinite(self.stderr), _NO_REFERENCE),
        ]
        messages = [text.format(self._names(chosen)) for chosen, text in cases if chosen.any()]
        if self.reached == 1 and self.starts >= _MANY_STARTS:
            messages.append(
                f"Only one of {self.starts} starts reached the best log-likelihood, so a better "
                "fit may exist. Use more starts, a better guess or tighter bounds."
            )
        if not self.converged:
            messages.append(
                "The fit has not converged, so its estimates and standard errors may be wrong. "
                "Check that the model can be solved and is smooth near them, or lower rtol."
            )
        return messages

    def _notes(self) -> list[str]:
        rivals = (
            f"Other values of {self._names(self.rivals)} fit as well; these are nearest the guess."
        )
        summary = (
            f"Log-likelihood {self.log_likelihood:.2f} and AIC {self.aic:.2f}, from "
            f"{self.measurements} measurements. {self.reached} of {self.starts} starts reached it."
        )
        return [summary, *self.warnings()] + [rivals] * bool(self.rivals.any())

    def _rows(self) -> list[Sequence[str]]:
        found, rows = self.uncertainty, list[Sequence[str]]()
        for i, label in enumerate(self.labels):
            remarks = ["not determined"] * bool(found.is_vague[i])
            remarks += ["on a bound"] * bool(found.is_on_bound[i])
            estimate, stderr, error = self.estimates[i], self.stderr[i], self.solver_error[i]
            # Enough digits to show a change of a tenth of the standard error.
            ratio = abs(estimate) / stderr if stderr > 0 else 1.0
            digits = int(np.clip(2 + math.ceil(math.log10(max(ratio, 1.0))), 4, 12))
            cells = (
                f"{estimate:.{digits}g}",
                f"{stderr:.2g}",
                "" if np.isnan(error) else f"{error:.1e}",
            )
            rows.append([label, *cells, ", ".join(remarks)])
        return rows

    def text(self) -> str:
        rows = [_HEADER, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(f"{x:{side}{n}}" for x, side, n in zip(row, "<>>><", widths, strict=True))
            for row in rows
        ]
        return "\n".join([*map(str.rstrip, lines), "", *self._notes()])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        body = "".join(row(x, "td") for x in self._rows())
        notes = "".join(f"<p>{html.escape(x)}</p>" for x in self._notes())
        return f"<table><thead>{row(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>{notes}"
