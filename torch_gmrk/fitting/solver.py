"""The settings of a fit's solves: the method, the budget of steps and the sizes of batches."""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..common.compat import without_argument_validation
from ..common.tensors import Array
from ..common.user_code import warn
from ..errors import CompileWarning, SolverError, StiffnessWarning
from ..rk.inputs.options import ADAPTIVE_BUDGET, SolverSettings
from ..rk.methods.names import is_handed_over, select
from .inputs import schedules
from .inputs.arrays import as_array

SEARCH_RTOL, _REFERENCE_RTOL = 1e-7, 1e-10
# The methods in the order in which they are tried, each with a multiple of the budget of steps.
_STAGES = ("dopri5", 1), ("dopri5", 4), ("radau5", 4), ("dopri5", 100), ("radau5", 100)
_OUT_OF_STEPS = "budget", "stiffness"
_BATCH_SIZES = 2048, 256, 32  # each size is traced once, which takes up to a second
_GLOBAL_SETTINGS = threading.RLock()
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")


@dataclass
class Shared:
    """What all solvers of one fit have learnt.

    Attributes:
        stage: The position in `_STAGES`.
        futile: The number of failures that no later stage has fixed.
        warned: Keys for the warnings that have been given.
    """

    compiles: bool
    stage: int = 0
    futile: int = 0
    warned: set[object] = field(default_factory=set)


@dataclass(frozen=True)
class Solver:
    """A tolerance and a method.

    Attributes:
        method: None leaves the choice between dopri5 and radau5 to `recover`.
        options: The user's, without those that differ by series.
        budget: The steps between two outputs at the first stage and the search's tolerance. It is
            small, so that a hopeless start fails soon.
        pads: Whether batches for kernels are padded to a few sizes.
    """

    rtol: Array
    atol: Array
    method: str | None
    options: Mapping[str, Any]
    budget: float
    shared: Shared
    pads: bool = True

    @classmethod
    def of(cls, settings: SolverSettings, outputs: int) -> "Solver":
        """Check the user's settings, and return the solver for series with this many outputs."""
        method, options = settings.method, settings.options
        if is_handed_over(method):
            raise ValueError(
                f"fit gives each start its own steps, which torchdiffeq's {method!r} cannot do. "
                "Leave method out, or use 'dopri5', 'radau5', 'rk4' or another of torch_gmrk's own."
            )
        rtol, atol = as_array(settings.rtol, "rtol"), as_array(settings.atol, "atol")
        if not ((rtol >= 0).all() and (atol >= 0).all() and (rtol + atol > 0).all()):
            raise ValueError(f"rtol and atol must be positive, got {rtol} and {atol}.")
        own = {k: v for k, v in options.items() if k not in (*schedules.KEYS, "progress")}
        shared = Shared(own.get("compile", True) is True)
        return cls(rtol, atol, method, own, max(25, 1000 / outputs), shared)

    @property
    def is_adaptive(self) -> bool:
        return select(self.method, self.options).adaptive

    @property
    def roughness(self) -> float:
        """The relative size of the jumps in a solution as its parameters vary."""
        return max(float(self.rtol.max()), 1e-12) if self.is_adaptive else _REFERENCE_RTOL

    def at_rtol(self, rtol: float) -> "Solver":
        """Return this solver with both tolerances scaled so that the relative one is `rtol`."""
        if not self.rtol.max():
            return replace(self, rtol=np.array(rtol))
        factor = rtol / self.rtol.max()
        if not self.is_adaptive or abs(factor - 1) < 1e-9:
            return self
        return replace(self, rtol=self.rtol * factor, atol=self.atol * factor)

    def patient(self) -> "Solver":
        """Return this solver with a larger budget, for points near the best fit."""
        return replace(self, budget=30 * self.budget)

    def unlimited(self) -> "Solver":
        """Return this solver with at least the budget of an ordinary solve."""
        return replace(self, budget=ADAPTIVE_BUDGET)

    def references(self) -> list["Solver"]:
        """Return solvers that stand for the exact solve. The later ones are less demanding."""
        if self.is_adaptive:
            base = self if self.method in (None, "radau5") else replace(self, method=None)
        else:
            kept = {k: v for k, v in self.options.items() if k in ("compile", "jacobian")}
            base = replace(self, method=None, options=kept)
        base = replace(base, options={k: v for k, v in base.options.items() if k != "min_step"})
        finest = max(min(_REFERENCE_RTOL, base.roughness / 100), 1e-13)
        return [base.at_rtol(finest), base.at_rtol(min(1e-6, base.roughness / 10))]

    def arguments(self, strict: bool) -> dict[str, Any]:
        """Return the keywords of a solve. Unless it is `strict`, a member that fails yields NaN."""
        method, multiple = _STAGES[self.shared.stage]
        options = {"compile": self.shared.compiles, **self.options, "per_sample": True}
        options["on_failure"] = "raise" if strict else "nan"
        if options["compile"] is True:
            options["compile"] = self.shared.compiles
        if self.is_adaptive and "max_num_steps" not in options:
            order = select(self.method, self.options).order
            budget = multiple * self.budget * max(1.0, 1e-2 / self.roughness) ** (1 / order) / 10
            options["max_num_steps"] = int(max(budget, self.budget))
        rtol, atol = (torch.from_numpy(x) if x.ndim else float(x) for x in (self.rtol, self.atol))
        return {"rtol": rtol, "atol": atol, "method": self.method or method, "options": options}

    def recover(self, solve: Callable[[], object], at_any_cost: bool) -> bool:
        """If the strict `solve` runs out of steps, move on to the first stage where it does not.

        Return whether the stage has changed. The large budgets are only taken `at_any_cost`.
        """
        shared, before = self.shared, self.shared.stage
        if shared.futile >= 3 or not self.is_adaptive:
            return False
        for shared.stage in range(before, len(_STAGES) if at_any_cost or before > 2 else 3):
            if self.method and shared.stage > before and _STAGES[shared.stage][0] == "radau5":
                continue
            try:
                solve()
            except SolverError as error:
                if error.cause in _OUT_OF_STEPS:
                    continue
                break
            return shared.stage > before
        shared.futile += shared.stage > before
        shared.stage = before
        return False

    def batches(self, count: int) -> Iterator[tuple[slice, int]]:
        """Yield the members of each solve, and the size to which its batch is padded."""
        done = 0
        while done < count:
            left = count - done
            size = next((x for x in _BATCH_SIZES if left > x / 4), _BATCH_SIZES[-1])
            size = size if self.shared.compiles and self.pads else min(left, _BATCH_SIZES[0])
            yield slice(done, min(done + size, count)), size
            done += size

    def warn_of_eager_solves(self, cause: str) -> None:
        if CompileWarning not in self.shared.warned:
            self.shared.warned.add(CompileWarning)
            message = (
                f"fit cannot use a kernel here, since {cause}. It runs eagerly, with the same "
                "results but many times as slowly; options={'compile': False} silences this."
            )
            warn(CompileWarning(message))

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Return the context for calls of the user's functions, in which no warning repeats.

        Two warnings count as the same if their messages differ only in numbers.

        Distributions do not validate their arguments here: `torch.vmap` cannot run their checks,
        and an invalid start must not stop the others.
        """
        caught: dict[object, Warning] = {}

        def note(message: Any, *_: object, **__: object) -> None:
            caught.setdefault((type(message), _NUMBER.sub("", str(message))), message)

        with (
            _GLOBAL_SETTINGS,
            warnings.catch_warnings(),
            without_argument_validation(),
            torch.no_grad(),
        ):
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", "There is a performance drop")  # from torch.vmap
            warnings.showwarning = note
            yield
        for key, warning in caught.items():
            if isinstance(warning, CompileWarning):
                self.warn_of_eager_solves(warning.cause)
            elif key not in self.shared.warned and not isinstance(warning, _EXPECTED):
                self.shared.warned.add(key)
                warn(warning)


# A stiff start changes the method, and the rest come from libraries that the user's code calls.
_EXPECTED = StiffnessWarning, DeprecationWarning, FutureWarning
