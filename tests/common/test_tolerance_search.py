"""The search for a factor on the tolerances, on errors that are known functions of the factor."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torch_gmrk.common.tolerance_search import ToleranceSearch


def run(error_at, **settings):
    """Return the factors that are tried, and the search. It accepts an error of 1, aims at 0.5."""
    search, tried = ToleranceSearch(accepted=1.0, aim=0.5, **settings), []
    for factor in search:
        tried.append(factor)
        search.report(error_at(factor))
    return np.array(np.broadcast_arrays(*tried)), search


@pytest.mark.parametrize(
    ("first_error", "factors"),
    [
        (0.0, [1]),
        (1e-4, [1]),
        (1.0, [1]),
        (50.0, [1, 0.01]),
        (7.0, [1, 0.071]),  # two digits of 0.5 / 7
        (1e7, [1, 1e-3, 1e-6, 5e-8]),  # a round tightens by 1000 at most
    ],
)
def test_the_tolerances_tighten_until_the_error_is_accepted(first_error, factors):
    tried, search = run(lambda factor: first_error * factor)
    assert_allclose(tried, factors)
    assert not search.is_stuck


def test_each_member_keeps_its_first_factor_that_meets_the_request():
    tried, search = run(lambda factor: np.array([0.1, 50, 1e4]) * factor)
    assert_allclose(tried, [[1, 1, 1], [1, 0.01, 1e-3], [1, 0.01, 5e-5]])
    assert not search.is_stuck


@pytest.mark.parametrize(("first_error", "is_stuck"), [(80.0, False), (200.0, True)])
def test_the_search_ends_at_the_floor(first_error, is_stuck):
    tried, search = run(lambda factor: first_error * factor, floor=0.01)
    assert_allclose(tried, [1, 0.01])
    assert search.is_stuck == is_stuck


def test_one_member_that_fails_at_its_own_floor_ends_the_search():
    tried, search = run(lambda factor: 1e4 * factor, floor=np.array([0.1, 0.0]))
    assert_allclose(tried, [[1, 1], [0.1, 1e-3]])
    assert search.is_stuck


@pytest.mark.parametrize(
    ("first_error", "loosest", "factors"),
    [
        (0.05, 1e3, [1, 10]),
        (1e-3, 1e3, [1, 30, 500]),  # a round loosens by 30 at most
        (1e-3, 100.0, [1, 30, 100]),
        (0.0, 100.0, [1, 30, 100]),
        (1e-3, 1.0, [1]),
        (0.42, 1e3, [1]),  # 1.19 times looser would save under 5% of the calls
        (49.0, 1e3, [1, 0.01]),
    ],
)
def test_with_an_order_the_tolerances_loosen_while_that_saves_calls(first_error, loosest, factors):
    tried, _ = run(lambda factor: first_error * factor, loosest=loosest, order=5)
    assert_allclose(tried, factors)


def test_members_loosen_and_tighten_independently():
    tried, _ = run(lambda factor: np.array([0.05, 0.5, 49]) * factor, loosest=1e3, order=5)
    assert_allclose(tried, [[1, 1, 1], [10, 1, 0.01]])


def test_a_guess_outside_the_bracket_gives_way_to_its_geometric_mean():
    tried, _ = run(lambda factor: np.where(factor < 8, 0.02 * factor, 1e3), loosest=1e3, order=5)
    assert_allclose(tried[:3], [1, 25, 5])


@pytest.mark.parametrize("error", [math.inf, math.nan])
def test_an_error_that_is_never_finite_gets_six_rounds_of_the_largest_change(error):
    tried, search = run(lambda factor: error)
    assert_allclose(tried, 1e-3 ** np.arange(6))
    assert not search.is_stuck


def test_a_round_without_a_report_is_repeated():
    assert list(ToleranceSearch(accepted=1.0, aim=0.5)) == [1] * 6
