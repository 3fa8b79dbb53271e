"""The comparison of a kernel with the eager solve."""

from torch.testing import assert_close


def compare_with_eager(solve, launches, rtol, atol):
    """Check that `solve(compile)` launches a kernel and matches the eager result, and return it."""
    eager = solve(False)
    assert not launches, "the eager solve launched a kernel"
    found = solve(True)
    assert_close(found, eager, equal_nan=True, rtol=rtol, atol=atol)
    assert launches, "no kernel was launched"
    launches.clear()
    return found
