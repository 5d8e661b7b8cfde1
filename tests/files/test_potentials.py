import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj

R = np.round(np.arange(0, 14.01, 0.2), 10)
V, W = -100 / (1 + np.exp((R - 4.5) / 0.7)), -20 / (1 + np.exp((R - 5) / 0.5))


def rows(*columns, separator=" "):
    return "".join(
        separator.join(f"{x:.10g}" for x in row) + "\n" for row in zip(*columns, strict=True)
    )


def block(comment, *columns):
    """Frescox reads in free format, so five numbers to a line will do."""
    numbers = [f"{x:.8E}" for x in np.column_stack(columns).ravel()]
    lines = [" ".join(numbers[n : n + 5]) for n in range(0, len(numbers), 5)]
    return "\n".join([comment, f"{len(R)} 0.2 0.0", *lines, ""])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("potentials")

    def run(text, **options):
        (tmp_path / "potential.dat").write_text(text)
        return sj.read_potential(tmp_path / "potential.dat", **options)

    return run


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (rows(R, V), {}, V),
        ("# M3Y folding at 104 MeV\n" + rows(R, V, W), {}, V + 1j * W),
        ("W (MeV),r (fm),V (MeV)\n" + rows(W, R, V, separator=","), {}, V + 1j * W),
        ("r;U(r)\nfm;keV\n" + rows(R, 1e3 * V, separator=";").replace(".", ","), {}, V),
        ("R [fm]  V_fold [MeV]  Vcoul [MeV]\n" + rows(R, V, 1 + R), {}, V),
        (rows(R, -V, -W), {"scale": -1}, V + 1j * W),
        (rows(R, V, -W), {"scale": "1,-1"}, V + 1j * W),
        (rows(R, R, V, R), {"columns": "r,skip,real,skip"}, V),
        (rows(R[::-1], V[::-1]), {}, V),
        (block("folded", V), {}, V),
        (block("", V, W), {}, V + 1j * W),
        (block("real", V) + block("imaginary", W), {"columns": "real,imaginary"}, V + 1j * W),
        ("r,V,Remarks\n" + rows(R, V, separator=",").replace("\n", ",checked\n"), {}, V),
        ("# at 500 keV, by K. Amos\nr U_M3Y\n" + rows(R, V), {}, V),
        ("# 3:15 pm: rv 1.2, rW = 1.3, k = 2 fm^-1, K = 270 MeV\n" + rows(R, V), {}, V),
        ("r fm,V keV\n" + rows(R, 1e3 * V, separator=","), {}, V),
        (f"# folded\n{len(R)}\n0.2\n0.0\n" + rows(V), {}, V),
        (f"104\n{len(R)}, 0.2, 0. ! points\n" + rows(V, W) + "the end\n", {}, V + 1j * W),
        (block("folded", V)[:-1] + " 0.0 0.0 0.0 0.0\n", {}, V),
        (f"folded\n{len(R)} 0.2 0\n" + rows(V[:-4]) + "4*0.0\n", {}, V * (R < 13.3)),
        (block("", V) + block("", W), {"columns": "real,imaginary"}, V + 1j * W),
    ],
    ids=range(21),
)
def test_each_layout_gives_the_same_numbers(read, text, options, expected):
    table = read(text, **options)
    assert_allclose(table.r, R, atol=1e-12)
    assert_allclose(table.values, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows(R, -V), "sign is in doubt; pass --potential-scale=-1"),
        (rows(R, V, -W), "imaginary part is positive"),
        ("r (bohr),V (hartree)\n" + rows(R, V, separator=","), "the unit of"),
        ("# in keV\n" + rows(R, V), "speaks of keV"),
        (rows(R[:30], V[:30]), r"potential\.dat: the table ends"),
        (rows(R, V, W, W), "4 columns"),
        ("r,V,density\n" + rows(R, V, W, separator=","), "name each once"),
        (rows(R, V) + rows(R, W), "line 72: the radii do not rise"),
        (rows(R[:9], V[:9]) + "1.8 n/a\n" + rows(R[10:], V[10:]), "line 10"),
        (block("folded", V)[:-16], "cut short"),
        (block("real", V) + block("imaginary", W), "another block"),
        ("# V is in keV\n# r (fm)   V\n" + rows(R, V), "speaks of keV"),
        ("# r in bohr\nr  V (MeV)\n" + rows(R, V), "speaks of bohr"),
        ("# energies in K\n" + rows(R, V), "speaks of K"),
        ("# Kelvin\n" + rows(R, V), "speaks of Kelvin"),
        ("# well depth 99.5 cm^-1\n" + rows(R, V), "speaks of cm"),
        ("r V_K\n" + rows(R, V), "speaks of K"),
        ("r V/cm-1\n" + rows(R, V), "name each once"),
        ("r 10*V\n" + rows(R, V), "name each once"),
        ("r Z(r)\n" + rows(R, V), "name each once"),
        ("# the second column is r*V(r)\n" + rows(R, V), r"speaks of r\*V"),
        ("# r r V(r)\n" + rows(R, V), "speaks of r r V"),
        (block("folded, in eV", V), "speaks of eV"),
        (rows(R, 0 * R, V), "3 columns"),
        (" 0 0 1 1 0\n" + rows(R, V, W, separator="    "), "line 1: this line has 5 cells"),
    ],
    ids=range(25),
)
def test_what_is_in_doubt_is_named(read, text, message):
    with pytest.raises(sj.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("heading", "factor"),
    [("r*V(r)", R), ("rV", R), ("V*r", R), ("r U (keV fm)", 1e3 * R), ("r^2 V [MeV fm^2]", R**2)],
)
def test_a_potential_times_the_radius_is_divided_by_it(read, heading, factor):
    table = read(f"# r   {heading}\n" + rows(R, factor * V))
    assert_allclose([table.r, table.values], [R[1:], V[1:]], rtol=1e-8)


@given(st.integers(1, 12), st.booleans(), st.booleans(), st.sampled_from([" ", ",", "\n"]))
def test_a_fort_4_is_read_however_its_lines_break(read, width, is_complex, is_padded, mark):
    def free(comment, values):
        cells = [f"{x:.9E}" for x in (values.view(float) if is_complex else values.real)]
        cells += ["0.0"] * (-len(cells) % width * is_padded)
        lines = [" ".join(cells[n : n + width]) for n in range(0, len(cells), width)]
        return "\n".join([comment, mark.join([str(len(R)), "0.2", "0"]), *lines, ""])

    table = read(free("central", V + 1j * W) + free("spin-orbit", W + 0j))
    assert_allclose(table.values, V + 1j * W * is_complex, rtol=1e-8)
    assert_allclose(table.spin_orbit.values, W, rtol=1e-8)
