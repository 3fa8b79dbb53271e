"""The algebra of Kalman filters and smoothers, for N independent members of a batch at once.

`algebra.py` defines the types and the notation; read it first. `full.py` and `diagonal.py`
implement the prediction and the update, and `smoother.py` the backward pass over their results.
"""
