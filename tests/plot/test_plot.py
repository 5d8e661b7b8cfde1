import dataclasses
import io
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.base.page import percent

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


def test_the_report_carries_units_the_uncertainty_and_any_caveat(measured):
    result = dataclasses.replace(measured, caveats=("poor fit",))
    *potentials, fit, _ = sj.plot.report(result, Figure()).axes
    assert potentials[-1].get_xlabel() == "r (fm)" and "Rutherford" in fit.get_ylabel()
    assert all(ax.get_ylabel().endswith("U (MeV)") for ax in potentials)
    assert potentials[0].get_title() == f"poor fit; uncertainty {percent(result.uncertainty)}"


@pytest.mark.parametrize(
    "path", sorted(REFERENCE.glob("result-format-[23]*.json")), ids=lambda p: p.stem
)
def test_each_legend_is_inside_its_axes_and_above_every_curve(path):
    figure = sj.plot.report(sj.load(path), Figure(sj.plot.PAGE, layout="constrained"), band=False)
    figure.draw_without_rendering()
    keyed = [ax for ax in figure.axes if ax.get_legend()]
    assert len(keyed) > 1
    for ax in keyed:
        box = ax.get_legend().get_window_extent()
        assert ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
        assert ax.transData.transform(ax.dataLim.max)[1] < box.y0


@pytest.mark.parametrize(("projectile", "name"), [("alpha", "Rutherford"), ("16O", "Mott")])
def test_charged_nuclei_are_drawn_as_the_ratio_that_the_solver_gives(measured, projectile, name):
    pair, angles = sj.Collision(projectile, "16O", 30.0), np.arange(20.0, 100.0, 10.0)
    well = sj.WoodsSaxon(50.0, 5.0, 0.6, 10.0)
    values = np.asarray(sj.cross_section(well, angles, pair))
    ratios = sj.rutherford_ratio(well, angles, pair)
    result = with_data(measured, [sj.CrossSections(angles, values, pair, error=values / 10)])
    ax = sj.plot.fit(result, Figure().subplots(), band=False)
    points, _, (bars,) = ax.containers[0].lines
    assert name in ax.get_ylabel()
    assert_allclose([points.get_ydata(), line(ax, "fit").get_ydata()], [ratios] * 2, rtol=1e-6)
    assert_allclose(np.array(bars.get_segments())[:, 1, 1], 1.1 * ratios, rtol=1e-6)
    ax = sj.plot.fit(result, Figure().subplots(), observable="cross_section", band=False)
    assert_allclose(line(ax, "fit").get_ydata(), values)


def test_a_single_value_is_quoted_and_gets_no_panel(measured):
    total = sj.IntegralCrossSection(400.0, sj.Collision("p", "12C", 20.0), error=9.0)
    alone, beside = (
        sj.plot.report(with_data(measured, data), Figure(), band=False)
        for data in (measured.data, [*measured.data, total])
    )
    assert len(alone.axes) == len(beside.axes)
    assert beside.get_supxlabel() == "p + ¹²C, reaction cross section (mb): data 400 ± 9, fit 400"


def test_the_rows_of_a_batch_grow_lighter_and_have_a_key():
    wells = sj.Layers([[3.0], [4.0], [5.0]], [[-8.0], [-6.0], [-4.0]])
    ax = sj.plot.potential(wells, Figure().subplots())
    greys = [np.dot(one.get_color()[:3], [0.3, 0.6, 0.1]) for one in ax.lines]
    assert np.diff(greys).min() > 0.2 and ax.figure.axes[1].get_ylabel() == "row"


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
    (data,), ax = measured.data, Figure().subplots()
    sj.plot.fit(measured, ax, observable="cross_section")
    angles, values = line(ax, f"fit × {measured.normalization[0]:#.3g}").get_data()
    assert len(angles) > 5 * len(data.angles)
    assert_allclose(np.interp(data.angles, angles, values), measured.fit[0], rtol=0.02)
    (band,) = (one for one in ax.collections if one.get_label().endswith("band"))
    assert band.get_paths()[0].contains_points(np.c_[angles, values][1:-1]).all()


def test_without_the_users_function_the_saved_fit_is_drawn():
    result = sj.load(REFERENCE / "result-format-1-smooth.json")
    *_, ax, _ = sj.plot.report(result, Figure()).axes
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
    cross, power, reaction, shifts = figure.axes[-8::2]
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
