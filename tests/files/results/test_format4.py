"""The kinds of file that format 4 added or changed."""

import json
from pathlib import Path

import numpy as np
import pytest

import stabjax as sj

FOLDER = Path(__file__).parents[2] / "reference" / "format-4"
EXPECTED = json.loads((FOLDER / "expected.txt").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_and_is_saved_again_whole(name, tmp_path):
    found = sj.load(FOLDER / name)
    last = found.rows[-1] if isinstance(found, sj.Results) else found
    np.testing.assert_allclose([last.chi2, *last.point, *last.errors.values()], EXPECTED[name])
    sj.save(found, tmp_path / name)
    assert sj.load(tmp_path / name) == found
