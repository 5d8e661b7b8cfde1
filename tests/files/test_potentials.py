import numpy as np
import pytest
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


@pytest.fixture
def read(tmp_path):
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
    ],
    ids=range(13),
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
    ],
    ids=range(11),
)
def test_what_is_in_doubt_is_named(read, text, message):
    with pytest.raises(sj.InputError, match=message):
        read(text)
