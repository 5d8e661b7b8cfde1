import numpy as np
import pytest

import stabjax as sj


@pytest.mark.parametrize("other", [None, "hybrid", 1.0, (1, 2), np.ones(2), len])
def test_a_record_differs_from_anything_that_is_not_one(other):
    table = sj.Tabulated(np.arange(20.0), -np.exp(-np.arange(20.0)))
    for record in (sj.IRRS(), sj.Layers([1.0], [-1.0]), table):
        assert (record == other) is False
