"""The unofficial corners of PyTorch still behave as the package assumes."""

import pytest
import torch
from fields import needs_torch
from torch import nn
from torch._subclasses import FakeTensorMode

from torch_gmrk.common import compat


def under(transform, probe):
    seen = []

    def function(x):
        seen.append(probe(x))
        return x.sum()

    transform(function)(torch.ones(2, 2))
    return seen[0]


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap])
@pytest.mark.parametrize("official", [True, False])
def test_transforms_are_noticed(transform, official, monkeypatch):
    if not official:
        monkeypatch.delattr(torch.func, "debug_unwrap", raising=False)
    assert under(transform, compat.is_transformed)
    assert under(transform, lambda _: compat.transforms_active())
    assert not compat.is_transformed(torch.ones(1)) and not compat.transforms_active()


def test_values_can_be_listed_under_grad_but_not_under_vmap():
    assert under(torch.func.grad, compat.to_list) == [[1, 1], [1, 1]]
    with pytest.raises(RuntimeError):
        under(torch.func.vmap, compat.to_list)


def test_fake_tensors_are_told_from_real_ones():
    with FakeTensorMode():
        fake = torch.ones(1)
    assert compat.is_fake(fake) and not compat.is_fake(torch.ones(1))


def test_writes_through_a_view_are_counted():
    x = torch.ones(2)
    before = compat.write_count(x)
    x[:1].zero_()
    assert compat.write_count(x) == before + 1
    assert compat.view_base(x[:1]) is x and compat.view_base(x) is x
    with torch.inference_mode():
        assert compat.write_count(torch.ones(1)) is None


def test_the_parameters_of_a_data_parallel_replica_are_found():
    layer = nn.Linear(1, 1, bias=False)
    replica = layer._replicate_for_data_parallel()
    replica.weight = 2 * layer.weight
    assert [*map(id, compat.module_parameters(replica))] == [id(replica.weight)]
    assert [*map(id, compat.module_parameters(layer))] == [id(layer.weight)]


def test_a_graph_break_splits_a_graph():
    graphs = []

    def function(x):
        x = x.sin()
        compat.graph_break("here")
        return x.cos()

    torch.compile(function, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(1))
    assert len(graphs) == 2


def test_a_backend_counts_as_compiling():
    seen = []

    def backend(graph, inputs):
        seen.append(compat.is_being_compiled())
        return graph

    torch.compile(lambda x: x.sin(), backend=backend)(torch.ones(1))
    assert seen == [True] and not compat.is_being_compiled()


def test_the_compiler_accepts_the_cpu_options():
    options = compat.cpu_compile_options("tableau")
    assert options["cpp_wrapper"] and callable(torch.compile(torch.sin, options=options))


def test_the_compiler_backend_can_be_called_by_itself(monkeypatch):
    import torch._inductor.compile_fx

    def compile_fx(graph, examples, config_patches):
        assert config_patches["cpp_wrapper"] and set(config_patches) <= known
        return graph

    # tests/rk/graph runs the code that it generates.
    known, graph = set(torch._inductor.list_options()), torch.fx.symbolic_trace(nn.Tanh())
    monkeypatch.setattr(torch._inductor.compile_fx, "compile_fx", compile_fx)
    assert compat.generate_code(graph, [torch.ones(2)]) is graph


def test_a_registered_class_passes_through_vmap():
    class Box:
        def __init__(self, value):
            self.value = value

    compat.register_pytree_node(Box, lambda box: ([box.value], None), lambda xs, _: Box(*xs))
    assert torch.func.vmap(lambda x: Box(2 * x))(torch.ones(3)).value.tolist() == [2, 2, 2]


def test_the_base_of_a_view_is_found():
    base = torch.ones(4)
    assert compat.view_base(base[1:].view(3, 1)) is base and compat.view_base(base) is base


@needs_torch("2.13", "torch.while_loop")
def test_traced_operations_include_autograds_and_are_not_executed():
    def slope(x, counter):
        counter.add_(1)
        return torch.autograd.grad(x.requires_grad_().sin().sum(), x)[0]

    counter, x = torch.zeros(()), torch.arange(3.0)
    graph = compat.trace_operations(slope, [torch.ones(3), counter])
    assert counter == 0
    torch.testing.assert_close(graph(x, counter), x.cos())


@needs_torch("2.13", "torch.while_loop")
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_full_graph_and_its_loop_are_noticed(fullgraph):
    def program(x):
        if compat.graph_must_be_whole():
            return torch.while_loop(lambda x: x < 5, lambda x: (x + 1,), (x,))[0]
        return x - 1

    def backend(graph, inputs):
        loops.append(sum(map(compat.is_while_loop, graph.graph.nodes)))
        return graph

    torch.compiler.reset()
    loops = []
    result = torch.compile(program, backend=backend, fullgraph=fullgraph)(torch.ones(()))
    assert (result.item(), loops) == ((5, [1]) if fullgraph else (0, [0]))
