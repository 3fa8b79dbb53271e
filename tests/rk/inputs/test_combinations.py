"""The table of refused pairs."""

from pathlib import Path

import pytest
import torch
from fields import decay

from torch_gmrk import (
    Jumps,
    Signal,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_filter,
    odeint_posterior,
)
from torch_gmrk.rk.inputs import combinations as features

# What each feature adds to a call.
ARGUMENTS = {
    features.HANDED_OVER: {"method": "dopri8"},
    features.ADAPTIVE: {"method": "bosh3"},
    features.IMPLICIT: {"method": "gl4"},
    features.HIGH_ORDER: {"method": "rk4"},
    features.OWN_TIMES: {"t": [[0, 0], [1, 2]]},
    features.PER_SAMPLE: {"options": {"per_sample": True}},
    features.SHARED_STEPS: {},
    features.ADJOINT: {"entry": odeint_adjoint, "adjoint_params": ()},
    features.BACKWARD_SOLVE: {"entry": odeint_adjoint, "adjoint_params": (), "backward": True},
    features.EVENTS: {
        "entry": lambda f, y0, t, **k: odeint_event(f, y0, 0, event_fn=decay, **k),
    },
    features.DENSE: {"entry": lambda f, y0, t, **k: odeint_dense(f, y0, *t, **k)},
    features.FILTER: {"entry": odeint_filter},
    features.TIME_GRADIENTS: {"t": torch.tensor([0.0, 1.0], requires_grad=True)},
    features.GLOBAL_CALIBRATION: {"calibration": "global"},
    **{
        f"mode={mode!r}": {"entry": odeint_posterior, "mode": mode}
        for mode in ("smooth", "continue", "restart")
    },
    **{features.option(name): {"options": {name: True}} for name in features.OURS_ONLY},
    features.option("on_failure"): {"options": {"on_failure": "nan"}},
    features.option("jumps"): {"options": {"jumps": Jumps([0.5], [1.0])}},
    features.OWN_STOPS: {"options": {"jump_t": [[0.5, 0.6]]}},
    features.KNOTS: {"func": lambda t, y: Signal([0, 0.5], [1, 2], "hold")(t) * y},
    features.option("interp"): {"options": {"interp": "linear"}},
    features.option("step_size"): {"options": {"step_size": 0.5}},
    features.option("grid_constructor"): {"options": {"grid_constructor": lambda f, y, t: t}},
}
PAIRS = [(a, b, why) for firsts, seconds, why in features.REFUSED for a in firsts for b in seconds]


@pytest.mark.parametrize(("first", "second", "advice"), PAIRS, ids=lambda text: text[:30])
def test_each_pair_is_refused_with_its_advice(first, second, advice):
    a, b = ARGUMENTS[first], ARGUMENTS[second]
    options = {**a.get("options", {}), **b.get("options", {})}
    kwargs = {"entry": odeint, "t": [0, 1], "method": "euler", **a, **b}
    kwargs.pop("options", None)
    kwargs["adjoint_options" if kwargs.pop("backward", False) else "options"] = options
    with pytest.raises(ValueError, match="does not support") as caught:
        kwargs.pop("entry")(kwargs.pop("func", decay), torch.ones(2), kwargs.pop("t"), **kwargs)
    assert str(caught.value).startswith(first) and str(caught.value).endswith(advice)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda x: {"t": [0, x]},
        lambda x: {"options": {"jump_t": x[None]}},
        lambda x: {"options": {"jumps": Jumps(x[None], [1.0])}},
        lambda x: {"method": "rk4", "options": {"step_size": x}},
        lambda x: {"method": "rk4", "options": {"grid_constructor": lambda *_: [0, x, 1]}},
    ],
    ids=["t", "jump_t", "jumps", "step_size", "grid_constructor"],
)
def test_the_filter_refuses_a_gradient_for_any_time_that_places_its_steps(arguments):
    kwargs = {"t": [0, 1], **arguments(torch.tensor(0.5, requires_grad=True))}
    with pytest.raises(ValueError, match=f"does not support {features.TIME_GRADIENTS}"):
        odeint_filter(decay, torch.ones(2), **kwargs)
    with torch.no_grad():
        assert odeint_filter(decay, torch.ones(2), **kwargs).filtered.mean.isfinite().all()


def test_the_reference_shows_the_table():
    text = (Path(__file__).parents[3] / "docs" / "options.md").read_text().replace("`", "")
    rows = [f"| {', '.join(a)} | {', '.join(b)} | {advice} |" for a, b, advice in features.REFUSED]
    assert "| --- |\n" + "\n".join(rows) + "\n\n" in text
