"""The filter's prediction and update are pure functions of tensors, so they can be traced."""

import pytest
import torch
from fields import F64
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from torch_gmrk.gp.kalman.algebra import Covariance, Measurement, Transition
from torch_gmrk.gp.kalman.diagonal import Diagonal
from torch_gmrk.gp.kalman.full import Full


@pytest.mark.parametrize("outputs", [None, 2, 6])
@pytest.mark.parametrize("full", [True, False])
def test_a_trace_on_fake_tensors_matches_eager_results_on_other_values(full, outputs):
    def row(variance, factor, matrix, innovation, seen, jacobian):
        algebra = Full(3, variance) if full else Diagonal()
        plain, matrix = algebra.diagonal(variance), matrix if full else matrix[:, 0]
        covariance = Covariance(plain, factor if full else None)
        predicted = algebra.predict(covariance, Transition(matrix, plain))
        measurement = Measurement(innovation, innovation + 1, seen, jacobian if outputs else None)
        update = algebra.update(predicted, measurement)
        return update.shift, update.innovation_variance, algebra.variance(update.covariance)

    def arguments():
        rows = outputs or 3
        shapes = (4, 3), (4, 3, 3), (4, 3, 3), (4, rows), (4, rows), (4, rows, 3)
        *first, seen, jacobian = (torch.rand(shape, dtype=F64) for shape in shapes)
        return *first, seen.round(), jacobian

    traced, given = make_fx(row, tracing_mode="fake")(*arguments()), arguments()
    copies = [x.clone() for x in given]
    assert_close(traced(*given), row(*given), rtol=0, atol=0)
    assert_close(given, copies, rtol=0, atol=0)
