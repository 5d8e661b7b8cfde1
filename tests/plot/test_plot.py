import dataclasses
import io
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import stabjax as sj

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def measured():
    return sj.load(REFERENCE / "result-format-1.json")


def line(ax, label):
    (found,) = (one for one in ax.lines if one.get_label() == label)
    return found


def with_data(result, data):
    """A result that fits other data exactly, to draw without the solver."""
    fit = tuple(one.observed for one in data)
    return dataclasses.replace(result, data=tuple(data), fit=fit, normalization=(None,) * len(fit))


def test_the_report_carries_units_and_the_verdict(measured):
    result = measured
    potential, fit, index, _ = sj.plot.report(result, Figure()).axes
    assert (potential.get_xlabel(), potential.get_ylabel()) == ("r (fm)", "U (MeV)")
    assert result.verdict in potential.get_title() and "mb/sr" in fit.get_ylabel()
    assert len(index.lines[0].get_xdata()) == result.rounds


def test_the_map_is_lowest_at_the_truth(space, measure):
    result = sj.invert(jax.random.key(0), measure(sj.Layers([3, 6], [-8, -3]), 2.0, 0.01), space)
    ax = sj.plot.misfit_map(result, "r2", "q1", Figure().subplots(), points=21)
    values = ax.collections[0].get_array()
    row, column = np.unravel_index(values.argmin(), values.shape)
    assert_allclose([np.linspace(0, 10, 21)[column], np.linspace(-20, 0, 21)[row]], [6, -8])
    assert values.mask[:, :5].all()  # there r2 would be inside r1
    with pytest.raises(sj.InputError, match="r1, r2, q1, q2"):
        sj.plot.misfit_map(result, "r2", "V", ax)


def test_the_fit_is_a_smooth_curve_within_its_band(measured):
    (data,), ax = measured.data, sj.plot.fit(measured, Figure().subplots())
    angles, values = line(ax, "fit").get_data()
    assert len(angles) > 5 * len(data.angles)
    assert_allclose(np.interp(data.angles, angles, values), measured.fit[0], rtol=0.02)
    (band,) = (one for one in ax.collections if one.get_label().startswith("within"))
    assert band.get_paths()[0].contains_points(np.c_[angles, values][1:-1]).all()


def test_without_the_users_function_the_saved_fit_is_drawn():
    result = sj.load(REFERENCE / "result-format-1-smooth.json")
    _, ax, *_ = sj.plot.report(result, Figure()).axes
    assert_allclose(line(ax, "fit").get_ydata(), result.fit[0])


def test_each_observable_has_a_panel_and_each_j_a_series(measured):
    protons, angles = sj.Collision("p", "12C", 20.0), np.arange(20.0, 100.0, 10.0)
    data = (
        sj.CrossSections(angles, 1e3 / angles, protons, error=1.0),
        sj.AnalyzingPowers(angles, np.sin(angles), protons, error=0.1),
        sj.IntegralCrossSection(400.0, protons, error=9.0),
        sj.IntegralCrossSection(300.0, sj.Collision("p", "12C", 40.0), error=9.0),
        sj.PhaseShifts([0.1, 0.2, 0.3], protons, l=[0, 1, 1], j=[0.5, 0.5, 1.5], error=0.1),
    )
    figure = sj.plot.report(with_data(measured, data), Figure(sj.plot.PAGE), band=False)
    cross, power, reaction, shifts = figure.axes[1:5]
    assert (cross.get_yscale(), power.get_yscale()) == ("log", "linear")
    assert_allclose(line(reaction, "fit").get_xydata(), [[20, 400], [40, 300]])
    up, down = (series.lines[0].get_xydata() for series in shifts.containers)
    assert_allclose(np.vstack([up, down]), [[0, 0.1], [1, 0.3], [1, 0.2]])
    assert figure.get_figwidth() > sj.plot.PAGE[0]
    with pytest.raises(sj.InputError, match="only cross_section"):
        sj.plot.fit(measured, observable="analyzing_power")


def test_many_energies_are_set_apart_and_say_by_how_much(measured):
    angles = np.arange(20.0, 100.0, 10.0)
    data = [
        sj.CrossSections(angles, 1e3 / angles, sj.Collision("n", "12C", energy), error=1.0)
        for energy in (5.0, 10.0, 15.0)
    ]
    ax = sj.plot.fit(with_data(measured, data), Figure().subplots(), band=False)
    assert [text.get_text() for text in ax.texts] == ["5 MeV", "10 MeV (× 10⁻¹)", "15 MeV (× 10⁻²)"]
    assert_allclose(ax.containers[2].lines[0].get_ydata(), 10 / angles)


def test_the_correlations_are_the_results(measured):
    cells = sj.plot.correlations(measured, Figure().subplots()).images[0].get_array()
    below = np.tril_indices(len(measured.parameters), -1)
    assert_allclose(cells.compressed(), measured.correlations[below])


def test_a_posterior_shows_its_families_its_doubts_and_names_as_text():
    random, name = np.random.default_rng(0), r"$\nonsense{$"
    draws = sj.Posterior(
        samples={name: random.normal(size=200), "_b": random.normal(size=200)},
        family=np.arange(200) % 2,
        chi2=np.zeros(200),
        family_weights=np.array([0.6, 0.3999, 0.0001]),
        log_evidence=0.0,
        log_evidence_error=0.1,
        ess=200.0,
        doubts=(f"{name} is stuck.",),
    )
    figure = sj.plot.posterior(draws, Figure())
    figure.savefig(io.BytesIO())  # as a formula, the name would fail here
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["family 1: 60.0%", "family 2: 40.0%", "family 3: under 0.1%"]
    assert len(figure.axes) == 3 and "Do not trust" in figure.get_supxlabel()


def test_a_plain_potential_is_drawn_in_any_unit_of_length():
    from matplotlib.figure import Figure

    (steps,) = sj.plot.potential(sj.Layers([3.0, 6.0], [-8.0, -3.0]), Figure().subplots()).lines
    assert list(steps.get_ydata()) == [-8, -8, -3, -3, 0, 0]
    for unit in (1.0, 1e-15):
        well = sj.WoodsSaxon(50.0, 4 * unit, 0.6 * unit, 10.0)
        real, imaginary = sj.plot.potential(well, Figure().subplots()).lines
        r = real.get_xdata() / unit
        assert 7 < r[-1] < 13
        np.testing.assert_allclose(real.get_ydata(), -50 / (1 + np.exp((r - 4) / 0.6)))
        np.testing.assert_allclose(imaginary.get_ydata(), real.get_ydata() / 5)
