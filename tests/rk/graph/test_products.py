import itertools

import pytest
import torch
from fields import F64
from torch.testing import assert_close

from torch_gmrk.rk.graph.products import NARROW_PRODUCTS

MM, ADDMM = (NARROW_PRODUCTS[op.default] for op in (torch.ops.aten.mm, torch.ops.aten.addmm))


@pytest.mark.parametrize("shape", [(20, 2, 17), (3, 20, 17), (20, 17, 1), (17, 5, 4)])
def test_a_narrow_product_equals_the_library_call_in_every_layout_that_it_takes(shape):
    rows, inner, columns = shape
    a, b = torch.randn(rows, inner, dtype=F64), torch.randn(inner, columns, dtype=F64)
    bias, taken = torch.randn(columns, dtype=F64), 0
    for x, y in itertools.product(*[(x, x.t().contiguous().t()) for x in (a, b)]):
        if MM(x, y) is not NotImplemented:
            assert_close((MM(x, y), ADDMM(bias, x, y)), (a @ b, bias + a @ b))
            assert MM(x, y).is_contiguous() and ADDMM(bias, x, y).is_contiguous()
            taken += 1
    assert taken


def test_other_products_are_left_to_the_library():
    a, b = torch.ones(20, 2), torch.ones(2, 17)
    assert MM(torch.ones(20, 5), torch.ones(5, 17)) is NotImplemented
    assert MM(torch.ones(2000, 2), b) is NotImplemented
    assert MM(a[:, :0], b[:0]) is NotImplemented
    assert MM(a.bfloat16(), b.bfloat16()) is NotImplemented
    assert ADDMM(b[0], a, b, alpha=2.0) is NotImplemented
