"""The short report, as a newcomer reads it."""

import re

import jax
import numpy as np
import pytest

import stabjax as sj

KEY = jax.random.key(0)
JARGON = re.compile("misfit|growth|freedom|defect|profile|minimiser|quadratic", re.I)


@pytest.fixture(scope="module")
def demo(examples, space):
    return sj.invert(KEY, sj.read(examples / "well-k4.csv", k=4), space)


@pytest.fixture(scope="module")
def saved(examples):
    folder = examples.parent / "tests" / "reference"
    return [
        sj.load(path) for path in (*folder.glob("result-*.json"), folder / "format-3/optical.json")
    ]


def test_the_demo_says_one_layer_in_a_hundred_words(demo):
    text = str(demo)
    assert text.startswith("One potential fits the data") and "stable" in text.splitlines()[0]
    assert len(text.split()) <= 100 and "radians (assumed)" in text
    assert re.search(r"1 +8\.0000 +-10\.000\n", text) and "q2" not in text and "-20" not in text
    assert "q2" in demo.details() and "misfit" in demo.details()


def test_a_layer_that_lowers_chi2_by_next_to_nothing_is_not_shown(examples, space):
    result = sj.invert(KEY, sj.read(examples / "table1-k1.csv", k=1, add_error="2%"), space)
    assert len(result.potential.radii) == 1 and "not needed" in str(result)


def test_every_kind_of_result_is_short_and_plain_and_warns_once(saved):
    for result in saved:
        text = str(result)
        assert len(text.split()) <= 400 and max(map(len, text.splitlines())) <= 120
        words = " ".join(text.split())
        assert all(words.count(warning) == 1 for warning in result.warnings)
        assert not JARGON.search(re.sub(r"Warning:.*?(?=\n\n)", "", text, flags=re.S))
        assert result.meaning in words and result.meaning in " ".join(result.details().split())


def test_chi2_is_also_given_against_the_stated_errors(saved):
    result = saved[-1]
    pairs = zip(result.data, result.fit, strict=True)
    expected = [np.mean(((fit - one.values) / one.error) ** 2) for one, fit in pairs]
    assert result.error_model and result.chi2_stated == pytest.approx(expected)
    assert f"{expected[0]:.3g}" in str(result) and f"${expected[0]:.3g}$" in sj.export(
        result, "latex"
    )


def test_an_added_error_is_not_a_stated_one(space, measure):
    data = measure(sj.Layers([3.0, 6.0], [-8.0, -3.0]), 2.0, 0.01)
    small, none = (
        sj.invert(KEY, sj.PhaseShifts(data.delta, 2.0, error=error), space, add_error="auto")
        for error in (0.004, None)
    )
    assert small.added_error and none.chi2_stated == (None,)
    assert small.chi2_stated[0] == pytest.approx(
        np.mean((small.fit[0] - data.delta) ** 2) / 0.004**2
    )


@pytest.mark.slow
def test_a_chain_gets_a_row_for_each_target(examples):
    data = sj.read(examples / "simulated.x4", subentry="all", observables="cross_section")
    result = sj.invert(KEY, data, sj.optical_space(data, corrections=True), add_error="auto")
    for collision in {one.collision for one in data}:
        depth = float(result.space.potential_for(result.point, collision).parameters["V"])
        for text in (str(result), sj.export(result, "latex")):
            row = next(x for x in text.splitlines() if x.strip().startswith(str(collision)))
            assert float(re.search(r"MeV\W+([\d.]+)", row)[1]) == pytest.approx(depth, rel=0.02)
