"""Each operation in a kernel against eager PyTorch, in value and in derivative."""

import itertools
import math

import pytest
import torch
from one_call import check, in_kernel, kernel_and_eager, tolerances
from torch.nn import functional as F

from torch_gmrk.compiler.lowering.formulas import PRIMITIVES

DTYPES = [torch.float32, torch.float64]
BINARY_PRIMITIVES = ("atan2", "hypot", "fmod", "copysign")
KINKS = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 2.0, 3.0, -3.0, 6.0, 20.0]
ORDINARY = [1e-20, 0.3, -0.7, 1.5, -2.5, 7.1, 30.0, -30.0]
SPECIAL = [*KINKS, *ORDINARY, math.inf, -math.inf, math.nan]

FUNCTIONS = ["reciprocal", "rsqrt", "square", "round", "frac", "sign", "sigmoid", "nan_to_num"]
FUNCTIONS += ["deg2rad"]
ACTIVATIONS = ["relu", "relu6", "leaky_relu", "elu", "selu", "celu", "silu", "gelu", "mish"]
ACTIVATIONS += ["softplus", "softsign", "logsigmoid", "hardtanh", "hardsigmoid", "hardswish"]
ACTIVATIONS += ["hardshrink", "softshrink", "tanhshrink"]
UNARY = {
    **{name: getattr(torch, name) for name in PRIMITIVES if name not in BINARY_PRIMITIVES},
    **{name: getattr(torch, name) for name in FUNCTIONS},
    **{name: getattr(F, name) for name in ACTIVATIONS},
    **{f"x ** {p}": lambda x, p=p: x**p for p in (0, 1, 3, 4, -1, -2, 0.5, -0.5, 1.5, 2.7, 21)},
    "2 ** x": lambda x: 2**x,
    "gelu by tanh": lambda x: F.gelu(x, approximate="tanh"),
    "softplus with a slope": lambda x: F.softplus(x, 2, 5),
    "threshold": lambda x: F.threshold(x, 0.5, -2),
    "in place": lambda x: F.elu((x * 2).mul_(3), 0.3, inplace=True),
    "clamp": lambda x: x.clamp(-1, 2),
    "clamp below": lambda x: x.clamp(min=0),
    "clamp above": lambda x: x.clamp_max(0.5),
    "numbers": lambda x: (1 - x) / 3 + 2 / x,
    "tests": lambda x: x.isnan() + 2.0 * x.isinf() + 4.0 * x.isfinite() + 0 * x.detach(),
    "other precision": lambda x: (x.float() * 2).double().to(x.dtype),
    "integers": lambda x: x * (x.nan_to_num(0, 0, 0).long() * 3 // 2 % 4),
    "masked": lambda x: x.masked_fill(x > 0.3, 2.0),
}
BINARY = {
    **{
        name: getattr(torch, name)
        for name in (*BINARY_PRIMITIVES, "add", "sub", "mul", "div", "pow", "remainder")
    },
    **{name: getattr(torch, name) for name in ["maximum", "minimum", "fmax", "fmin", "logaddexp"]},
    **{
        name: lambda a, b, name=name: torch.where(getattr(torch, name)(a, b), a, 2 * b)
        for name in ["lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "logical_xor"]
    },
    "masks": lambda a, b: torch.where((a > 0) & ~(b > 1) | (a == b) ^ (b < 0), a, b),
    "floor_divide": lambda a, b: a.detach() // b.detach() + a,
    "alpha": lambda a, b: torch.add(a, b, alpha=3) - torch.sub(b, a, alpha=0.5).detach(),
    "addcmul": lambda a, b: torch.addcmul(a.detach(), a, b, value=0.5),
    "clamp_min": lambda a, b: a.clamp_min(b),
    "clamp_max": lambda a, b: a.clamp(max=b),
    "clamp": lambda a, b: a.clamp(b, torch.ones_like(b)),
    "clamp from one": lambda a, b: a.clamp(torch.ones_like(b), b),
    "clamp of one": lambda a, b: torch.ones_like(a).clamp(a, b),
}
# They act on rows of three elements.
REDUCTIONS = {
    **{
        name: lambda x, name=name: getattr(torch, name)(x, -1, keepdim=True)
        for name in ["sum", "mean", "amax", "amin", "logsumexp"]
    },
    "max": lambda x: x.max(-1, keepdim=True).values,
    "min": lambda x: x.min(-1, keepdim=True).values,
    "argmax": lambda x: x * x.argmax(-1, keepdim=True),
    "any and all": lambda x: x * ((x > 0).any(-1, True) + 2.0 * (x > 0).all(-1, True)),
    **{f"norm {p}": lambda x, p=p: x.norm(p, -1, True) for p in (1, 2, math.inf)},
    "softmax": lambda x: x.softmax(-1),
    "log_softmax": lambda x: x.log_softmax(-1),
    "cumsum": lambda x: x.cumsum(-1),
}


def mismatches(operations, apply, rows, dtype):
    """All operations are in one kernel. Each has its own columns, so that no NaN crosses over."""
    x, width = torch.tensor(rows, dtype=dtype), len(rows[0])

    def function(x):
        pairs = zip(operations.values(), x.split(width, 1), strict=True)
        return torch.cat([apply(op, part).to(dtype).expand(-1, width) for op, part in pairs], 1)

    (value, (slope,)), (expected, (expected_slope,)) = kernel_and_eager(
        function, x.repeat(1, len(operations))
    )
    found = {}
    for what, a, b in (("value", value, expected), ("slope", slope, expected_slope)):
        wrong = ~torch.isclose(a, b, equal_nan=True, **tolerances(dtype))
        for row, column in wrong.nonzero().tolist():
            entry = rows[row], column % width, a[row, column].item(), b[row, column].item()
            found.setdefault((list(operations)[column // width], what), []).append(entry)
    return {key: entries[:4] for key, entries in found.items()}


@pytest.mark.parametrize("dtype", DTYPES)
def test_functions_of_one_element(dtype):
    found = mismatches(UNARY, lambda op, x: op(x), [[x] for x in SPECIAL], dtype)
    # At NaN, the slope of PyTorch's ELU differs between its vector and its scalar code.
    for name in ("elu", "selu", "celu", "in place"):
        assert all(math.isnan(row[0]) for row, *_ in found.pop((name, "slope"), []))
    assert found == {}


@pytest.mark.parametrize("dtype", DTYPES)
def test_functions_of_two_elements(dtype):
    rows = list(itertools.product([x for x in SPECIAL if x != 1e-20], repeat=2))
    assert mismatches(BINARY, lambda op, x: op(*x.split(1, 1)), rows, dtype) == {}


@pytest.mark.parametrize("dtype", DTYPES)
def test_reductions_at_ties_infinities_and_nan(dtype):
    rows = list(itertools.product([0.0, 1.5, -2.0, math.inf, -math.inf, math.nan], repeat=3))
    assert mismatches(REDUCTIONS, lambda op, x: op(x), rows, dtype) == {}


def written(x, w, own):
    k = torch.zeros_like(x)
    k[:, 0], k[:, 1:3] = x[:, 1] * x[:, 2], x[:, 4:].sin()
    k[..., 2] += 1.5
    k[:, [5, 3]] = own[:, :2] * x[:, :2]
    view = k[:, 1:]
    view *= 2
    k[k > 1] = 0.25
    fresh = torch.ones(x.shape, dtype=x.dtype)
    fresh[:, ::2] = w[0, :3]
    return k + fresh


def looked_up(x, w, own):
    rows, members = (x.abs() * 2).long().clamp(max=5), torch.arange(len(x))
    edges = torch.linspace(-2, 2, 5, dtype=x.dtype)
    piece = torch.searchsorted(edges, x.contiguous()) + torch.bucketize(x, edges, right=True)
    tables = w[rows[:, 0]] + w[rows, -1 - rows] + own.gather(1, rows) + F.embedding(rows[:, 1], w)
    return x * tables + x.gather(1, rows) * piece + x[members, rows[:, 2]][:, None]


ORDER = [2, 0, 0, 5, 1, 3]
# Each maps x of shape (B, 6) to that shape. w is a shared matrix (6, 6), and own has shape (B, 6).
STRUCTURED = {
    "products": [
        lambda x, w, own: F.linear(x, w, w[0]),
        lambda x, w, own: (w @ x.t()).t(),
        lambda x, w, own: x @ (w - w.t()).tanh().detach(),
        lambda x, w, own: (x @ w[0])[:, None] * own,
        lambda x, w, own: torch.einsum("bij,bj->bi", own[:, :, None] * w, x),
        lambda x, w, own: torch.einsum("bi,bj,ij->bi", x, x, w),
        lambda x, w, own: F.linear(x.view(-1, 3, 2), w[:2, :2]).flatten(1),
        lambda x, w, own: (x.view(-1, 3, 2) @ own[:, :4].reshape(-1, 2, 2)).flatten(1),
        lambda x, w, own: torch.addmm(own, x, torch.linalg.matrix_exp(w / 9), beta=2, alpha=-1),
        lambda x, w, own: torch.linalg.cross(x[:, :3], x[:, 3:]).repeat(1, 2),
    ],
    "normalisations": [
        lambda x, w, own: F.layer_norm(x, (6,), w[0], w[1]),
        lambda x, w, own: F.layer_norm(x.view(-1, 2, 3), (3,)).flatten(1),
        lambda x, w, own: F.batch_norm(x, w[0].detach(), w[1].detach().exp(), w[2], w[3]),
        lambda x, w, own: F.normalize(x, dim=1) + F.normalize(x, 3, dim=1),
        lambda x, w, own: x.var(1, keepdim=True) * x + x.std(1, False, keepdim=True),
        lambda x, w, own: x.view(-1, 2, 3).softmax(1).sum((1, 2))[:, None] * x.cumprod(1),
        lambda x, w, own: x.prod(1, keepdim=True) + F.prelu(x, w[0]),
        lambda x, w, own: F.glu(torch.cat([x, own], 1)) + x.sinc() + x.lerp(own, w[0]),
    ],
    "movement": [
        lambda x, w, own: torch.stack(x.unbind(1)[::-1], 1) + x.roll(2, 1) * x.flip(1),
        lambda x, w, own: torch.cat([x[:, 2:], own[:, :1], w[:1, :1].expand(len(x), 1)], 1),
        lambda x, w, own: x.view(-1, 2, 3).permute(2, 0, 1).contiguous().transpose(0, 1).flatten(1),
        lambda x, w, own: F.pad(x[:, 1:-1], (1, 1), value=2.0) + F.pad(x[:, 2:], (2, 0), "reflect"),
        lambda x, w, own: x[:, ORDER] * x.index_select(1, torch.tensor(ORDER)),
        lambda x, w, own: (x[:, :, None] * own[:, None]).triu(1).sum(1),
        lambda x, w, own: torch.diag_embed(x, 1)[:, :6, 1:].diagonal(0, 1, 2),
        lambda x, w, own: torch.zeros_like(x).index_add(1, torch.tensor(ORDER), x * x),
        lambda x, w, own: own.scatter_add(1, torch.tensor(ORDER).expand(x.shape), x),
        lambda x, w, own: x[:, :3].repeat_interleave(2, 1) * torch.arange(len(x))[:, None],
        lambda x, w, own: torch.cat([x, 2 * x]).sin().chunk(2)[1],
        written,
    ],
    "look-ups": [looked_up],
}


@pytest.mark.parametrize(("batch", "dtype"), [(6, DTYPES[0]), (37, DTYPES[1]), (1, DTYPES[1])])
@pytest.mark.parametrize("family", STRUCTURED)
def test_operations_within_a_member(family, batch, dtype):
    functions = STRUCTURED[family]
    x = torch.randn(batch, 6 * len(functions), dtype=dtype)
    parameters = [torch.randn(n, 6, dtype=dtype).requires_grad_() for n in (6, batch)]

    def together(x, w, own):
        pairs = zip(functions, x.split(6, 1), strict=True)
        return torch.cat([function(part.clone(), w, own) for function, part in pairs], 1)

    check(together, x, parameters)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_kernels_own_tanh_and_roots_are_right_to_rounding(dtype):
    info, functions = (
        torch.finfo(dtype),
        [torch.tanh, *(lambda x, n=n: x ** (1 / n) for n in (3, 4, 5))],
    )
    everywhere = torch.linspace(
        math.log(info.tiny) - 5, math.log(info.max) - 1, 20_000, dtype=dtype
    )
    x = torch.cat([everywhere.exp(), torch.linspace(-25, 25, 20_001, dtype=dtype)])[:, None]

    def together(x):
        return torch.cat([f(part) for f, part in zip(functions, x.split(1, 1), strict=True)], 1)

    found = in_kernel(together, x.repeat(1, 4), torch.ones(len(x), 4, dtype=dtype))[0].double()
    expected = together(x.double().repeat(1, 4))
    # The exponent 1/n is rounded, which moves the power by that error times log x.
    allowed = info.eps * (
        3 + torch.tensor([0, 1, 1, 1]) * (3 + x.abs().clamp_min(info.tiny).log().abs() / 6)
    )
    wrong = (found - expected).abs() > allowed * expected.abs() + info.tiny * info.eps
    assert not wrong.any() and torch.equal(found.isnan(), expected.isnan())
    assert found[:, 0].abs().max() == 1


@pytest.mark.parametrize("dtype", DTYPES)
def test_wide_layers_whose_sizes_fill_no_vector(dtype):
    weights = [
        torch.randn(shape, dtype=dtype).div(6).requires_grad_()
        for shape in [(37, 3), (43, 37), (43, 3)]
    ]
    check(
        lambda x, a, b, c: F.linear(F.linear(x, a).tanh(), b).sin() @ c,
        torch.randn(21, 3, dtype=dtype),
        weights,
    )


def test_a_shared_gradient_over_a_million_members_keeps_its_digits_in_float32():
    x, scale = torch.full((10**6, 1), 0.1), torch.ones(1, requires_grad=True)
    _, (_, found) = in_kernel(lambda x, scale: x * scale, x, torch.ones_like(x), [scale])
    assert found.item() == pytest.approx(1e5, rel=1e-6)
