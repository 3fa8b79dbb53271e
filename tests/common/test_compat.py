"""The unofficial corners of PyTorch still behave as the package assumes."""

import contextlib
import math
import sys
import types

import pytest
import torch
from fields import ONE, decay, needs_torch, settings, tensor
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

from torch_gmrk import Jumps, odeint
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


@needs_torch("2.8", "removing a hook without compiling again")
def test_a_global_hook_is_installed_for_its_block_and_compiles_nothing_twice():
    seen, graphs, layer = [], [], nn.Tanh()
    hook = compat.GlobalPreHook(
        lambda *_: None if torch.compiler.is_compiling() else seen.append(1)
    )
    compiled = torch.compile(nn.Sequential(layer), backend=lambda g, _: graphs.append(g) or g)
    for _ in range(3):
        with hook.installed():
            compiled(torch.ones(1))
            assert compat.global_hook_keys() == ()
    count = len(seen)
    layer(torch.ones(1))
    assert len(seen) == count >= 3 and len(graphs) == 1
    with nn.modules.module.register_module_forward_hook(lambda *_: None) as handle:
        assert compat.global_hook_keys() == (handle.id,)


def test_a_global_hook_that_is_out_of_use_lets_any_module_be_exported():
    class Model(nn.Module):
        def forward(self, x):
            return 2 * x

    seen, x = [], torch.ones(2)
    hook = compat.GlobalPreHook(lambda module, _: seen.append(module))
    with hook.installed():
        Model()(x)
    try:
        assert torch.export.export(Model(), (x,), strict=True).module()(x).tolist() == [2, 2]
        assert len(seen) == 1
    finally:
        hook._handle.remove()


@pytest.mark.parametrize("official", [True, False])
def test_a_check_in_a_graph_raises_when_it_runs(official, monkeypatch):
    def function(x):
        compat.check_in_graph(x > 0, "not positive")
        return x

    if official:
        function = torch.compile(function, backend="eager", fullgraph=True)
    else:
        monkeypatch.delattr(torch, "_assert_async")
    assert function(torch.ones(())) == 1
    with pytest.raises((RuntimeError, AssertionError), match="not positive"):
        function(-torch.ones(()))


def test_a_graph_is_told_its_examples_value():
    def function(x):
        return 2 * x if compat.value_when_traced(x > 0) else x

    assert torch.compile(function, backend="eager", fullgraph=True)(torch.ones(())) == 2
    assert under(torch.func.vmap, lambda x: compat.value_when_traced(x.sum() > 0)) is None


@pytest.mark.parametrize(
    "private",
    [
        "torch._C._are_functorch_transforms_active",
        "torch._dynamo.symbolic_convert.tls",
        "torch._dynamo.config",
        "torch.nn.modules.module._global_backward_pre_hooks",
    ],
)
@pytest.mark.filterwarnings("ignore::torch_gmrk.errors.CompileWarning")
def test_solves_survive_a_release_without_a_private_name(private, monkeypatch, fresh_compiler):
    # Only this package is denied the name: PyTorch itself still needs it.
    monkeypatch.setattr(compat, "torch", Lacking(torch, private))
    monkeypatch.setattr(compat, "nn", Lacking(nn, private))

    def solve(y0):
        return odeint(decay, y0, tensor([0, 1]), **settings("rk4", compile=True))[-1]

    assert solve(ONE).item() == pytest.approx(math.exp(-1), abs=1e-5)
    assert not compat.transforms_active()
    assert not compat.graph_must_be_whole()


class Lacking:
    def __init__(self, module, name):
        self.module, self.name = module, name

    def __getattr__(self, name):
        if f"{self.module.__name__}.{name}" == self.name:
            raise AttributeError(name)
        found = getattr(self.module, name)
        return Lacking(found, self.name) if isinstance(found, types.ModuleType) else found


def test_a_registered_class_passes_through_vmap():
    class Box:
        def __init__(self, value):
            self.value = value

    compat.register_pytree_node(Box, lambda box: ([box.value], None), lambda xs, _: Box(*xs))
    assert torch.func.vmap(lambda x: Box(2 * x))(torch.ones(3)).value.tolist() == [2, 2, 2]


def test_the_base_of_a_view_is_found():
    base = torch.ones(4)
    assert compat.view_base(base[1:].view(3, 1)) is base and compat.view_base(base) is base


def test_a_dispatch_mode_sees_operations_with_their_arguments_names():
    class Watching(compat.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append([x.name for x in compat.schema_of(func).arguments])
            return func(*args, **(kwargs or {}))

    seen, x = [], torch.ones(2)
    with Watching():
        x + x
    assert seen == [["self", "other", "alpha"]]


def test_a_loop_of_a_graph_can_be_run_once():
    def backend(graph, inputs):
        compat.run_once(next(filter(compat.is_while_loop, graph.graph.nodes)))
        graph.recompile()
        return graph

    def program(x):
        return torch.while_loop(lambda x: x < 5, lambda x: (x + 1,), (x,))[0]

    assert torch.compile(program, backend=backend, fullgraph=True)(torch.ones(())) == 2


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


def test_a_compiled_module_or_function_is_unwrapped():
    for original in (nn.Tanh(), lambda x: x.sin()):
        assert compat.uncompiled(torch.compile(original, backend="eager")) is original
        assert compat.uncompiled(original) is original
    assert compat.uncompiled(ONE) is ONE


def test_a_function_that_is_kept_from_the_compiler_stays_wrapped():
    disabled = torch.compiler.disable(lambda x: x.sin())
    assert compat.uncompiled(disabled) is disabled


def test_a_wrapper_that_is_not_recognised_is_returned_as_it_is(monkeypatch):
    module, function = (torch.compile(x, backend="eager") for x in (nn.Tanh(), lambda x: x.sin()))
    del function._torchdynamo_orig_callable
    monkeypatch.delitem(sys.modules, "torch._dynamo")
    assert compat.uncompiled(module) is module and compat.uncompiled(function) is function
    assert "torch._dynamo" not in sys.modules  # importing it takes a second


def test_the_attributes_of_a_module_are_listed_without_its_compiled_call():
    layer = nn.Tanh()
    before = dict(vars(layer))
    assert compat.uncompiled_attributes(layer) == before
    layer.compile(backend="eager")
    assert compat.uncompiled_attributes(layer) == before != vars(layer)


def doubled(x):
    return 2 * x


def test_functions_that_are_compiled_apart_share_no_graphs():
    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    graphs = []
    for _ in range(2):
        compiled = compat.compile_apart(doubled, backend=backend)
        assert compiled(ONE) == compiled(ONE) == 2
    assert len(graphs) == 2


def test_the_reason_for_a_failed_trace_is_one_line():
    with pytest.raises(Exception, match="\n") as caught:
        torch.compile(lambda x: x if x > 0 else -x, backend="eager", fullgraph=True)(ONE)
    reason = compat.reason_for(caught.value)
    assert "\n" not in reason and ("branching" in reason or "control flow" in reason)
    assert compat.reason_for(ValueError("Too large.\nTry less.")) == "Too large"
    assert compat.reason_for(ValueError()) == "ValueError"


def test_only_the_node_of_a_leaf_has_a_leaf():
    x = torch.ones(1, requires_grad=True)
    node = x.sin().grad_fn
    assert compat.leaf_of(node) is None and compat.leaf_of(node.next_functions[0][0]) is x


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("available", [True, False])
def test_the_recomputation_of_a_checkpoint_is_in_a_backward_pass(available, reentrant, monkeypatch):
    def function(x):
        seen.append(compat.in_backward_pass())
        return x.sin()

    if not available:
        monkeypatch.setattr(compat, "torch", Lacking(torch, "torch._C._current_graph_task_id"))
    seen = []
    checkpoint(function, torch.ones((), requires_grad=True), use_reentrant=reentrant).backward()
    assert seen == [False, available] and not compat.in_backward_pass()


def validates_arguments():
    try:
        torch.distributions.Normal(0.0, -1.0)
    except ValueError:
        return True
    return False


@pytest.mark.parametrize("raises", [False, True])
@pytest.mark.parametrize("before", [True, False])
def test_argument_validation_is_off_for_a_block_and_then_as_before(before, raises, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", before)
    with contextlib.suppress(KeyError), compat.without_argument_validation():
        assert not validates_arguments()
        if raises:
            raise KeyError
    assert validates_arguments() == before


def test_argument_validation_returns_to_its_default_if_the_setting_cannot_be_read(monkeypatch):
    values = []
    distribution = types.SimpleNamespace(set_default_validate_args=values.append)
    monkeypatch.setattr(torch.distributions, "Distribution", distribution)
    with compat.without_argument_validation():
        assert values == [False]
    assert values == [False, True]


def test_hooks_are_seen_on_the_module_that_has_them():
    outer = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.LazyLinear(1))
    assert [compat.has_forward_hooks(x) for x in outer.modules()] == [False, False, True]
    assert compat.has_forward_hooks(object())


def test_a_custom_functions_node_is_told_from_a_built_in_one():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)

    x = torch.ones(1, requires_grad=True)
    assert compat.is_custom_node(Twice.apply(x).grad_fn)
    assert not compat.is_custom_node((2 * x).grad_fn)


def test_an_eager_solve_asks_a_users_update_for_no_attributes():
    class Update:
        def __getattr__(self, name):
            return {"share": 0.5}[name]

        def __call__(self, t, y, dose):
            return y + self.share * dose

    options = {"jumps": Jumps([0.5], [4.0], Update())}
    y = odeint(lambda t, y: 0 * y, ONE, tensor([0, 1]), options=options)
    assert y[-1] == 3
