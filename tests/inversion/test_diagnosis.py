"""Each cause of a poor fit is planted in the residuals, and must be named."""

import numpy as np
import pytest

import stabjax as sj
from stabjax.inversion.diagnosis import likely_cause, with_its_cause

ANGLES = np.linspace(10, 160, 61)
TRUTH = 100 * np.exp(-ANGLES / 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, 61)


def warning(data, fit, slopes, freedom, space):
    residuals = (fit - data.observed) / data.error
    cause = likely_cause(residuals @ residuals, freedom, [data], [residuals], [slopes])
    return with_its_cause(residuals @ residuals, freedom, cause, [data], space.description)


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        (1.06 + NOISE, "the data seems 6% too high"),
        (0.9 + NOISE, "the data seems 10% too low"),
        (1 + NOISE + 0.3 * (ANGLES == 35), "without the point at 35 degrees"),
        (
            1 + NOISE + 0.06 * np.sin(ANGLES * np.pi / 25),
            "two-layer potentials within these bounds",
        ),
        (1 + 0.05 * (-1) ** np.arange(61), "errors that are 2.5 times too small"),
    ],
)
def test_the_planted_cause_is_named(space, shares, words):
    data = sj.CrossSections(ANGLES, TRUTH * shares, 1.0, error=0.02 * TRUTH)
    assert words in warning(data, TRUTH, np.zeros((61, 1)), 59, space)


def test_a_normalisation_is_found_although_the_fit_has_absorbed_part_of_it(space):
    slope = 1 + 0.3 * np.sin(ANGLES / 10)
    shares = 1.15 + NOISE
    fit = 1 + slope * (slope @ (shares - 1)) / (slope @ slope)
    data = sj.CrossSections(ANGLES, TRUTH * shares, 1.0, error=0.02 * TRUTH)
    cause = warning(data, TRUTH * fit, slope[:, None], 60, space)
    assert "normalisation" in cause and "too high" in cause
