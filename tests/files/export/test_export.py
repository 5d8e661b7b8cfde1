"""An exported file is read back by the definitions in the other program's manual."""

import dataclasses
import io
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import stabjax as sj
from stabjax.base.pytree import replace
from stabjax.files.export import export

REFERENCE = Path(__file__).parents[2] / "reference"
RADII = np.linspace(0.5, 12, 24)
OPTICAL = {"V": 35.1, "R": 4.05, "a": 0.67, "W": 7.1, "Wd": 3.2, "Rd": 4.4, "ad": 0.54}
OPTICAL |= {"Vso": 4.5, "Wso": -1.9, "Rso": 3.4, "aso": 0.59}


@pytest.fixture(scope="module")
def layers():
    return sj.load(REFERENCE / "result-format-1-absorbing-layers.json")


def holding(result, potential, space, collision):
    """A saved result, with another potential in another collision."""
    data = (sj.CrossSections([30.0], [1.0], collision=collision),)
    family = dataclasses.replace(result.families[0], potential=potential, valley=None, derived={})
    return dataclasses.replace(result, data=data, space=space, families=(family,))


def optical(result, collision, radius=4.4, **parameters):
    space = sj.WoodsSaxonSpace(**parameters | {"V": (1, 99)}, tail=sj.Coulomb(radius))
    return holding(result, sj.WoodsSaxon(**parameters), space, collision)


def namelists(text, name):
    bodies = re.findall(rf"&{name}\b([^/]+)/", text, re.I)
    found = [dict(re.findall(r"([\w()]+)= *(\S+)", body)) for body in bodies]
    return [settings for settings in found if settings]


def by_the_manual(text, r):
    """The Coulomb radius, and the form factors of the central and the spin-orbit potential."""
    coulomb, *terms = [{k: float(v) for k, v in one.items()} for one in namelists(text, "pot")]
    scale, forms = (
        coulomb["ap"] ** (1 / 3) + coulomb["at"] ** (1 / 3),
        np.zeros((2, len(r)), complex),
    )
    for term in terms:
        for phase, first in ((1, 1), (1j, 4)):
            depth, radius, a = (term[f"p{first + n}"] for n in range(3))
            e = np.exp(-(r - radius * scale) / a)
            shapes = {
                1: 1 / (1 + 1 / e),
                2: 4 * e / (1 + e) ** 2,
                3: 2 * e / ((1 + e) ** 2 * a * r),
            }
            forms[int(term["type"] == 3)] -= phase * depth * shapes[term["type"]]
    return coulomb["rc"] * scale, *forms


@pytest.mark.parametrize("projectile", ["p", "d", "6Li"])
def test_frescox_gets_our_potential(layers, projectile):
    collision = sj.Collision(
        projectile, "40Ca", 200.0, relativistic=True, spin=0.5 + (projectile != "p") / 2
    )
    text = export(optical(layers, collision, **OPTICAL), "fresco")
    radius, central, spin_orbit = by_the_manual(text, RADII)
    ours = sj.WoodsSaxon(**OPTICAL)
    assert radius == pytest.approx(4.4)
    assert_allclose(central, ours(RADII), rtol=1e-5)
    assert_allclose(spin_orbit, ours.spin_orbit_part()(RADII), rtol=1e-5)
    (settings,), (states,) = namelists(text, "fresco"), namelists(text, "states")
    assert (settings["rela"], float(states["jp"])) == ("'ar'", collision.spin)
    assert float(settings["jtmax"]) > collision.k * float(settings["rmatch"]) > 14 * collision.k
    assert max(map(len, text.splitlines()[1:])) <= 80


def test_the_input_is_that_of_a_published_run(layers, published):
    theirs = (published / "fresco-p-ni78" / "frescox.in").read_text()
    R = 1.2 * (78 ** (1 / 3) + 1)
    collision = sj.Collision("p", "78Ni", 50.0, masses=(1, 78))
    ours = export(optical(layers, collision, R, V=40, R=R, a=0.65, W=10, aw=0.5), "fresco")
    for mine, other in zip(by_the_manual(ours, RADII), by_the_manual(theirs, RADII), strict=True):
        assert_allclose(mine, other, rtol=1e-5)
    for name, keys in (("partition", "massp masst zp zt nex"), ("states", "jp jt cpot")):
        (mine,), (other,) = namelists(ours, name), namelists(theirs, name)
        assert all(float(mine[key]) == float(other[key]) for key in keys.split())
    assert "rela" not in ours


def test_identical_particles(layers):
    well = {"V": 17, "R": 6.18, "a": 0.57}
    with pytest.warns(UserWarning, match="half of the reaction cross section"):
        assert "copyt=-1" in export(
            optical(layers, sj.Collision("12C", "12C", 50), **well), "fresco"
        )
    with pytest.warns(UserWarning, match="as distinguishable"):
        collision = sj.Collision("13C", "13C", 30, spin=0.5)
        assert "copyt" not in export(optical(layers, collision, **well), "fresco")


def test_layers_go_into_a_table_that_keeps_their_edge(layers):
    well = sj.Layers([4.013], [-40 - 5j])
    result = holding(layers, well, layers.space, sj.Collision("n", "40Ca", 14.0))
    assert namelists(export(result, "fresco"), "pot")[1]["shape"] == "9"
    _, sizes, *rows = export(result, "fort.4").splitlines()
    count, step, first = map(float, sizes.split())
    values = np.loadtxt(rows) @ [1, 1j]
    assert (len(values), first) == (count, 0)
    assert np.trapezoid(values, dx=step) == pytest.approx(4.013 * (-40 - 5j))


def test_a_formula_that_was_not_saved_is_tabulated_from_its_curve():
    result = sj.load(REFERENCE / "result-format-1-smooth.json")
    data = (sj.CrossSections([30.0], [1.0], collision=sj.Collision("n", "40Ca", 14.0)),)
    with pytest.raises(sj.InputError, match="only the name of polarization"):  # its known tail
        export(dataclasses.replace(result, data=data), "fort.4")
    result = dataclasses.replace(result, data=data, space=replace(result.space, tail=()))
    _, sizes, *rows = export(result, "fort.4").splitlines()
    r, curve = float(sizes.split()[1]) * np.arange(len(rows)), result.families[0].curve
    table = np.interp(result.radii, r, np.loadtxt(rows) @ [1, 1j])
    assert_allclose(table[:-1], curve[:-1], atol=2e-3 * abs(curve).max())


def test_the_band_holds_the_best_potential(layers):
    table = np.genfromtxt(io.StringIO(export(layers, "csv")), delimiter=",", names=True)
    assert_allclose(table["real"] + 1j * table["imaginary"], layers.potential(table["r"]))
    for part in ("real", "imaginary"):
        assert (
            (table[f"{part}_low"] <= table[part]) & (table[part] <= table[f"{part}_high"])
        ).all()


@pytest.mark.slow  # a result of format 1 computes its errors
def test_the_table_of_parameters(layers):
    text = export(layers, "latex")
    value, error = re.search(r"\$q_\\mathrm\{1\}\$ & \$(\S+) \\pm (\S+)\$", text).groups()
    assert float(error) == pytest.approx(layers.errors["q1"], rel=0.05)
    assert float(value) == pytest.approx(layers.parameters["q1"], abs=float(error) / 10)
    assert text.count("{") == text.count("}") and text.count("$") % 2 == 0
    assert layers.verdict in text


def test_what_cannot_be_exported_is_refused(layers):
    for result, to, keywords, words in (
        (layers, "fresco", {}, "a bare wave number"),
        (layers, "ecis", {}, "choose from fresco"),
        (layers, "csv", {"family": 2}, "family must be from 1 to 1"),
        (sj.load(REFERENCE / "result-format-1-failed.json"), "csv", {}, "no potential"),
    ):
        with pytest.raises(sj.InputError, match=words):
            export(result, to, **keywords)


def by_numerov(potential, collision, step, radius, angles):
    """Cross sections of neutrons without spin, on Frescox's kind of mesh."""
    k, r = collision.k, step * np.arange(1, round(radius / step) + 1)
    l = np.arange(round(k * radius) + 10)
    q = np.asarray(potential(r))[:, None] / collision.energy_scale + l * (l + 1) / r[:, None] ** 2
    t = step**2 * (q - k**2)
    before, now = np.zeros((2, len(l)), complex)
    for n in range(len(r) - 1):
        now = np.where(n == (0.4 * l).astype(int), 1e-30, now)
        before, now = now, 2 * np.cosh(np.sqrt(t[n])) * now - before
    u, x = np.array([before, now]) / (1 - t[-2:] / 12), k * r[-2:, None]
    out = x * (special.spherical_jn(l, x) + 1j * special.spherical_yn(l, x))
    s = -(u[0] * out[1].conj() - u[1] * out[0].conj()) / (u[0] * out[1] - u[1] * out[0])
    legendre = special.eval_legendre(l, np.cos(np.radians(angles))[:, None])
    return 10 * abs(legendre @ ((2 * l + 1) * (s - 1)) / (2 * k)) ** 2


@pytest.mark.parametrize("energy", [14.0, 50.0, 150.0])
def test_the_step_resolves_backward_angles(layers, energy):
    collision, angles = sj.Collision("n", "208Pb", energy), np.arange(5.0, 130, 10)
    well = {"V": 30.0, "R": 7.3, "a": 0.65, "W": 9.0}
    (settings,) = namelists(export(optical(layers, collision, **well), "fresco"), "fresco")
    potential, step = sj.WoodsSaxon(**well), float(settings["hcm"])
    mesh, finer = (
        by_numerov(potential, collision, h, float(settings["rmatch"]), angles)
        for h in (step, step / 3)
    )
    assert_allclose(mesh, finer, rtol=2e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_input_with_spin_asks_frescox_for_the_analysing_power():
    result = sj.load(Path(__file__).parents[2] / "reference" / "format-3" / "optical.json")
    text = sj.export(result, "fresco")
    assert "kqmax=1" in text and "xstabl=2" in text
