"""One file of each kind that release ced381c saved."""

import json
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import stabjax as sj

FOLDER = Path(__file__).parents[2] / "reference" / "format-3"
EXPECTED = json.loads((FOLDER / "expected.txt").read_text())


def assert_is_the_saved_batch(results):
    assert list(results.estimate.failed) == [True, False, False]
    assert list(results.estimate.chi2[1:]) == EXPECTED["chi2"][1:]
    assert [row.parameters["q1"] for row in results[1:]] == EXPECTED["q1"][1:]
    assert results[2].errors == pytest.approx(EXPECTED["errors of row 2"], rel=1e-9)


@pytest.mark.parametrize("name", ["layers", "optical", "tabulated"])
def test_a_result_opens_and_is_saved_again_whole(name, tmp_path):
    saved, result = (
        json.loads((FOLDER / f"{name}.json").read_text()),
        sj.load(FOLDER / f"{name}.json"),
    )
    assert (result.chi2, result.parameters) == (saved["chi2"], saved["parameters"])
    sj.save(result, tmp_path / "again.json")
    assert sj.load(tmp_path / "again.json") == result


def test_a_batch_opens_and_is_saved_again_as_it_was(tmp_path):
    assert_is_the_saved_batch(results := sj.load(FOLDER / "batch.npz"))
    sj.save(results, tmp_path / "again.npz")
    assert_is_the_saved_batch(sj.load(tmp_path / "again.npz"))
    then, now = (
        json.loads(zipfile.ZipFile(path).read("batch.json"))["parts"][0]
        for path in (FOLDER / "batch.npz", tmp_path / "again.npz")
    )
    assert json.dumps(now["findings"]) == json.dumps(then["findings"])


def test_a_study_opens():
    (counts,) = sj.load(FOLDER / "study.npz").evaluations.values()
    assert counts.tolist() == EXPECTED["evaluations"]


def test_the_call_that_made_a_checkpoint_gives_its_finished_rows(space, tmp_path):
    folder = shutil.copytree(FOLDER / "checkpoint", tmp_path / "checkpoint")
    data = sj.PhaseShifts(np.load(FOLDER / "shifts.npy"), np.array([1.0, 2.0, 3.0]), error=0.01)
    keys = jax.random.split(jax.random.key(0), 3)
    assert_is_the_saved_batch(sj.invert_batch(keys, data, space, checkpoint=folder))
    with pytest.raises(sj.InputError, match="other data"):
        sj.invert_batch(keys, data, space, "gradient", checkpoint=folder)
