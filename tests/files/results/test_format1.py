"""Files that release 0.1.0 wrote."""

import json

import jax.numpy as jnp
import pytest

import stabjax as sj
from stabjax.files.results import inputs

KINDS = ["", "-absorbing-layers", "-carbon", "-failed", "-smooth"]


def gaussian(r, V, b):
    return -V * jnp.exp(-((r / b) ** 2))


def polarization(r):
    return -0.5 / r**4


@pytest.mark.parametrize("kind", KINDS)
def test_it_opens_with_its_inputs(reference, holds, kind):
    path = reference / f"result-format-1{kind}.json"
    result, old = sj.load(path), json.loads(path.read_text())
    assert result.status == old["status"] and result.parameters == old["parameters"]
    assert holds([inputs.write_data(one) for one in result.data], old["data"])
    assert holds(inputs.write_space(result.space), old["space"])
    assert holds(inputs.write_settings(result.settings), old["settings"])


def test_it_keeps_its_meaning(reference):
    result = sj.load(reference / "result-format-1-carbon.json")
    assert sj.Collision("12C", "12C", 20.0).exchange == 1
    assert result.data[0].collision.exchange == 0 and not result.data[0].collision.relativistic
    assert result.space.tail == (sj.Coulomb(6.0),) and result.space.grid == sj.Grid(0.05, 14.0, 30)


def test_it_prints_and_saves_without_its_function(reference, tmp_path):
    result = sj.load(reference / "result-format-1-smooth.json")
    assert result.errors is None and result.derived == {} and "1.39 to 2.70" in str(result)
    sj.save(result, tmp_path / "again.json")
    assert sj.load(tmp_path / "again.json") == result


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_opens_whole_and_gains_errors_that_agree_with_its_ranges(
    reference, holds, tmp_path, kind
):
    path, functions = reference / f"result-format-1{kind}.json", globals()
    result = sj.load(path, functions=functions)
    sj.save(result, tmp_path / "again.json")
    old, new = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    assert [key for key in old if not holds(new[key], old[key])] in (
        ["format_version"],
        ["format_version", "meaning"],
    )
    assert sj.load(tmp_path / "again.json", functions=functions) == result
    for name, (low, high) in (result.ranges or {}).items():
        reach = result.errors[name] * result.noise.allowance**0.5 / result.noise.level
        assert (high - low) / 2 == pytest.approx(reach, rel=0.1)
        assert result.derived["Jv"].low < result.derived["Jv"].value < result.derived["Jv"].high
