"""Random compositions of operations, in a kernel and eagerly."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from one_call import check
from torch.nn import functional as F


def overwritten(a, b, w):
    result = a.clone()
    result[:, 1::2] = b[:, :2] * w[0, 0]
    return result


# Each maps two values of shape (B, 5), and a shared matrix, to another.
OPERATIONS = [
    lambda a, b, w: a + 0.3 * b,
    lambda a, b, w: a * b.tanh(),
    lambda a, b, w: a / (1 + b.square()),
    lambda a, b, w: torch.where(a > b + 0.01, a.sin(), b.detach()),
    lambda a, b, w: torch.maximum(a, b).clamp(-1, 1.5),
    lambda a, b, w: F.linear(a, w, w[1]).relu(),
    lambda a, b, w: F.softplus(a @ w.cos()),
    lambda a, b, w: (a * b).sum(1, keepdim=True).atan() + b,
    lambda a, b, w: a.softmax(1) * b.roll(1, 1),
    lambda a, b, w: F.layer_norm(a + w[2], (5,), eps=0.1) - b.amax(1, keepdim=True),
    lambda a, b, w: torch.cat([a[:, 3:], b.flip(1)[:, :3]], 1),
    lambda a, b, w: torch.einsum("bi,bj->bij", a.tanh(), b).mean(2),
    lambda a, b, w: w[(a[:, 0] > 0.123).long()] * b,
    overwritten,
]
STEPS = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 20), st.integers(0, 20))


@settings(max_examples=12)
@given(st.lists(STEPS, min_size=4, max_size=14), st.sampled_from([1, 2, 5, 21]))
def test_values_and_gradients_are_the_eager_ones(steps, batch):
    torch.manual_seed(len(steps))

    def field(x, w, own):
        values = [x, x * own]
        for operation, first, second in steps:
            values.append(operation(values[-1 - first % 2], values[second % len(values)], w))
        return sum(values[2:])

    parameters = [torch.randn(n, 5, dtype=torch.float64).requires_grad_() for n in (5, batch)]
    check(field, torch.randn(batch, 5, dtype=torch.float64), parameters)
