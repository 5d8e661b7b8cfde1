"""Files of Frescox, SFRESCO and TALYS, with made-up numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stabjax.files.reader import read

PROTONS = {"projectile": "p", "target": "58Ni"}


def curve(energy, rows, state=1):
    return (
        f'@ s0 legend "Partition=  1 Excit=  {state} near/far= 1"\n'
        f'# s0 legend "Lab energy = {energy:9.4f}"\n'
        f"#  Theta       sigma       iT11        T20 for projectile\n{rows} END\n"
    )


def test_fort_16_with_two_energies_and_it11(read_text):
    rows = " 5.0 0.98 0.01\n 30.0 0.5 -0.2\n"
    text = curve(20, rows) + curve(20, rows, state=2) + curve(30, rows)
    low, high, powers, _ = read_text(text, observables="all", **PROTONS)
    assert (low.ratio, low.collision.energy, high.collision.energy) == (True, 20, 30)
    assert_allclose(powers.observed, np.sqrt(2) * np.array([0.01, -0.2]))
    assert len(read_text(text, energy=30, **PROTONS)) == 1


@pytest.mark.parametrize(
    ("ranks", "tensors"),
    [(2, "-0.2"), (2, "-0.2 0.7"), (2, "0.1E-16 -0.2"), (3, "-0.2 0.1 0.1 0.1\n 0.7")],
    ids=["plain", "with Kyy", "with T10", "wrapped"],
)
def test_it11_is_found_among_the_tensors(read_text, ranks, tensors):
    rows = f" 5.0 0.98 {tensors}\n 30.0 0.5 {tensors}\n"
    text = f"#   2 angles,  {ranks} tensor ranks for 0=projectile\n" + curve(20, rows)
    ratios, powers = read_text(text, observables="all", **PROTONS)
    assert_allclose([ratios.observed, powers.observed / np.sqrt(2)], [[0.98, 0.5], [-0.2, -0.2]])


def test_frescox_divides_by_rutherford_even_for_identical_particles(read_text):
    """Where only the Coulomb force acts, Mott's cross section at 90 degrees is 4 Rutherford's."""
    (data,) = read_text(curve(4, " 5.0 1.0\n 90.0 4.0\n"), projectile="12C", target="12C")
    assert data.values[1] == pytest.approx(4 * 10 * (36 * 1.43996 / (4 * 2)) ** 2 * 4, rel=1e-4)


def test_fort_16_holds_millibarns_for_neutrons_and_on_request(read_text):
    text = curve(20, " 5.0 7.1E+05\n 30.0 500.\n")
    assert not read_text(text, **PROTONS)[0].ratio
    assert not read_text(text, projectile="n", target="58Ni")[0].ratio


def test_a_search_file_with_several_sets(tmp_path):
    (tmp_path / "far.dat").write_text("40 0.2 0.1\n60 0.1 0.1\n")
    (tmp_path / "search").write_text(
        "'a.in' 'a.out'\n0 4\n"
        " &data iscale=1 energy=20.\n   data_file='far.dat' /\n"
        " &data type=0 k=1 q=1 abserr=.true. energy=20. /\n 40 -0.1 0.01\n&\n"
        " &data ia=2 energy=20. /\n 40 3. 0.1\n&\n"
        " &data type=3 ic=0 ia=1 iscale=2 abserr=T /\n 20. 1000. 30.\n"
    )
    sigma, powers, reaction = read(tmp_path / "search", observables="all", **PROTONS)
    assert_allclose([sigma.observed, sigma.error], [[200, 100], [20, 10]])
    assert_allclose([powers.observed[0], powers.error[0]], np.sqrt(2) * np.array([-0.1, 0.01]))
    assert (reaction.kind, reaction.observed[0], reaction.error[0]) == ("reaction", 1000, 30)
    assert "not read: inelastic" in sigma.source


def test_a_search_file_that_is_short_of_points_is_refused(refusal):
    assert "phase shifts" in refusal(" &data type=4 jtot=1.5 par=-1 /\n 1 11 0.2\n&\n", **PROTONS)
    assert "points is 3" in refusal(" &data points=3 energy=9 /\n 40 3. 0.1\n&\n", **PROTONS)


def test_talys_before_version_2(read_text, refusal):
    text = (
        "# p +  58Ni Elastic scattering angular distribution\n# E-incident =   14.00000\n# \n"
        "# # angles   =   3\n# Angle xs Direct Compound c.s/Rutherford\n"
        "  0.0 1.0E+30 1.0E+30 2.0 1.0\n 90.0 1.2E+01 1.0E+01 2.0 0.4\n180.0 7.0 5.0 2.0 0.9\n"
    )
    (data,) = read_text(text)
    assert (str(data.collision), data.observed.tolist()) == ("p + 58Ni at 14 MeV", [10, 5])
    assert "Coulomb scattering is infinite there: line 6" in data.source
    assert read_text(text, columns="angle,cross_section,...")[0].observed.tolist() == [12, 7]
    assert read_text(text, columns="angle,skip,cross_section,...")[0].observed.tolist() == [10, 5]
    assert "Legendre" in refusal(text.replace("angular distribution", "Legendre coefficients"))


def test_talys_for_protons_in_version_2(read_text):
    text = (
        "# header: \n#   title: Ni58(p,el) angular distribution at 1.400000E+01 MeV\n"
        "#   nuclide: Ni58\n#   type: (p,el)\n#   E-incident [MeV]:  1.400000E+01\n"
        "##  Angle  xs  Direct  Compound  xs/Rutherford  Nuc+interfer.\n"
        "##  [deg]  [mb/sr]  [mb/sr]  [mb/sr]  []  []\n 90. 12. 10. 2. 0.4 -20.\n"
    )
    both = read_text(text + text.replace("1.400", "1.600"))
    assert [(data.collision.energy, data.observed[0]) for data in both] == [(14, 10), (16, 10)]
