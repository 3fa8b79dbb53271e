"""Tensors, arrays, lists and pandas objects as NumPy arrays of float64."""

from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from ...common.tensors import Array

# A number, a tensor, an array, a pandas object, or nested lists of these. pandas is optional, so
# the union cannot be written out.
Values: TypeAlias = Any


def as_array(value: Values, name: str) -> Array:
    """Return a copy in float64, with NaN for masked and missing entries."""
    return _numbers(value, name).astype(np.float64)


def as_times(value: Values, name: str) -> Array:
    """Like `as_array`, but 0.3 in float32 becomes 0.3, so that it equals a time from a list."""
    numbers = _numbers(value, name)
    return (numbers.astype(str) if numbers.dtype == np.float32 else numbers).astype(np.float64)


def _numbers(value: Values, name: str) -> Array:
    try:
        return _convert(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold real numbers in a tensor, an array, a pandas object or lists of "
            f"equal lengths, but {str(error).rstrip('.')}. Pad with NaN, and convert dates to "
            "numbers."
        ) from None


def _convert(value: Values) -> Array:
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        is_narrow = value.is_floating_point() and value.element_size() < 4
        value = (value.float() if is_narrow else value).numpy(force=True)
    elif isinstance(value, (list, tuple)) and not all(isinstance(x, (int, float)) for x in value):
        return np.array([_convert(x) for x in value])
    elif hasattr(value, "isna") and np.asarray(value).dtype == object:  # pandas, with its own NA
        value = value.to_numpy(dtype=np.float64, na_value=np.nan)
    array = np.ma.asarray(value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"it holds values of type {array.dtype}")
    if array.dtype == object and any(isinstance(x, str) for x in array.data.flat):
        raise TypeError("it holds text")
    dtype = array.dtype if array.dtype == np.float32 else np.float64
    return np.ma.filled(array.astype(dtype), np.nan)
