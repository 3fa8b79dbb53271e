"""A program's linear algebra against LAPACK's, and its derived backward pass against autograd."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_gmrk.compiler.build import compile_programs
from torch_gmrk.compiler.lowering.arguments import Arguments
from torch_gmrk.compiler.program import Program
from torch_gmrk.compiler.reversible import Reversible

F64, BATCH = torch.float64, 19
EVERYONE = torch.ones(1, dtype=torch.bool)


def launch(kernel, arguments, tape=None, **buffers):
    members = next(iter(buffers.values())).shape[1]
    kernel.run(members, arguments.fixed()[1], arguments.values([]), buffers, tape)


def in_kernel(function, x, cotangent, repeats):
    """Each member applies `function` to its matrix as often as `repeats` says."""
    arguments, shape = Arguments(), (1, *x.shape[1:])
    forward, backward = Program(arguments), Program(arguments)
    with forward.tracing():
        reversible, zero = Reversible(forward, taped=True), torch.zeros(1, dtype=F64)
        state, left = (
            reversible.variable(torch.zeros(shape, dtype=x.dtype)),
            forward.variable(forward.load("repeats")),
        )
        reversible.load(EVERYONE, state, "x", zero)
        with forward.loop(lambda: left.value > 0) as members:
            reversible.assign(members, [state], lambda active, x: [function(x)], [state])
            left.value -= 1
        reversible.store(EVERYONE, [state], "value", zero)
    with backward.tracing():
        reversible.write_backward(backward)
    kernels = compile_programs([forward, backward], len(x) == 1, dtype_if_large=x.dtype)
    tape, (given, g) = (
        kernels[0].new_tape(len(x)),
        (a.reshape(1, len(x), -1) for a in (x, cotangent)),
    )
    value, slope = torch.empty_like(given), torch.empty_like(given)
    launch(kernels[0], arguments, tape, x=given, value=value, repeats=repeats.double()[None])
    launch(kernels[1], arguments, tape, x=slope, value=g)
    return value.view_as(x), slope.view_as(x)


def positive(x):
    return x @ x.mT + torch.eye(x.shape[-1], dtype=x.dtype)


def by_qr(x):
    basis, upper = torch.linalg.qr(torch.cat([x, x.cos()], 1))
    return basis[:, : x.shape[1]] + upper


FUNCTIONS = {
    "product": (7, lambda x: torch.baddbmm(x, x.sin(), x.mT.detach() + x) / 4),
    "solve": (5, lambda x: torch.linalg.solve_ex(x, x.cos())[0].tanh()),
    "cholesky": (
        3,
        lambda x: torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(positive(x))[0], x, upper=False
        ),
    ),
    "qr": (3, by_qr),
}


@pytest.mark.parametrize(
    ("name", "batch", "dtype"),
    [
        *((name, BATCH, F64) for name in FUNCTIONS),
        ("solve", 1, F64),
        ("product", BATCH, torch.float32),
    ],
)
def test_values_and_derivatives_through_a_loop(name, batch, dtype):
    size, function = FUNCTIONS[name]
    x, cotangent = torch.randn(2, batch, size, size, dtype=dtype)
    x[:, 0, 0], repeats = 0, (torch.arange(batch) + 2) % 3  # so that a solve must pivot
    expected = source = x.clone().requires_grad_()
    for i in range(2):
        expected = torch.where(repeats.view(-1, 1, 1) > i, function(expected), expected)
    slope = torch.autograd.grad(expected, source, cotangent)[0]
    tolerance = 1e-8 if dtype is F64 else 1e-4
    assert_close(
        in_kernel(function, x, cotangent, repeats),
        (expected.detach(), slope),
        rtol=tolerance,
        atol=tolerance,
    )


def awkward_matrices(size):
    draw, eye = np.random.default_rng(0), np.eye(size)
    for _ in range(60):
        dense, units = draw.normal(size=(size, size)), 10 ** draw.uniform(-8, 8, size)
        yield dense
        yield dense * units / units[:, None]
        yield dense * (draw.random((size, size)) < 0.25)
        yield dense - dense.T - 0.1 * eye
        yield dense + np.diag(-(10 ** draw.uniform(0, 8, size)) * (draw.random(size) < 0.6))
    yield from (np.roll(eye, 1, 0), np.eye(size, k=1), 0 * eye, np.ones((size, size)) - size * eye)


@pytest.mark.parametrize("size", [2, 7])
def test_the_fastest_growth_is_that_of_lapacks_eigenvalues(size):
    arguments = Arguments()
    program = Program(arguments)
    with program.tracing():
        matrix, signs = program.load("x", 0, (size**2,)), program.load("signs", 0, (size,))
        stack, scratch = (program.workspace(size**2, F64) for _ in range(2))
        program.routine("fill", [stack, matrix, EVERYONE], (1, size, 0))
        eps = torch.zeros(1, dtype=F64)
        program.store("rate", program.routine("growth", [scratch, stack, signs, eps], (size,), eps))
    (kernel,) = compile_programs([program], False, dtype_if_large=F64)

    matrices = np.array(list(awkward_matrices(size)))
    chosen = np.random.default_rng(1).random((len(matrices), size)) < 0.9
    signs, rates = (
        chosen * (-1.0) ** np.arange(len(matrices))[:, None],
        np.empty((1, len(matrices))),
    )
    launch(
        kernel, arguments, x=matrices.reshape(1, len(matrices), -1), signs=signs[None], rate=rates
    )
    values = np.linalg.eigvals(matrices * signs[:, None] * chosen[:, :, None])
    expected = values.real.max(1).clip(min=0)
    assert (abs(rates[0] - expected) <= 1e-9 * abs(values).max(1) + 1e-12).all()
    assert (expected > 0.01).mean() > 0.5
