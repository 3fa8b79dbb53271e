"""What `options["compile"]` does when it cannot compile: it says why, once, and steps eagerly."""

from ....common.compat import transforms_active
from ....common.tensors import in_forward_mode
from ....common.user_code import warn
from ....compiler.tracing.capture import trace_key
from ....errors import CompileWarning
from ...inputs.problem import Problem

_WARNED: set[tuple[object, str]] = set()


def warn_of_eager_steps(problem: Problem, cause: str) -> None:
    """Warn that `options["compile"]` has no effect because of `cause`.

    Each cause is reported once for each kind of `func`, and not for each object, since programs
    often make a new lambda or wrapper for every solve.
    """
    key = trace_key(problem.field.func), cause
    if key not in _WARNED:
        message = (
            f"options['compile'] has no effect here, since {cause}. The solve runs eagerly, with "
            "the same results; leave the option out to silence this."
        )
        warn(CompileWarning(message, cause))
        _WARNED.add(key)


def can_compile(problem: Problem) -> bool:
    """Return whether compiled code can be used, and warn if it cannot.

    It cannot in forward mode or under torch.func: a compiled graph would silently drop the
    tangents.
    """
    if not (in_forward_mode() or transforms_active()):
        return True
    warn_of_eager_steps(problem, "compiled code has neither forward mode nor torch.func")
    return False


def step_by_step(problem: Problem, cause: str) -> None:
    """Warn that a solve cannot run as a kernel because of `cause`, if it was asked to."""
    if problem.options.compile and not problem.compiles_step:
        advice = ". A dict of arguments compiles each step instead"
        warn_of_eager_steps(problem, cause + advice * (not problem.tableau.implicit))
