"""Converting batches from the form in which Lightning delivers them to the solver's."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..common.hints import Args, State, Tree
from ..rk.inputs.state import align, leaves, map_leaves, rebuild
from ..rk.inputs.times import as_time_tensor


class ConversionExceptTimes:
    """A wrapper of a precision plugin's `convert_input` that leaves a batch's `t` unconverted.

    Lightning casts a whole batch to the model's precision before any hook sees it, which would
    round the times.
    """

    def __init__(self, convert: Callable[[Tree], Tree]) -> None:
        self.convert = convert

    def __call__(self, batch: Tree) -> Tree:
        converted = self.convert(batch)
        if isinstance(batch, Mapping) and "t" in batch:
            return {**converted, "t": batch["t"]}
        if isinstance(batch, (tuple, list)) and len(batch) >= 3:
            parts = [converted[0], batch[1], *converted[2:]]
            kind: Any = type(converted)
            return kind(*parts) if hasattr(converted, "_fields") else kind(parts)
        return converted


@contextlib.contextmanager
def autograd_allowed(batch: Tree) -> Iterator[Tree]:
    """Replace inference mode with `no_grad`, in which `func` can turn autograd on again.

    Yield the batch, with its inference tensors cloned into ordinary ones.
    """
    if torch.is_grad_enabled():
        yield batch
        return
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield map_leaves(batch, lambda x: x.clone() if x.is_inference() else x)
    except RuntimeError as error:
        if not any(words in str(error).lower() for words in ("require grad", "inference tensor")):
            raise
        raise RuntimeError(
            "func calls autograd, which is off during validation and prediction. Inside func, use "
            "`with torch.enable_grad():` and `y.requires_grad_()`. If func holds tensors made in "
            "inference mode, also pass inference_mode=False to the Trainer."
        ) from error


def means_of(posterior: State) -> State:
    """Return the mean of a `Posterior`, or the means of a structure of them."""
    return rebuild(posterior, (part.mean for part in leaves(posterior)))


def unpack(batch: Tree, of_states: bool = True) -> tuple[State, Tensor, State, Args]:
    """Check a batch, and return its `y0`, `t`, targets and `args`, with time on the first axis.

    If `of_states` is true, the targets must have the structure and shapes of the states. Otherwise
    they are observations, whose structure and last axis may differ.
    """
    if isinstance(batch, Mapping) and {"y0", "t", "y"} <= batch.keys():
        args = batch.get("args", ())
        batch = (
            batch["y0"],
            batch["t"],
            batch["y"],
            *(args if isinstance(args, (tuple, list)) else [args]),
        )
    if not isinstance(batch, (tuple, list)) or len(batch) < 3:
        raise ValueError("A batch must be (y0, t, y, *args), or a dict with 'y0', 't' and 'y'.")
    y0, t, y, *args = batch
    t = as_time_tensor(t)
    if t.ndim == 2:
        t = t[0] if not t.requires_grad and bool((t == t[0]).all()) else t.T
    starts, parts = leaves(y0), align(y0, y, "y") if of_states else leaves(y)
    for start, series in zip(starts if of_states else starts[:1] * len(parts), parts, strict=True):
        shape = (len(start), len(t), *start.shape[1:])
        shape = shape if of_states else (*shape[: max(start.ndim, 2)], series.shape[-1])
        if series.shape != shape:
            raise ValueError(
                f"y must be batch first, of shape {shape} for these y0 and t, got "
                f"{tuple(series.shape)}."
            )
    return y0, t, rebuild(y, (series.transpose(0, 1) for series in leaves(y))), tuple(args)
