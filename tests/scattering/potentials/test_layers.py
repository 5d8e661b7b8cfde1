import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj


def layers(count):
    def numbers(low, high):
        return st.lists(st.floats(low, high), min_size=count, max_size=count)

    return st.builds(sj.Layers, numbers(0, 10).map(sorted), numbers(-20, 20))


def test_the_papers_norm():
    assert_allclose(sj.norm(sj.Layers([8.0], [-10.0])), 463.105, rtol=2e-6)


def test_the_distance_between_the_papers_two_minimisers():
    first = sj.Layers([7.932678, 8.025500], [-9.997164, -7.487082])
    second = sj.Layers([7.987208, 8.102628], [-9.999565, -1.236253])
    assert_allclose(sj.distance(first, second), 39.694, atol=5e-4)


def test_distance_between_different_numbers_of_layers():
    # They differ by 1 inside r = 1, by 2 up to r = 2, and by 4 up to r = 3.
    first, second = sj.Layers([2], [-2]), sj.Layers([1, 3], [-1, -4])
    assert_allclose(sj.distance(first, second), np.sqrt(4 / 3 * np.pi * (1 + 4 * 7 + 16 * 19)))


@given(layers(2), layers(3), layers(2))
def test_distance_is_a_metric(a, b, c):
    assert sj.distance(a, a) == 0
    assert_allclose(sj.distance(a, b), sj.distance(b, a))
    assert sj.distance(a, c) <= sj.distance(a, b) + sj.distance(b, c) + 1e-9


def test_norm_of_a_smooth_potential():
    gauss = sj.Smooth(lambda r, depth: depth * jnp.exp(-(r**2)), {"depth": [1.0, -3.0]})
    assert_allclose(sj.norm(gauss), (np.pi / 2) ** 0.75 * np.array([1, 3]), rtol=1e-5)


def test_trimming_keeps_the_potential():
    trimmed = sj.Layers([0, 1, 1, 2, 3, 4], [5, -1, 7, -1, -2, 0]).trimmed()
    assert trimmed == sj.Layers([2, 3], [-1, -2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.Layers([2, 1], [0, 0]), "must not decrease"),
        (lambda: sj.Layers([-1], [0]), "negative"),
        (lambda: sj.Layers([1, 2], [0]), "one entry for each layer"),
        (lambda: sj.Layers([1], [np.nan]), "finite"),
        (lambda: sj.phase_shifts(sj.Layers([1], [1]), 0.0, 3), "k must be positive"),
        (lambda: sj.phase_shifts(sj.Layers([1], [1]), 1.0, -1), "lmax"),
        (lambda: sj.phase_shifts(sj.Layers([1], [1]), 1.0, 10**9), "lmax"),
        (lambda: sj.phase_shifts(sj.Layers([1], [1]), lmax=3), "k or a collision"),
        (lambda: sj.phase_shifts(sj.Layers([1], [1]), 1e200, 3), "check the units"),
        (lambda: sj.phase_shifts(sj.Smooth(lambda r: np.exp(-r)), 1.0), "jax.numpy"),
        (lambda: sj.phase_shifts(np.sin, 1.0, 3), "Smooth"),
        (lambda: sj.phase_shifts(sj.Layers([[1]] * 3, [1]), [1, 2], 3), "one for each"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(sj.InputError, match=words):
        call()
