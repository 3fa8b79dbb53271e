"""Every awkward field on every path. A cell is right, side effects included, or is refused.

A seeded cover of the pairs runs by default, and `make conformance` runs all of them.
"""

import random
import re
import warnings

import pytest
import torch
from awkward_fields import FIELDS
from exceptions import EAGER_INSTEAD, REFUSED, UNWARNED, lookup
from fields import needs_torch
from paths import PATHS, truth
from torch.testing import assert_close

FIELDS_PER_PATH = 3


def cover():
    """Each path meets some of the fields, and each field about as many paths as any other."""
    names, shuffler, chosen = [], random.Random(0), set()
    for path in PATHS:
        if len(names) < FIELDS_PER_PATH:
            names += shuffler.sample(list(FIELDS), len(FIELDS))
        chosen |= {(names.pop(0), path) for _ in range(FIELDS_PER_PATH)}
    return chosen


def pytest_generate_tests(metafunc):
    if "path_name" not in metafunc.fixturenames:
        return
    cells, chosen = [], cover()
    for cell in ((field, path) for path in PATHS for field in FIELDS):
        if cell in chosen or metafunc.config.getoption("all_pairs"):
            marks = []
            if cell[1] == "traced":
                marks.append(needs_torch("2.13", "torch.while_loop"))
            if cell[1] == "traced fixed":
                marks.append(needs_torch("2.13", "tracing the classes of these fields"))
            cells.append(pytest.param(*cell, marks=marks, id="; ".join(cell)))
    metafunc.parametrize(("field_name", "path_name"), cells)


def run(field_name, path, tame=False):
    """The field, the path's results, and all that the solve has left behind."""
    torch.manual_seed(0)
    random.seed(0)
    field = FIELDS[field_name](stiff=path.implicit, tame=tame)
    field.prepare(lambda: path.run(field, **path.settings))
    results = path.run(field, **path.settings)
    return field, results, (field.effects(), torch.rand(1), random.random())


@pytest.mark.usefixtures("fresh_compiler")
def test_a_cell_is_right_or_refused_with_its_cause(field_name, path_name):
    path = PATHS[path_name]
    if cause := lookup(REFUSED, field_name, path_name):
        with pytest.raises(Exception, match=cause), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "func writes into y")
            run(field_name, path)
        return

    with warnings.catch_warnings(record=True) as caught:
        expected = [FIELDS[field_name].warning, lookup(EAGER_INSTEAD, field_name, path_name)]
        if lookup(UNWARNED, field_name, path_name) is not None:
            expected = []
        for words in filter(None, expected):
            warnings.filterwarnings("always", f"(?s).*({words})")
        field, results, effects = run(field_name, path)
    for words in filter(None, expected):
        assert any(re.search(words, str(each.message), re.DOTALL) for each in caught), words

    exact = truth(field, path.shares)
    assert_close(results, exact, rtol=0, atol=field.accuracy, check_dtype=False)
    if path.plain is not None or field.warning is not None:
        assert_close(effects, run(field_name, PATHS[path.plain or path_name], tame=True)[2])


def test_the_cover_leaves_out_no_field_and_no_path():
    fields, paths = map(set, zip(*cover(), strict=True))
    assert fields == set(FIELDS) and paths == set(PATHS)


@pytest.mark.parametrize("table", [REFUSED, EAGER_INSTEAD, UNWARNED])
def test_the_exceptions_name_cells_that_exist(table):
    for fields, paths, _ in table:
        assert set(fields) <= set(FIELDS) and set(paths) <= set(PATHS)
