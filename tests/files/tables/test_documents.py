"""Tables in LaTeX and in workbooks."""

import io
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_allclose

from stabjax.base.checks import MAX_FILE_BYTES

NEUTRONS = {"projectile": "n", "target": "40Ca", "energy": 14}

PAPER = r"""\documentclass{article}
\begin{document}
\begin{table}
\caption{The set-up.}
\begin{tabular}{ll} Beam & neutrons \\ Target & calcium \\ \end{tabular}
\end{table}
\begin{table}[h]
\caption{Elastic scattering at 14~MeV.} % of neutrons
\begin{tabular}{@{}r S[table-format=3.1] c@{}}
\toprule
$\theta_\mathrm{cm}$ & {$\frac{d\sigma}{d\Omega}$} & $A_y$ \\
(deg) & (mb/sr) & \\
\midrule
20 & $(4.00 \pm 0.08) \times 10^{2}$ & $-0.10(2)$ \\
40 & 30(3)\footnote{Repeated.}       & $0.25^{+0.04}_{-0.02}$ \\[2pt]
60 & $5 \pm 1$                       & --- \\
\bottomrule
\end{tabular}
\end{table}
\end{document}
"""


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_the_table_of_a_paper(read_text, refusal):
    sigma, powers = read_text(PAPER, observables="all", **NEUTRONS)
    assert_allclose(
        [sigma.angles, sigma.observed, sigma.error], [[20, 40, 60], [400, 30, 5], [8, 3, 1]]
    )
    assert_allclose([powers.observed, powers.error], [[-0.1, 0.25], [0.02, 0.03]])
    assert "line 16: " in refusal(PAPER.replace(r"$5 \pm 1$", "five"), **NEUTRONS)
    assert "cut short" in refusal(PAPER.partition(r"\bottomrule")[0], **NEUTRONS)


def test_a_sheet_may_start_anywhere_and_show_per_cent(read_text):
    rows = [["Run 7"], [], [None, "Angle\n(deg)", "xs (mb/sr)", "error"], [None, 20, 400, 0.02]]
    book = workbook(Notes=[["Measured in May"]], Data=[*rows, [None, 40, 30, 0.1]])
    for cell in ("D4", "D5"):
        book["Data"][cell].number_format = "0%"
    (data,) = read_text(saved(book), **NEUTRONS)
    assert_allclose([data.angles, data.observed, data.error], [[20, 40], [400, 30], [8, 3]])


def test_sheets_are_chosen_by_name(read_text, refusal):
    content = saved(workbook(Ca=[["angle", "xs"], [20, 4]], Pb=[["angle", "xs"], [20, 7]]))
    assert "--subentry from Ca, Pb" in refusal(content, **NEUTRONS)
    assert read_text(content, subentry="pb", **NEUTRONS)[0].observed[0] == 7


def test_a_workbook_may_not_unpack_without_limit(refusal):
    content = io.BytesIO(saved(workbook(Data=[["angle", "xs"], [20, 4]])))
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(MAX_FILE_BYTES))
    assert "unpacks to over" in refusal(content.getvalue(), **NEUTRONS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\x1f\x8b\x08\x00", "compressed archive"),
        (b"%PDF-1.7", "a PDF"),
        (b"\xd0\xcf\x11\xe0\xa1", ".xls"),
        ('{"x": [1, 2], "y": [3, 4]}', "JSON"),
        ("[[20, 4.0],\n [40, 3.0]]", "JSON"),
        ("<!DOCTYPE html>\n<table>", "HTML"),
        ("p + Ni\nNAMELIST\n &FRESCO hcm=0.1 /\n", "an input of Frescox"),
    ],
)
def test_other_files_are_refused_for_what_they_are(refusal, content, words):
    assert words in refusal(content, **NEUTRONS)


def test_a_workbook_that_repeats_a_long_text_is_refused(refusal):
    assert "5,000,000 characters" in refusal(saved(workbook(a=[["x" * 32_000]] * 160)), k=1)


def test_hepdatas_errors_without_labels_add_in_quadrature(read_text):
    (data,) = read_text(
        "#: name: Table 1\n#: RE,N CA40 --> N CA40\n#: EKIN [MEV],30\n"
        "THETA(RF=CM) [DEG],D(SIG)/DOMEGA [MB/SR],error_1 +,error_1 -,error_2 +,error_2 -\n"
        "20,800,3,-3,4,-4\n40,100,5%,-5%,12,-12\n60,10,2,-1,,\n"
    )
    assert_allclose(data.error, [5, 13, 1.5])
