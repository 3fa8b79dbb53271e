import torch
from harness import PeakMemory
from torch.testing import assert_close

from torch_gmrk.autograd.jacobian import AutogradJacobian


def test_a_jacobian_holds_only_the_inputs_and_values_of_its_two_graphs():
    # A matrix-free solve keeps one of these for each step until the backward pass.
    vectors = torch.arange(1000.0)
    with PeakMemory() as meter:
        jacobian = AutogradJacobian(torch.neg, torch.ones(1000))
        assert_close(jacobian.product(vectors), -vectors)
    assert 0 < meter.total <= 4 * vectors.nbytes
