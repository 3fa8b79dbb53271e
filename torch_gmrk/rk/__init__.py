"""Runge-Kutta solves, without any probability. Each part imports only from those before it.

- `step.py`: one explicit step, which is the mean of the paper's posterior.
- `methods/`: the tableaus, and the interpolant within a step.
- `inputs/`: the arguments of a solve, checked once and brought into one form.
- `stepping/`: from one step to the next.
- `solving/`: whole solves, and their gradients.
"""
