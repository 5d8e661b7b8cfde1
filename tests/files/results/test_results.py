import dataclasses
import json

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stabjax as sj
from stabjax.files.results.node import Node, write_array
from stabjax.files.results.storage import load_result


def test_a_result_loads_back_equal_and_can_be_repeated(space, measure, tmp_path):
    result = sj.invert(jax.random.key(7), measure(sj.Layers([5], [-4]), 2.0, 0.01), space)
    sj.save(result, tmp_path / "result.json")
    loaded, document = (
        sj.load(tmp_path / "result.json"),
        json.loads((tmp_path / "result.json").read_text()),
    )
    assert loaded == result and str(loaded) == str(result)
    key = jax.random.key(document["seed"])
    assert sj.invert(key, loaded.data, loaded.space, loaded.settings) == result


def test_a_failed_row_and_a_users_method_load_back_equal(tmp_path):
    data, space = sj.SMatrix([[np.nan, 1j]], [-1.0]), sj.LayerSpace(1, 2, (0, 1), absorption=(0, 1))
    method = sj.IRRS(local=lambda *_: None, refine=sj.Optax(optax.adam(0.1)))
    (result,) = sj.invert_batch(jax.random.split(jax.random.key(0), 1), data, space, method)
    sj.save(result, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json") == result


@given(st.lists(st.complex_numbers(), min_size=1) | st.lists(st.floats()))
def test_any_numbers_survive_strict_json(numbers):
    text = json.dumps(write_array(numbers), allow_nan=False)
    assert np.array_equal(Node(json.loads(text)).vector(), numbers, equal_nan=True)


@pytest.mark.parametrize("kind", ["", "-layers", "-spin"])
def test_format_2_opens_whole(reference, holds, tmp_path, kind):
    path = reference / f"result-format-2{kind}.json"
    sj.save(sj.load(path), tmp_path / "again.json")
    before, after = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    changed = {key for key in before if not holds(after[key], before[key])}
    assert changed - {"meaning"} == {"format_version"}


def test_format_3_opens_whole(reference, holds, tmp_path):
    path = reference / "result-format-3.json"
    sj.save(sj.load(path), tmp_path / "again.json")
    before, after = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    for old, new in ((before, after), (before["without_prior"], after["without_prior"])):
        del old["meaning"]
        assert new["chi2_by_set"] == pytest.approx(old.pop("chi2_by_set"))  # worked out anew
    assert holds(after, before | {"format_version": after["format_version"]})
    assert before["error_model"][0]["outliers"] and before["prior"]


def test_a_posterior_of_format_2_opens(reference, tmp_path):
    old = json.loads((reference / "result-format-2.json").read_text())
    path = tmp_path / "posterior.json"
    path.write_text(json.dumps({key: old[key] for key in ("format_version", "posterior")}))
    assert sj.load(path) == sj.load(reference / "result-format-2.json").posterior


def test_a_posterior_saves_on_its_own(reference, tmp_path):
    posterior = sj.load(reference / "result-format-2.json").posterior
    sj.save(posterior, tmp_path / "posterior.json")
    assert sj.load(tmp_path / "posterior.json") == posterior
    with pytest.raises(sj.InputError, match="posterior alone"):
        load_result(tmp_path / "posterior.json")


def test_html_is_escaped(reference):
    result = sj.load(reference / "result-format-2.json")
    result = dataclasses.replace(result, warnings=("<script>",), notes=("<script>",))
    for html in (result._repr_html_(), sj.Results((result,))._repr_html_()):
        assert "&lt;script&gt;" in html and "<script>" not in html
