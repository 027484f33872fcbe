import pytest

from casp_keras import CaspError, Costs


@pytest.mark.parametrize("name", ["wait", "idle", "overtime"])
@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "2", None, True])
def test_a_cost_must_be_a_finite_number_of_zero_or_more(name, value):
    with pytest.raises(CaspError, match=f"{name} cost.*{value}"):
        Costs(**{name: value}, session_length=10)


def test_overtime_needs_a_session_length():
    with pytest.raises(CaspError, match="needs a session length"):
        Costs(overtime=1)
