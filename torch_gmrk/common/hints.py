"""Type aliases, for what users pass in and for values that have several representations."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray
from torch import Tensor

# A tensor, or nested tuples, lists, named tuples and dicts of tensors. Results have the same
# structure as the state, which is what the type variable says.
State: TypeAlias = Any
StateT = TypeVar("StateT", bound=Tensor | Sequence[Any] | Mapping[Any, Any])

Func: TypeAlias = Callable[..., Any]  # func(t, y, *args)
Args: TypeAlias = Sequence[Any]
TimeLike: TypeAlias = float | Tensor | NDArray[Any] | Sequence[Any]  # one time, or many
ToleranceLike: TypeAlias = float | Tensor | Sequence[Any] | Mapping[Any, Any]
OptionsLike: TypeAlias = Mapping[str, Any] | None
CalibrationLike: TypeAlias = str | float | Tensor | Sequence[Any] | Mapping[Any, Any] | None

Result = TypeVar("Result")
Tree: TypeAlias = Any  # nested tuples, lists and dicts, with leaves of any type

# Step control is written once for Python floats, NumPy arrays and tensors; see
# `rk/stepping/grid/namespaces.py`. The values of one solve are all of one of these kinds. A union
# cannot say that, so the next two are unchecked.
Numbers: TypeAlias = Any  # a number for each member
Mask: TypeAlias = Any  # a boolean for each member
Namespace: TypeAlias = SimpleNamespace  # the functions for one of those kinds
