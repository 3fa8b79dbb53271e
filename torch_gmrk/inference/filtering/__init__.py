"""The extended Kalman filter behind `odeint_filter`, run as a listener of the solver's loop.

`solve.py` is the entry point, and `filter.py` does the prediction and the update at each time. The
modules share these terms:

- A member is one independent system in the batch. There are N, each with d coupled elements. With
  per-sample steps, B groups of members each take their own steps; otherwise B = 1.
- A row is one of the T times in `t`, with its m measurements for each member.
- A gap is a missing measurement, which the user marks with NaN.
- A slot is the index of one row of one group in the flattened (T, B) table of times.
- The prior is the initial uncertainty, `y0_std`.
"""
