"""The tensors that a stepper and its listeners carry from step to step."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ....common.graph import needs_grad
from ....common.hints import Tree
from ...inputs.state import leaves, rebuild


class CarriedTensors:
    """Access to the tensors in the `tensor_attributes` of some objects, and of nested objects.

    An attribute that is a list is only ever appended to. Only the entries that are added after this
    object was created count as carried.
    """

    def __init__(self, owners: Sequence[object]) -> None:
        self._places: list[tuple[object, str, int | None]] = []
        pending = list(owners)
        while pending:
            owner = pending.pop()
            for name in getattr(owner, "tensor_attributes", ()):
                value = getattr(owner, name)
                if hasattr(value, "tensor_attributes"):
                    pending.append(value)
                else:
                    self._places.append((owner, name, len(value) if type(value) is list else None))

    def _values(self) -> Iterator[Tree]:
        for owner, name, start in self._places:
            yield getattr(owner, name) if start is None else getattr(owner, name)[start:]

    def in_graph(self) -> list[Tensor]:
        """Return the distinct tensors that need a gradient, in an order that a replay repeats."""
        return list({id(x): x for x in leaves(list(self._values())) if needs_grad(x)}.values())

    def computed_since(self, earlier: Sequence[Tensor]) -> list[Tensor]:
        """Return the tensors of `in_graph` that are neither leaves nor among `earlier`."""
        old = set(map(id, earlier))
        return [x for x in self.in_graph() if x.grad_fn is not None and id(x) not in old]

    def replace(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        """Put `new[i]` wherever the owners hold `old[i]`."""
        table = dict(zip(map(id, old), new, strict=True))
        for (owner, name, start), value in zip(self._places, self._values(), strict=True):
            value = rebuild(value, (table.get(id(x), x) for x in leaves(value)))
            if start is None:
                setattr(owner, name, value)
            else:
                getattr(owner, name)[start:] = value
