"""An adaptive solve inside the user's own graph.

An eager solve gives the same numbers, so each test also checks that the graph holds the loop.
"""

import pytest
import torch
from fields import F64, MLP, gradients, needs_torch, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import odeint
from torch_gmrk.common.compat import is_while_loop

pytestmark = needs_torch("2.13", "torch.while_loop")


class Model(nn.Module):
    def __init__(self, func, **options):
        super().__init__()
        self.func, self.options = func, options

    def forward(self, y0, t):
        return odeint(self.func, y0, t, rtol=1e-5, atol=1e-7, method="bosh3", options=self.options)


def has_loop(module):
    return any(map(is_while_loop, module.graph.nodes))


def exported(model, example, **kwargs):
    """Return the exported model as a module, after checking that its graph holds a loop."""
    module = torch.export.export(model, example, **kwargs).module()
    assert has_loop(module)
    return module


@pytest.mark.parametrize("form", ["export", "strict export", "fullgraph"])
def test_it_serves_other_batches_and_times_with_the_eager_gradient(form):
    torch.compiler.reset()
    model, t = Model(MLP(), per_sample=form == "export"), tensor([0, 0.3, 0.3, 1])
    graphs_run = []

    def backend(graph, inputs):
        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        return lambda *args: graphs_run.append(has_loop(graph)) or compiled(*args)

    if form == "fullgraph":
        traced = torch.compile(model, fullgraph=True, backend=backend)
    else:
        example = torch.randn(3, 2, dtype=F64), t
        shapes, strict = ({0: torch.export.Dim("batch")}, None), form != "export"
        traced = exported(model, example, dynamic_shapes=shapes, strict=strict)
    for batch, times in ((4, 2 * t + 1), (5, -t)):
        y0 = torch.randn(batch, 2, dtype=F64)
        results = [(each(y0, times), each) for each in (traced, model)]
        assert_close(*[(y, gradients(y.square().sum(), each)) for y, each in results])
    assert form != "fullgraph" or graphs_run == [True, True]  # one graph, with the loop, per call


def test_outputs_that_were_not_reached_are_nan():
    model = Model(lambda t, y: y * y, per_sample=True, max_num_steps=100)
    y0, t = tensor([[1.0], [0.1]]), tensor([0, 0.5, 2])
    traced = exported(model, (y0, t))
    exact = (y0 / (1 - y0 * t[:, None, None])).masked_fill(y0 * t[:, None, None] > 1, torch.nan)
    assert_close(traced(y0, t), exact, rtol=1e-3, atol=0, equal_nan=True)
    assert traced(y0, tensor([0, 0.6, 0.5]))[1:].isnan().all()


def test_steps_end_on_a_pulse_whose_times_are_an_input():
    class Pulse(nn.Module):
        def forward(self, y0, edges):
            func = lambda t, y: 100.0 * ((t > edges[0]) & (t < edges[1])) + 0 * y  # noqa: E731
            return odeint(func, y0, [0.0, 9.0], options={"jump_t": edges, "step_t": [1.0]})[-1]

    traced = exported(Pulse(), (tensor([0.0]), tensor([2.0, 2.5])))
    assert_close(traced(tensor([1.0]), tensor([5.0, 5.01])), tensor([2.0]))


@pytest.mark.filterwarnings("ignore")  # of the exporter's own
def test_it_runs_in_onnx():
    model, y0, t = Model(MLP(dtype=torch.float32)).eval(), torch.randn(3, 2), torch.arange(3.0)
    program = torch.onnx.export(model, (2 * y0, t / 2), dynamo=True, verbose=False)
    assert any(node.op_type == "Loop" for node in program.model.graph)
    assert_close(program(y0, t)[0], model(y0, t), rtol=1e-4, atol=1e-4)
