"""Data sets of all kinds, lengths and energies through the one stacked program."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

KEY = jax.random.key(0)
TRUTH = {"V": 46.0, "R": 4.1, "a": 0.65, "W": 6.0, "Vso": 5.5}
SPACE = sj.WoodsSaxonSpace(**TRUTH | {"V": (35, 55), "W": (2, 12), "Vso": (2, 9)})
POINT = np.array([46.0, 6.0, 5.5])
NEUTRONS, PROTONS = sj.Collision("n", "40Ca", 14.0), sj.Collision("p", "40Ca", 20.0)


@pytest.fixture(scope="module")
def sets():
    optical, few, many = sj.WoodsSaxon(**TRUTH), np.arange(20.0, 160, 20), np.arange(15.0, 160, 9)
    shifts = np.asarray(sj.phase_shifts(optical, NEUTRONS, 1))[[0, 1, 1], [1, 0, 1]]
    powers = 0.9 * sj.analyzing_power(optical, many, PROTONS)
    arbitrary = 70 * sj.cross_section(optical, many, PROTONS)
    exact = [
        sj.CrossSections(few, sj.cross_section(optical, few, NEUTRONS), NEUTRONS),
        sj.AnalyzingPowers(many, powers, PROTONS, normalization_error=0.5),
        sj.IntegralCrossSection(sj.total_cross_section(optical, NEUTRONS), NEUTRONS, kind="total"),
        sj.CrossSections(many, arbitrary, PROTONS, normalization_error=math.inf),
        sj.PhaseShifts(shifts, NEUTRONS, l=[0, 1, 1], j=[0.5, 0.5, 1.5]),
    ]
    return [one.add_error(0.002) for one in exact]


def test_each_set_has_its_own_residuals_and_normalisation(sets):
    objective = sj.ScatteringProblem(sets, SPACE, near=POINT).objective(sj.IRRS())
    residuals = np.asarray(jax.jit(lambda point: objective.residuals(point))(POINT))
    prior = 7 + 17  # of the analysing powers
    assert_allclose(residuals[prior], (0.9 - 1) / 0.5, rtol=1e-3)
    assert_allclose(np.delete(residuals, prior), 0, atol=0.05)
    assert objective.significance.freedom == 7 + 17 + 1 + 17 + 6 - 1 - 3


@pytest.mark.slow
def test_all_kinds_fit_together_and_are_saved(sets, tmp_path):
    result = sj.invert(KEY, sets, SPACE)
    assert_allclose(result.point, POINT, rtol=1e-4)
    assert_allclose([result.normalization[1], result.normalization[3]], [0.9, 70], rtol=1e-4)
    for fit, one in zip(result.fit, sets, strict=True):
        assert np.all(abs(fit - one.observed) < 0.1 * one.error)
    sj.save(result, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json") == result


def test_the_program_does_not_grow_with_the_energies_and_lowers_for_cuda():
    def program(energies):
        data = [
            sj.CrossSections(np.linspace(20, 120, n), np.ones(n), sj.Collision("n", "40Ca", 10 + n))
            for n in range(2, 2 + energies)
        ]
        problem = sj.ScatteringProblem([one.add_error(0.1) for one in data], SPACE)
        linearize = jax.jit(lambda point: problem.search_objective(sj.IRRS()).linearize(point))
        exported = jax.export.export(linearize, platforms=["cuda"])(POINT)
        return exported.mlir_module().split("#loc")

    few, many = ("".join(program(energies)) for energies in (2, 8))
    assert few.count("stablehlo.while") == many.count("stablehlo.while") > 0
    assert "custom_call @xla_python" not in many and "xla_cpu" not in many


@pytest.mark.parametrize(
    ("data", "space", "words"),
    [
        (sj.AnalyzingPowers([30], [0.4], PROTONS), sj.LayerSpace(1, 5, (-9, 0)), "spin-orbit term"),
        (sj.IntegralCrossSection(900, NEUTRONS), sj.LayerSpace(1, 5, (-9, 0)), "allow absorption"),
        (sj.PhaseShifts([0.1j, 0.2], NEUTRONS), SPACE, "give the data's j"),
    ],
)
def test_a_space_that_cannot_give_the_data_is_refused(data, space, words):
    with pytest.raises(sj.InputError, match=words):
        sj.ScatteringProblem(data, space)


@pytest.mark.slow
def test_central_and_spin_orbit_layers_from_shifts():
    truth = sj.Layers([1.5, 3.0], [-6.0, -2.0], spin_orbit=[0.1, -0.3])
    l, upper = np.nonzero(np.arange(12).reshape(6, 2))
    data = sj.PhaseShifts(sj.phase_shifts(truth, 2.0, 5)[l, upper], 2.0, l=l, j=l - 0.5 + upper)
    result = sj.invert(KEY, data, sj.LayerSpace(2, 4.0, (-10, 0), spin_orbit=(-1, 1)))
    assert_allclose(result.point, [1.5, 3, -6, -2, 0.1, -0.3], rtol=1e-4)
