"""However a table is saved, it holds the same numbers."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabjax.base import checks
from stabjax.base.checks import InputError
from stabjax.files.headings import understand
from stabjax.files.reader import read

ROWS = "0,-0.5,0.01\n1,0.25,0.02\n2,0.125,0.03\n"
SPACED = ROWS.replace(",", " ")
CLEAN = "l,delta,error\n" + ROWS

LAYOUTS = {
    "no header": ROWS,
    "no header, a title": "Table 1\n" + SPACED,
    "no header, a title of numbers": "k = 1 R = 8\n12 eV electrons on argon\n" + SPACED,
    "no header, prose": "# l and delta\n# phase shifts\n" + SPACED,
    "header in a comment": "# argon\n# l delta error\n# by Williams\n" + ROWS,
    "header after a label": "# columns: l, delta, error\n" + SPACED,
    "title and footnote": "Argon, 12 eV,\n,,\n" + CLEAN + ",,\nSource: Williams 1979,,\n",
    "symbols": "ℓ,δ (rad),Δδ (rad)\n" + ROWS,
    "capitals": "L,DELTA,SIGMA\n" + ROWS,
    "several words": "l phase shift (rad) error (rad)\n" + SPACED,
    "row of units": "l,delta,error\n,rad,rad\n" + ROWS,
    "order": "error,delta,l\n0.02,0.25,1\n0.01,-0.5,0\n0.03,0.125,2\n",
    "index": ",l,delta,error\n0,0,-0.5,0.01\n1,1,0.25,0.02\n2,2,0.125,0.03\n",
    "printed index": "  l delta error\n1 0 -0.5 0.01\n2 1 0.25 0.02\n3 2 0.125 0.03\n",
    "Fortran": "0 -5.0D-01 1.0d-2\n1 .25E+00 2.0-2\n2 +1.25-01 3E-2\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "quoted commas": 'l,delta,error\n0,"-0,5","0,01"\n1,"0,25","0,02"\n2,"0,125","0,03"\n',
    "aligning tabs": "l\tdelta\terror\n0\t-0.5\t\t0.01\n1\t\t0.25\t0.02\n2\t0.125\t0.03\n",
    "an empty column": "l\tnote\tdelta\terror\n"
    + re.sub(r"(?m)^\d", "\\g<0>\t", ROWS.replace(",", "\t")),
    "Markdown": "| l | delta | error |\n|---|---|---|\n|" + ROWS.replace(",", " | "),
    "plus-minus": "l delta error\n0 -0.5 ± 0.01\n1 0.25 ± 0.02\n2 0.125 ± 0.03\n",
    "percent": "l,delta,error\n0,-0.5,2%\n1,0.25,8%\n2,0.125,24 %\n",
    "a column of text": "l,wave name,delta,error\n0,s,-0.5,0.01\n1,p,0.25,0.02\n2,d,0.125,0.03\n",
    "repeated header": CLEAN.replace("\n2,", "\nl,delta,error\n2,"),
    "comments among rows": CLEAN.replace("\n1,", " # s wave\n# 1,9,9\n\n1,"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "no l": "delta,error\n-0.5,0.01\n0.25,0.02\n0.125,0.03\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_changes_nothing(read_text, text):
    (data,) = read_text(text, k=1)
    assert data.l.tolist() == [0, 1, 2]
    assert data.delta.tolist() == [-0.5, 0.25, 0.125]
    np.testing.assert_allclose(data.error, [0.01, 0.02, 0.03])


@settings(max_examples=80)
@given(
    shifts=st.lists(st.floats(-1.5, 1.5).filter(lambda x: abs(x) > 1e-30), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Données à 20°", "# run 7; 3, 4"]),
    comment=st.sampled_from(["", "# ", "%"]),
    order=st.permutations([0, 1, 2]),
)
def test_numbers_come_back_exactly(
    read_text, shifts, marks, encoding, ending, title, comment, order
):
    separator, decimal = marks
    rows = [["l", "delta", "error"], *([str(l), repr(x), "0.5"] for l, x in enumerate(shifts))]
    lines = [separator.join(row[i].replace(".", decimal) for i in order) for row in rows]
    text = title + ending + comment + ending.join(lines)
    (data,) = read_text(text.encode(encoding), k=1)
    assert data.delta.tolist() == shifts
    assert data.error.tolist() == [0.5] * len(shifts)


PIECES = [
    "l",
    "delta",
    "angle",
    "xs",
    "k",
    "energy",
    "error",
    "delta0",
    "0",
    "1",
    "2.5",
    "-",
    "1e999",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, *',,;\t  \n\n\n#"|({%']), max_size=30))
def test_any_text_is_read_or_refused(read_text, pieces):
    with contextlib.suppress(InputError):
        for data in read_text("".join(pieces), k=1):
            assert np.isfinite(data.observed).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("theta_cm_deg", ("angle", "degrees", "cm", None)),
        ("θ_lab (°)", ("angle", "degrees", "lab", None)),
        ("dσ/dΩ [µb/sr]", ("cross_section", "ub/sr", None, None)),
        ("DCS (a₀² sr⁻¹)", ("cross_section", "bohr^2/sr", None, None)),
        ("dsdo_mb_per_sr", ("cross_section", "mb/sr", None, None)),
        ("xs (1e-16 cm2/sr)", ("cross_section", "cm^2/sr", None, None)),
        ("σ/σ_R", ("cross_section", "ratio", None, None)),
        ("ratio_to_rutherford", ("cross_section", "ratio", None, None)),
        ("dXS(b/steradian)", ("error", "b/sr", None, None)),
        ("angle_err", ("", None, None, None)),
        ("δ₂", ("delta", None, None, 2)),
        ("delta_p (deg)", ("delta", "degrees", None, 1)),
        ("delta/deg", ("delta", "degrees", None, None)),
        ("Im(S)", ("s_im", None, None, None)),
        ("Ecm (keV)", ("energy", "keV", "cm", None)),
        ("k (1/fm)", ("k", "1/fm", None, None)),
        ("rel. error", ("error", "fraction", None, None)),
    ],
)
def test_headings(text, expected):
    heading = understand(text)
    assert (heading.role, heading.unit, heading.frame, heading.wave) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("l,delta\n", "no rows"),
        (b"PK\x03\x04\x00\x01", "not a text file"),
        (CLEAN.replace("0.25", "0.2x"), "line 3: delta is '0.2x'"),
        (CLEAN.replace("0.25", "nan"), "line 3: delta has no value"),
        (CLEAN.replace("0.25", "inf"), "line 3: delta is 'inf'"),
        ("l,delta\n0,abc\n1,0.5\n", "line 2: delta is 'abc'"),
        ("l,delta\nzero,abc\n1,0.5\n", "line 2"),
        ("l,delta\n0,0.5\none,abc\n2,0.5\n", "line 3"),
        ("O -0.5\n1 0.25\n2 0.1\n", "line 1: l is 'O'"),
        ("l,delta\n0,-0,5\n1,0,25\n", "line 2: the row has 3 cells"),
        ("l;delta\n0;1.234\n1;0,5\n", "thousands"),
        (CLEAN.replace("\n1,", "\n#REF!,"), "line 3: l is '#REF!'"),
        (CLEAN.replace("\n0,", "\n#REF!,"), "line 2: l is '#REF!'"),
        ("x,y\n0,-0.5\n1,0.25\n", "--columns"),
        ("l,delta,delta\n" + ROWS, "both"),
        ("0 0 -0.5\n1 1 0.2\n", "--columns"),
        ("l  delta  error\n0  0.500  0.01\n1         0.02\n", "line 3: a cell is empty"),
        ("l,delta\n" + "0,1\n" * (checks.MAX_ROWS + 1), "limit"),
        ("1," * checks.MAX_LINE_LENGTH, "limit"),
        ("\n" * checks.MAX_LINES + CLEAN, "limit"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_bad_files_are_refused_with_their_place(refusal, content, words):
    message = refusal(content, k=1)
    assert "data.txt" in message
    assert words in message


def test_paths_that_hold_no_table(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(checks.MAX_FILE_BYTES + 1)
    for name, words in (("absent", "no such file"), ("", "directory"), ("huge", "limit")):
        with pytest.raises(InputError, match=words):
            read(tmp_path / name, k=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252", "cp1250"])
@pytest.mark.parametrize("comments", [0, 30_000])
def test_a_symbol_is_decoded_however_late_it_comes(read_text, encoding, comments):
    text = "# a comment\n" * comments + "l,delta (°)\n0,–45 ± 9\n"
    (data,) = read_text(text.encode(encoding), k=1)
    np.testing.assert_allclose([data.delta[0], data.error[0]], [-np.pi / 4, np.pi / 20])
