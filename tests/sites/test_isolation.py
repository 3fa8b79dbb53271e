"""Measuring changes nothing of the program's, whatever its func holds."""

import functools
import os
import signal
import ssl
import sys
import tempfile
import threading
import types
import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
import torchdiffeq
from fields import F64, MLP, ONE, linspace
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_gmrk import patch_torchdiffeq

T = linspace(0, 2, 5)
CALLS, SETTINGS = 0, types.ModuleType("settings")
PROGRAMS = {}


def program(reason=None):
    """Each returns a func, and a function that reads all that the func can change."""
    return lambda make: PROGRAMS.setdefault(make.__name__, (make, reason))


@dataclass(slots=True)
class Controller:
    integral: float = 0.0
    errors: list = field(default_factory=list)

    def __call__(self, error):
        self.integral += 0.1 * float(error)
        return error + self.integral


@program("keeps state")
def a_controller():
    holder = types.SimpleNamespace(pi=Controller())
    return lambda t, y: holder.pi(2 - y), lambda: holder.pi.integral


@program()
def a_class_whose_base_registers_its_subclasses():
    registry = {}

    class Base:
        def __init_subclass__(cls, name):
            registry[name] = cls

        def __call__(self, t, y):
            return -y

    class Field(Base, name="field"):
        def __call__(self, t, y):
            return 2 * super().__call__(t, y)

    return Field(), lambda: registry == {"field": Field}


@program("random")
def a_generator_of_numpy():
    draw = np.random.default_rng(0).normal
    return lambda t, y: draw() - y, draw


@program("random")
def a_generator_that_is_used_late():
    generator = torch.Generator().manual_seed(0)
    draw = functools.partial(torch.randn, (), generator=generator)
    return lambda t, y: -y + (draw() if 0.4 < t < 1.2 else 0), draw


@program("random")
def the_global_generators():
    np.random.seed(0)
    return lambda t, y: torch.rand(()) + np.random.rand() - y, lambda: (
        torch.rand(1),
        np.random.rand(),
    )


@program()
def a_counter_behind_a_lambda():
    class Model:
        everyone = 0

        def rhs(self, t, y):
            self.calls = getattr(self, "calls", 0) + 1
            Model.everyone += 1
            return -y

    model = Model()
    return lambda t, y: model.rhs(t, y), lambda: (model.calls, Model.everyone)


class Counting(nn.Module):
    def forward(self, t, y):
        global CALLS
        CALLS += 1
        SETTINGS.calls += 1
        return -y


class Derived(Counting):
    def forward(self, t, y):
        return self.rate * super().forward(t, y)

    @property
    def rate(self):
        return 2


@program()
def globals_of_a_base_class():
    global CALLS
    CALLS = SETTINGS.calls = 0
    return Derived(), lambda: (CALLS, SETTINGS.calls)


@program()
def a_variable_that_two_closures_share():
    count = 0

    def bump():
        nonlocal count
        count += 1
        return count

    @functools.lru_cache
    def rate(t):
        return 1 + t

    def func(t, y):
        assert bump() == count
        return -rate(float(t)) * y

    return func, lambda: (count, rate.cache_info().currsize)


@program()
def large_arrays_that_are_written():
    tensor, array = torch.zeros(2**19), np.zeros(2**18)

    def func(t, y):
        tensor[:5] += 1
        array[0] += 1
        return -y

    return func, lambda: (tensor.sum(), array.sum())


@program()
def a_lock_a_file_and_an_iterator_that_is_not_used():
    lock, folder = threading.Lock(), tempfile.TemporaryDirectory()
    log = open(os.path.join(folder.name, "log"), "w")  # noqa: SIM115
    held = types.SimpleNamespace(folder=folder, batches=(x for x in range(9)), log=log)

    def func(t, y):
        with lock:
            held.log.write("call\n")
        print("call")
        return -y

    def read():
        with folder, log:
            return log.tell(), next(held.batches)

    return func, read


@program("generator object, which cannot be copied")
def an_iterator_that_is_used():
    batches = (x for x in range(99))
    return lambda t, y: -y + 0 * next(batches), lambda: next(batches)


@program()
def layers_that_refuse_a_pickle():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(1, 1)).double()
    scripted = torch.jit.script(nn.Tanh())
    return lambda t, y: torch.ops.aten.neg(scripted(layer(y[None]))[0]), layer.state_dict


@program("_SSLSocket object, which cannot be copied")
def an_object_of_c_whose_class_has_no_constructor():
    connection = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO())
    return lambda t, y: connection.pending() - y, connection.pending


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_report_changes_no_bit(name, capsys):
    (make, reason), ends = PROGRAMS[name], []
    for report in (False, True):
        torch.manual_seed(0)
        func, read = make()
        with patch_torchdiffeq(report=report) as patch:
            found = [torchdiffeq.odeint(func, ONE, T, method="midpoint") for _ in range(2)]
        ends.append((found, read(), len(capsys.readouterr().out)))
    assert_close(*ends, rtol=0, atol=0)
    (row,) = patch.report.rows
    assert reason in row["reason"] if reason else row["reason"] is None and row["error"] > 1e-6, row


LARGE = nn.Linear(1, 2**19).double().requires_grad_(False)


def test_a_large_tensor_is_shared_and_not_copied(monkeypatch):
    monkeypatch.setattr(sys, "seen", set(), raising=False)

    def func(t, y):
        sys.seen.add((id(LARGE), LARGE.weight.data_ptr()))
        return -y

    with patch_torchdiffeq(report=True):
        torchdiffeq.odeint(func, ONE, T, method="euler")
    modules, storages = map(set, zip(*sys.seen, strict=True))
    assert len(modules) == 2 and len(storages) == 1


def test_a_compiled_func_is_measured_without_compiling_it_again(fresh_compiler):
    graphs = []
    func = torch.compile(MLP(), backend=lambda graph, _: graphs.append(graph) or graph.forward)
    y0 = torch.ones(3, 2, dtype=F64)
    with patch_torchdiffeq():
        torchdiffeq.odeint(func, y0, T, method="euler")
    before = len(graphs)
    with patch_torchdiffeq(report=True) as patch:
        torchdiffeq.odeint(func, y0, T, method="euler")
    assert len(graphs) == before > 0 and patch.report.rows[0]["error"] > 0


@pytest.fixture
def meanwhile(monkeypatch):
    """Gives a func that runs an action once, in the middle of a measurement."""

    def make(action):
        def once():
            sys.once = lambda: None
            action()

        def func(t, y):
            if id(model) != sys.model:
                sys.once()
            return -y

        model = types.SimpleNamespace(history=[], stop=False)
        monkeypatch.setattr(sys, "once", once, raising=False)
        monkeypatch.setattr(sys, "model", id(model), raising=False)
        return func, model

    return make


def test_what_other_threads_and_handlers_do_meanwhile_is_kept(meanwhile):
    def work():
        model.history.append(torchdiffeq.odeint(lambda t, y: y, ONE, T[:1]))
        warnings.warn("from another thread", stacklevel=1)

    def action():
        signal.raise_signal(signal.SIGINT)
        worker.start()
        worker.join(0.5)

    (func, model), worker = meanwhile(action), threading.Thread(target=work)
    before = signal.signal(signal.SIGINT, lambda *_: setattr(model, "stop", True))
    try:
        with patch_torchdiffeq(report=True), pytest.warns(UserWarning, match="another thread"):
            torchdiffeq.odeint(func, ONE, T, method="euler")
            worker.join()
    finally:
        signal.signal(signal.SIGINT, before)
    assert model.stop and len(model.history) == 1


def test_an_error_from_a_signal_handler_reaches_the_program(meanwhile):
    def expire(*_):
        raise TimeoutError

    func, _ = meanwhile(lambda: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, expire)
    try:
        with patch_torchdiffeq(report=True), pytest.raises(TimeoutError):
            torchdiffeq.odeint(func, ONE, T, method="euler")
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("flags", [{"report": True}, {"accuracy": 1e-3}], ids=str)
def test_solves_inside_checkpoints_have_the_gradient_that_they_have_outside(flags, reentrant):
    func, y0, grads = MLP(), torch.randn(4, 2, dtype=F64, requires_grad=True), []

    def block(y):
        return torchdiffeq.odeint(func, y, T[:2], rtol=1e-5)[-1]

    for wrap in (lambda y: checkpoint(block, y, use_reentrant=reentrant)), block:
        with patch_torchdiffeq(**flags) as patch:
            y = y0
            for _ in range(18):  # past the first search, which changes the settings
                y = wrap(y)
            y.sum().backward()
        grads.append([y, y0.grad])
        y0.grad = None
        assert patch.report.rows[0]["reason"] is None
    assert_close(*grads, rtol=1e-9, atol=1e-12)
