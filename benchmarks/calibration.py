"""Error bars against the true error: on states, beside probdiffeq's, and on derived quantities."""

import importlib.util
import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import derived
import gradients
import matplotlib.pyplot as plt
import torch
from harness import parser, start, table
from problems import Problem, problems
from torch import Tensor

import torch_gmrk

FIXED, ADAPTIVE = ("euler", "midpoint", "heun2", "gmrk2", "heun3", "rk4"), ("bosh3", "dopri5")
STEPS, TOLERANCES = (60, 240, 960), [1e-3, 1e-5, 1e-7]


class Score(NamedTuple):
    """One solve. `error` and `stddev` are RMS over times and elements, relative to the solution."""

    calibration: str
    method: str
    smooth: bool
    error: float
    stddev: float
    covered: float

    @property
    def lost(self) -> bool:
        return not self.error < 0.1

    @property
    def close(self) -> bool:
        return self.error / 2 <= self.stddev <= 2 * self.error


def score(calibration: str, method: str, problem: Problem, mean: Tensor, stddev: Tensor) -> Score:
    error, stddev, size = (mean - problem.truth).abs()[1:], stddev[1:], problem.truth[1:].norm()
    covered = (error <= 2 * stddev).double().mean()
    return Score(
        calibration,
        method,
        problem.smooth,
        float(error.norm() / size),
        float(stddev.norm() / size),
        float(covered),
    )


def our_scores(problem: Problem, levels: int) -> Iterator[Score]:
    runs: list[tuple[str, dict[str, Any]]] = []
    for steps, rtol in list(zip(STEPS, TOLERANCES, strict=True))[:levels]:
        options = {"step_size": problem.end / steps}
        runs += [(method, {"method": method, "options": options}) for method in FIXED]
        runs += [
            (method, {"method": method, "rtol": rtol, "atol": rtol / 100}) for method in ADAPTIVE
        ]
        runs += [
            ("continue", {"method": f"gmrk{q}", "options": options, "mode": "continue"})
            for q in (1, 2, 3)
        ]
    for (name, settings), calibration in itertools.product(runs, ("global", "local")):
        post = torch_gmrk.odeint_posterior(
            problem.func, problem.y0, problem.t, calibration=calibration, **settings
        )
        if post.stats.calibration_calls > 2 * post.stats.calls + 2:
            raise SystemExit(f"Too many calls on {problem.name}: {post.stats}.")
        yield score(calibration, name, problem, post.mean, post.stddev)


def their_scores(problem: Problem) -> Iterator[Score]:
    import jax_peers

    for setting in jax_peers.PROBDIFFEQ_SETTINGS:
        for mean, stddev in jax_peers.probdiffeq_posteriors(problem, setting, TOLERANCES):
            yield score("probdiffeq", ", ".join(setting), problem, mean, stddev)


def summary(scores: list[Score]) -> list[Any]:
    kept = [each for each in scores if not each.lost]
    if not kept:
        return [0, None, None, None]
    return [
        len(kept),
        f"{statistics.mean(each.close for each in kept):.1%}",
        f"{statistics.mean(each.covered for each in kept):.1%}",
        statistics.median(each.stddev / each.error for each in kept),
    ]


def report(scores: list[Score]) -> None:
    header = ["solves", "within 2x", "inside 2 sd", "median stddev / error"]
    for smooth in (True, False):
        rows = []
        for calibration in dict.fromkeys(each.calibration for each in scores):
            group = [s for s in scores if (s.calibration, s.smooth) == (calibration, smooth)]
            if calibration != "probdiffeq":
                rows.append([calibration, "all", *summary(group)])
            if smooth or calibration == "probdiffeq":
                for method in dict.fromkeys(each.method for each in group):
                    rows.append(
                        [calibration, method, *summary([s for s in group if s.method == method])]
                    )
        table(
            "Smooth fields" if smooth else "Non-smooth fields",
            ["calibration", "method", *header],
            rows,
        )
    ours = [each for each in scores if each.calibration == "global"]
    table("Global calibration on all fields", header, [summary(ours)])
    lost = [each for each in ours if each.lost]
    flagged = sum(not each.stddev < 0.05 for each in lost)
    print(f"\nOf {len(lost)} lost solves, {flagged} have an RMS stddev above 5% of the solution.")


def draw(scores: list[Score], path: Path) -> None:
    kept = [each for each in scores if not each.lost]
    panels = {
        f'calibration="{name}"': [s for s in kept if s.calibration == name]
        for name in ("global", "local")
    }
    theirs = [s for s in kept if s.calibration == "probdiffeq"]
    if theirs:
        groups = {
            name: [s for s in theirs if s.method == name] for name in {s.method for s in theirs}
        }
        best = max(groups, key=lambda name: statistics.mean(s.close for s in groups[name]))
        panels[f"probdiffeq at its best ({best})"] = groups[best]
    figure, axes = plt.subplots(
        1, len(panels), figsize=(3.6 * len(panels), 3.6), sharey=True, layout="constrained"
    )
    ends = torch.tensor([1e-12, 1.0])
    for axis, (title, group) in zip(axes, panels.items(), strict=True):
        axis.fill_between(ends, ends / 2, ends * 2, color="0.85", label="within 2x")
        for smooth, label in ((True, "smooth field"), (False, "non-smooth field")):
            part = [each for each in group if each.smooth == smooth]
            axis.loglog(
                [s.error for s in part], [s.stddev for s in part], ".", markersize=4, label=label
            )
        axis.set(title=title, xlabel="true error (relative RMS)", xlim=ends, ylim=(1e-12, 10))
    axes[0].set_ylabel("stddev (relative RMS)")
    axes[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--output", type=Path, default=Path("figures"))
    arguments.add_argument("--only", choices=["states", "derived", "gradients"])
    options = arguments.parse_args()
    if options.device.type != "cpu":
        arguments.error("calibration does not depend on the device; this runs on the CPU")
    start(options.device)
    if options.only in (None, "gradients"):
        gradients.report(options.quick)
    if options.only in (None, "derived"):
        derived.report(1 if options.quick else 3, options.quick)
    if options.only not in (None, "states"):
        return
    with_peer = not options.quick and importlib.util.find_spec("probdiffeq") is not None
    scores: list[Score] = []
    for problem in problems()[:: 22 if options.quick else 1]:
        with torch.no_grad():
            scores += our_scores(problem, 1 if options.quick else 3)
        if with_peer:
            scores += their_scores(problem)
    report(scores)
    draw(scores, options.output / "calibration.png")


if __name__ == "__main__":
    main()
