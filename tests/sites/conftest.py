import pytest

from torch_gmrk.rk.inputs.field import Field


@pytest.fixture
def all_calls(monkeypatch):
    """One entry for each call that a solver makes, of the program's func or of a copy."""
    calls, count = [], Field.count

    def noted(self, number):
        calls.extend([None] * number)
        count(self, number)

    monkeypatch.setattr(Field, "count", noted)
    return calls
