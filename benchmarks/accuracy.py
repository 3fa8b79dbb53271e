"""Accuracy on request: `global_tolerance`, `tune`, and training with `SolverTuner`."""

import logging
import math
import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from harness import parser, start, table
from models import Autonomous, Model, trained_models
from problems import problems
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_gmrk import NeuralODE, SolverError, odeint, tune
from torch_gmrk.lightning import SolverTuner, TrajectoryModule

FIXED = {"euler": 1, "midpoint": 2, "heun2": 2, "gmrk2": 2, "heun3": 3, "rk4": 4}


def scaled_error(y: Any, truth: Any, rtol: float, atol: float) -> float:
    if isinstance(y, tuple):
        return max(scaled_error(*pair, rtol, atol) for pair in zip(y, truth, strict=True))
    scaled = ((y - truth) / (atol + rtol * truth.abs())).reshape(len(y), -1)
    return float(scaled.square().mean(1).sqrt().max().nan_to_num(math.inf))


class Counter:
    def __init__(self, func: Any) -> None:
        self.func, self.calls = func, 0

    def __call__(self, t: Tensor, y: Any) -> Any:
        self.calls += 1
        return self.func(t, y)


class Rounds(Counter):
    """Also counts the attempts of the last round's solve; its half-step solve fires no callback."""

    def callback_step(self, t0: Tensor, y0: Tensor, dt: Tensor) -> None:
        if t0 == 0 and getattr(self, "latest", 1) > 0:
            self.attempts = 0
        self.latest, self.attempts = float(t0), self.attempts + 1


def global_tolerance(quick: bool) -> None:
    rows, chosen = [], problems()[: 2 if quick else None]
    for method, stages in {"dopri5": 6, "bosh3": 3, "rk4": 4}.items():
        errors, costs, plain, refused = [], [], [], 0
        for problem in chosen:
            for rtol in (1e-3, 1e-6) if method == "dopri5" and not quick else (1e-3,):
                options = {"step_size": problem.end / 60} if method == "rk4" else {}
                kwargs = {"method": method, "rtol": rtol, "atol": rtol / 100}
                y = odeint(problem.func, problem.y0, problem.t, options=options, **kwargs)
                plain.append(scaled_error(y, problem.truth, rtol, rtol / 100))
                func, options = Rounds(problem.func), {**options, "global_tolerance": True}
                try:
                    y = odeint(func, problem.y0, problem.t, options=options, **kwargs)
                except SolverError:
                    refused += 1
                    continue
                errors.append(scaled_error(y, problem.truth, rtol, rtol / 100))
                costs.append(func.calls / (stages * func.attempts + 2 * (method != "rk4")))
        met = [f"{sum(x <= 1 for x in each)} of {len(each)}" for each in (plain, errors)]
        rows.append([method, *met, max(errors), statistics.mean(costs), refused])
    header = [
        "method",
        "plain solves that meet it",
        "with the option",
        "worst scaled error",
        "calls / last solve's",
        "refused",
    ]
    table("global_tolerance at 1e-3, and for dopri5 at 1e-6 too", header, rows)


def every_setting(model: Model, rtol: float, most: int) -> Iterator[dict[str, Any]]:
    for factor in (2 ** (power / 2) for power in range(-14, 15)):
        for method in ("dopri5", "bosh3"):
            yield {"method": method, "rtol": rtol * factor, "atol": rtol / 10 * factor}
    for method, stages in FIXED.items():
        for steps in range(1, most // stages + 1):
            yield {"method": method, "options": {"step_size": model.t[-1] / steps}}


def calls_and_error(
    model: Model, y0: Any, truth: Any, rtol: float, settings: Any
) -> tuple[int, float]:
    func = Counter(model.func)
    with torch.no_grad():
        error = scaled_error(odeint(func, y0, model.t, **settings), truth, rtol, rtol / 10)
    return func.calls, error


def tuning(quick: bool) -> None:
    rows = []
    for model in trained_models(0, 2)[4:] if quick else trained_models(0):
        model.func.requires_grad_(False)
        batches = [model.y0, *model.other_y0]
        truths = [odeint(model.func, y0, model.t, rtol=1e-9, atol=1e-10) for y0 in batches]
        default = calls_and_error(model, model.y0, truths[0], 1, {})[0]
        for rtol in (1e-2,) if quick else (1e-2, 1e-3, 1e-4, 1e-5):
            found = tune(model.func, model.y0, model.t, rtol=rtol, atol=rtol / 10)
            pairs = zip(batches[1:], truths[1:], strict=True)
            fresh = max(calls_and_error(model, *pair, rtol, found.settings)[1] for pair in pairs)
            tried = [
                calls_and_error(model, model.y0, truths[0], rtol, x)
                for x in every_setting(model, rtol, found.calls)
            ]
            fewest = min([found.calls, *(calls for calls, error in tried if error <= 1)])
            costs = [found.calls / fewest, found.total_calls / default]
            rows.append(
                [
                    model.name,
                    f"{rtol:.0e}",
                    found.settings["method"],
                    found.calls,
                    default,
                    fresh,
                    *costs,
                ]
            )
    rows.append(["worst", "", "", "", "", *(max(row[i] for row in rows) for i in (5, 6, 7))])
    header = [
        "model",
        "rtol",
        "method",
        "calls",
        "default's",
        "error on fresh batches",
        "calls / exhaustive best",
        "tuning / default solve",
    ]
    table("tune, with atol = rtol / 10", header, rows)


class CountedField(Autonomous):
    calls = 0

    def forward(self, t: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        self.calls += 1
        return super().forward(t, y)


def fit(seed: int, epochs: int, solver: dict[str, Any], callbacks: list[Any]) -> list[float]:
    """Noisy trajectories of a damped pendulum. Returns calls, seconds and the held-out error."""
    torch.manual_seed(seed)
    y0, t = 4 * torch.rand(768, 2) - 2, torch.linspace(0, 2, 9)
    clean = odeint(
        lambda t, y: torch.stack([y[:, 1], -2 * y[:, 0].sin() - 0.2 * y[:, 1]], 1), y0, t
    )
    noisy = (clean + 0.05 * torch.randn_like(clean)).transpose(0, 1)
    data = DataLoader(TensorDataset(y0[:512], t.expand(512, -1), noisy[:512]), 64, shuffle=True)
    func = CountedField(
        nn.Linear(2, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 2)
    )
    module = TrajectoryModule(NeuralODE(func, **solver), solver_variance=False, lr=1e-3)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    began = time.perf_counter()
    lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", callbacks=callbacks, gradient_clip_val=1.0, **quiet
    ).fit(module, data)
    seconds, calls = time.perf_counter() - began, func.calls
    with torch.no_grad():
        error = odeint(func, y0[512:], t).transpose(0, 1) - noisy[512:]
    return [calls, seconds, float(error.square().mean())]


def training(quick: bool) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    rows, seeds, epochs = [], range(2 if quick else 5), 1 if quick else 75
    solvers = {
        "default tolerances": {},
        "rtol=1e-3": {"rtol": 1e-3, "atol": 1e-4},
        "SolverTuner()": {},
    }
    for name, solver in solvers.items():
        runs = torch.tensor(
            [fit(seed, epochs, solver, [SolverTuner()] * ("Tuner" in name)) for seed in seeds]
        )
        calls, seconds, error = runs.mean(0).tolist()
        rows.append([name, calls, seconds, f"{error:.4f} +- {runs[:, 2].std():.4f}"])
    header = [
        "solver",
        "calls, tuning included",
        "seconds",
        "held-out squared error under a tight solve",
    ]
    table(f"Training for {8 * epochs} steps, means over {len(seeds)} seeds", header, rows)


def main() -> None:
    parts = {"global_tolerance": global_tolerance, "tune": tuning, "training": training}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=list(parts))
    options = arguments.parse_args()
    if options.device.type != "cpu":
        arguments.error("accuracy does not depend on the device; this runs on the CPU")
    start(options.device)
    for name, part in parts.items():
        if options.only in (None, name):
            part(options.quick)


if __name__ == "__main__":
    main()
