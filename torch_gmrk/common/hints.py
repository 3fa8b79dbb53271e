"""The types of what users pass in."""

from collections.abc import Callable, Mapping, Sequence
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
