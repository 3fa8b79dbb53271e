"""Gaussian processes over time. Nothing here calls `func`.

`posterior.py` holds the result of `odeint_posterior`, and `kalman/` the algebra of `odeint_filter`.
The other modules share this notation:

- `nodes` are a method's q nodes c_i, and W is the q-times integrated Wiener process, the prior.
- `theta` is a time within a step, from 0 to 1, and may have a gradient. `position` holds the same
  values in NumPy, for control flow, and `step` is the index of the step.
- R(theta) is the error of one step of size 1 under the prior; see `kernel.py`.
- A white vector is a standard normal one. A "row" represents a Gaussian variable by its weights on
  such a vector, so that covariances are inner products of rows; see `white_noise.py`.
"""
