"""cd-dynamax's extended Kalman filter, which needs cd-dynamax and the [jax] extra."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax_peers import ThreeEighths  # which holds JAX to one thread, before JAX is imported

# isort: split
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax import EKFHyperParams, ParamsCDNLGSSM, cdnlgssm_filter
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as forms
from fitting_problems import System
from torch import Tensor


def filter_runner(
    system: System, data: Tensor, logs: Tensor, step: float, scale: float
) -> Callable[[], list[np.ndarray]]:
    """The likelihood and its gradient for each row of `logs`, by rk4 under jit, in float64.

    `scale` is both `process_std` and `y0_std`.
    """
    jax.config.update("jax_enable_x64", True)

    class Function(NamedTuple):
        params: Any

        def f(self, x: Any, u: Any = None, t: Any = None) -> Any:
            if self.params is None:
                return x[: system.observed]
            return jnp.stack(system.slopes(jnp, x, jnp.exp(self.params)))

    eye, matrix = jnp.eye(len(system.y0)), forms.LearnableMatrix
    first = ParamsLGSSMInitial(
        forms.LearnableVector(jnp.array(system.y0, float)), matrix(scale**2 * eye)
    )
    noise = matrix(system.noise**2 * jnp.eye(system.observed))
    steps = {"solver": ThreeEighths(), "dt0": step, "max_steps": 16}
    settings = EKFHyperParams(
        diffeqsolve_settings={**steps, "adjoint": diffrax.RecursiveCheckpointAdjoint(16)}
    )
    rows, times = (jnp.array(x.numpy()) for x in (data[:, : system.observed], system.t[:, None]))

    def likelihood(logs: Any) -> Any:
        drift = forms.ParamsCDNLGSSMDynamics(Function(logs), matrix(scale * eye), matrix(eye), 1.0)
        model = ParamsCDNLGSSM(first, drift, forms.ParamsCDNLGSSMEmissions(Function(None), noise))
        return cdnlgssm_filter(model, rows, times, settings, warn=False).marginal_loglik

    both = jax.value_and_grad(likelihood)
    compiled, given = jax.jit(jax.vmap(both) if len(logs) > 1 else both), logs.squeeze(0).numpy()
    return lambda: [np.asarray(x) for x in compiled(given)]
