"""What `tune` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Candidate(NamedTuple):
    """Settings that were tried. `error` is None if they were dropped before their solve ended."""

    settings: dict[str, Any]
    calls: int
    error: float | None

    @property
    def method(self) -> str:
        return self.settings["method"]


@dataclass(frozen=True, repr=False)
class Tuning:
    """The cheapest settings that met a request.

    Attributes:
        settings: Plain data, for `odeint(func, y0, t, **settings)` and `NeuralODE`.
        calls: The calls of `func` that they take, on the batch that needs most.
        error: Their scaled error, on the worst batch. The request is met at 1.
        candidates: All settings that were tried, in order.
        total_calls: The calls of `func` that the tuning itself took.
    """

    settings: dict[str, Any]
    calls: int
    error: float
    candidates: list[Candidate]
    total_calls: int

    def __repr__(self) -> str:
        rows = [("", "method", "setting", "calls", "scaled error")]
        for each in sorted(self.candidates, key=lambda each: (each.method, each.calls)):
            mark = "*" if each.settings == self.settings else ""
            error = "dropped" if each.error is None else f"{each.error:.2g}"
            rows.append((mark, each.method, _describe(each.settings), str(each.calls), error))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        title = f"Tuning(settings={self.settings}, calls={self.calls}, error={self.error:.2g})"
        return "\n".join([title, *lines])


def _describe(settings: dict[str, Any]) -> str:
    if "step_size" in settings["options"]:
        return f"step_size={settings['options']['step_size']:.3g}"
    rtol, atol = (
        f"{x:.2g}" if isinstance(x, float) else "..." for x in (settings["rtol"], settings["atol"])
    )
    return f"rtol={rtol}, atol={atol}"
