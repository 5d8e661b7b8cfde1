import pytest
from hypothesis import given
from hypothesis import strategies as st

from stabjax.base.page import rounded


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (112.234, 1.449, ("112.2", "1.4")),
        (4.44712, 0.00996, ("4.447", "0.010")),
        (1634.2, 147.0, ("1630", "150")),
        (-0.0004, 0.31, ("0.00", "0.31")),
        (1.50621e-15, 7.3e-17, ("1.506e-15", "7.3e-17")),
        (-10.0, 3e-13, ("-10", "3.0e-13")),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, expected):
    assert rounded(value, error) == expected


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e3), st.integers(-30, 30))
def test_rounding_loses_under_a_twentieth_of_the_error(value, error, decade):
    value, error = value * 10.0**decade, error * 10.0**decade
    printed = [float(text) for text in rounded(value, error)]
    assert printed == pytest.approx([value, error], rel=0, abs=0.051 * error)
