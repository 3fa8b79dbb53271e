"""The likelihood, its gradient and their time, beside cd-dynamax's extended Kalman filter.

Install cd-dynamax and the [jax] extra first. Both take rk4 steps of the same size in float64, and
theirs is under jit.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from cd_dynamax import EKFHyperParams, ParamsCDNLGSSM, cdnlgssm_filter
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as forms
from fitting_problems import SYSTEMS, System
from harness import parser, race, start, table
from jax_peers import ThreeEighths
from torch import Tensor

from torch_gmrk import odeint_filter

PROCESS_STD = Y0_STD = 0.1


def theirs(system: System, data: Tensor, step: float) -> Any:
    class Function(NamedTuple):
        params: Any

        def f(self, x: Any, u: Any = None, t: Any = None) -> Any:
            if self.params is None:
                return x[: system.observed]
            return jnp.stack(system.slopes(jnp, x, jnp.exp(self.params)))

    eye, matrix = jnp.eye(len(system.y0)), forms.LearnableMatrix
    first = ParamsLGSSMInitial(
        forms.LearnableVector(jnp.array(system.y0, float)), matrix(Y0_STD**2 * eye)
    )
    noise = matrix(system.noise**2 * jnp.eye(system.observed))
    steps = {"solver": ThreeEighths(), "dt0": step, "max_steps": 16}
    settings = EKFHyperParams(
        diffeqsolve_settings={**steps, "adjoint": diffrax.RecursiveCheckpointAdjoint(16)}
    )
    rows, times = (jnp.array(x.numpy()) for x in (data[:, : system.observed], system.t[:, None]))

    def likelihood(logs: Any) -> Any:
        drift = forms.ParamsCDNLGSSMDynamics(
            Function(logs), matrix(PROCESS_STD * eye), matrix(eye), 1.0
        )
        model = ParamsCDNLGSSM(first, drift, forms.ParamsCDNLGSSMEmissions(Function(None), noise))
        return cdnlgssm_filter(model, rows, times, settings, warn=False).marginal_loglik

    compiled, logs = jax.jit(jax.value_and_grad(likelihood)), np.log(system.truth)
    return lambda: [np.asarray(x) for x in compiled(logs)]


def ours(system: System, data: Tensor, step: float) -> list[np.ndarray]:
    logs = torch.tensor([system.truth], dtype=torch.float64).log().requires_grad_()
    total = odeint_filter(
        system.func,
        torch.tensor([[system.y0]], dtype=torch.float64),
        system.t,
        data[:, None, None],
        noise_std=system.noise,
        process_std=PROCESS_STD,
        y0_std=Y0_STD,
        calibration=0,
        method="rk4",
        options={"step_size": step},
        args=(logs,),
    ).log_likelihood.sum()
    return [total.detach().numpy(), torch.autograd.grad(total, logs)[0].numpy()]


def main() -> None:
    start(parser(__doc__).parse_args().device)
    jax.config.update("jax_enable_x64", True)
    rows = []
    for system in SYSTEMS:
        data, step = system.measure(system.solution(system.t)), float(system.t[1]) / system.substeps
        runs = {
            "ours": functools.partial(ours, system, data, step),
            "theirs": theirs(system, data, step),
        }
        (value, gradient), (their_value, their_gradient) = (run() for run in runs.values())
        difference = np.linalg.norm(gradient - their_gradient) / np.linalg.norm(their_gradient)
        times = race(runs, torch.device("cpu"), 0)
        values = f"{value:.3f}", f"{their_value:.3f}"
        rows.append([system.name, *values, float(difference), times["ours"] / times["theirs"]])
    header = ["system", "log likelihood", "theirs", "gradients differ by", "our time over theirs"]
    table("One series, beside cd-dynamax", header, rows)


if __name__ == "__main__":
    main()
