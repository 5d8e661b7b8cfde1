import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stabjax.base.checks import InputError
from stabjax.files.reader import contents, read


def section(keyword, *rows):
    lines = [f"{keyword:11}{len(rows[0]):11}{len(rows) - 2:11}"]
    for row in rows:
        lines += ["".join(f"{c:11}" for c in row[i : i + 6]) for i in range(0, len(row), 6)]
    return [*lines, "END" + keyword]


def entry(*rows, reaction="(6-C-12(N,EL)6-C-12,,DA)", bib=()):
    """An invented entry, with record numbers in columns 67 to 80."""
    lines = [
        "ENTRY            Z9999",
        "SUBENT        Z9999001",
        *section("COMMON", ["EN", "ERR-1"], ["KEV", "PER-CENT"], [" 1.4000+4", " 3."]),
        "ENDSUBENT",
        "SUBENT        Z9999002",
        "BIB",
        f"REACTION   {reaction}",
        *bib,
        "ENDBIB",
        *section("DATA", *rows),
        "ENDSUBENT",
    ]
    return "".join(f"{line:66}Z9999002{n:05}\n" for n, line in enumerate(lines))


PLAIN = entry(["ANG-CM", "DATA-CM", "ERR-S"], ["ADEG", "B/SR", "PER-CENT"], ["30.", "0.5", "2."])


def test_everything_comes_from_the_file(read_text):
    (data,) = read_text(PLAIN)
    assert_allclose([data.angles[0], data.observed[0], data.error[0]], [30, 500, 10])
    assert str(data.collision) == "n + 12C at 14 MeV"
    assert "not added: ERR-1 = 3%" in data.source
    assert read_text(PLAIN, subentry="Z9999.002", energy=14) == (data,)


def test_wrapped_rows_blank_values_and_two_units(read_text):
    text = entry(
        ["COS-CM", "ERR-2", "ERR-3", "DATA", "DATA", "ERR-S", "ERR-T"],
        ["NO-DIM", "PER-CENT", "PER-CENT", "MB/SR", "MU-B/SR", "PER-CENT", "MB/SR"],
        ["0.5", "1.", "", "2.0 E+01", "", "1.", "2."],
        ["0.", "1.", "", "", "", "", ""],
        ["-0.5", "2.", "", "", "500.", "1.", "1.-1"],
    )
    (data,) = read_text(text)
    assert_allclose([data.angles, data.observed, data.error], [[60, 120], [20, 0.5], [2, 0.1]])


def test_laboratory_headings(read_text):
    # For equal masses the angle doubles, and the cross section falls by 4 cos(angle).
    for heading, value in (("DATA", 50), ("DATA-CM", 100)):
        text = entry(["ANG", heading], ["ADEG", "MB/SR"], ["60.", "100."])
        (data,) = read_text(text, masses=(1, 1))
        assert_allclose([data.angles[0], data.observed[0]], [120, value])


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (PLAIN, {"target": "40Ca"}, "the data is for n + 12C"),
        (PLAIN, {"energy": 20}, "choose --energy from 14 MeV"),
        (PLAIN, {"k": 1}, "leave out --k"),
        (PLAIN, {"unit": "mb/sr"}, "is in b/sr"),
        (PLAIN, {"subentry": 3}, "from 002 (n + 12C)"),
        (PLAIN.replace("B/SR     ", "B/MEV    "), {}, "line 15: the unit of DATA-CM is B/MEV"),
        (PLAIN.replace("0.5", "0 5"), {}, "line 16: DATA-CM is '0 5'"),
        (PLAIN.replace(",,DA)    ", ",,DA,,LEG)"), {}, "no elastic"),
        (PLAIN.replace("N,EL) ", "N,INL)").replace("N,EL)", "N,P) "), {}, "no elastic"),
        (PLAIN.partition("ENDDATA")[0], {}, "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_refusals(refusal, text, options, words):
    assert words in refusal(text, **options)


@settings(max_examples=200)
@given(st.integers(0, 17), st.integers(0, 35), st.sampled_from(["", " " * 11, "\n", "9", "-", "{"]))
def test_a_damaged_entry_is_read_or_refused(read_text, row, column, text):
    lines = PLAIN.split("\n")
    lines[row] = lines[row][:column] + text + lines[row][column + max(len(text), 1) :]
    with contextlib.suppress(InputError):
        assert all(np.isfinite(data.observed).all() for data in read_text("\n".join(lines)))


def two_errors(first, second, *analysis, sizes=("5.", "2.", "4.")):
    """Two points of 100 mb/sr: a constant error in per cent, and one that varies."""
    return entry(
        ["ANG-CM", "DATA", first, second],
        ["ADEG", "MB/SR", "PER-CENT", "MB/SR"],
        ["30.", "100.", sizes[0], sizes[1]],
        ["60.", "100.", sizes[0], sizes[2]],
        bib=[f"{'' if n else 'ERR-ANALYS':11}{line}" for n, line in enumerate(analysis)],
    )


@pytest.mark.parametrize(
    ("heading", "analysis", "errors", "normalization"),
    [
        ("DATA-ERR", ["(DATA-ERR) No information"], np.hypot(5, [2, 4]), None),
        ("DATA-ERR", ["(DATA-ERR) Uncertainty of the absolute normalisation"], [2, 4], 0.05),
        ("DATA-ERR1", ["(DATA-ERR1) Error in absolute cross section"], [2, 4], 0.05),
        ("DATA-ERR", ["(DATA-ERR) Point to point, not normalization"], np.hypot(5, [2, 4]), None),
        ("DATA-ERR", ["(DATA-ERR) Includes statistics and peak fitting"], [5, 5], None),
        ("DATA-ERR", ["(DATA-ERR) Total uncertainty"], [5, 5], None),
        ("DATA-ERR", ["(DATA-ERR) Fitting. It includes ERR-S"], [5, 5], None),
        ("DATA-ERR", ["(DATA-ERR) Does not include statistics"], np.hypot(5, [2, 4]), None),
        ("DATA-ERR", ["(DATA-ERR) Fits, statistics not included"], np.hypot(5, [2, 4]), None),
        ("ERR-T", ["(ERR-T) All"], [5, 5], None),
        ("ERR-1", ["(ERR-1) Target thickness"], [2, 4], None),
    ],
)
def test_no_error_counts_twice(read_text, heading, analysis, errors, normalization):
    (data,) = read_text(two_errors(heading, "ERR-S", *analysis))
    assert_allclose(data.error, errors)
    assert data.normalization_error == pytest.approx(normalization)
    assert analysis[0] in data.source


@pytest.mark.parametrize(
    ("heading", "words", "share"),
    [("ERR-SYS", "All", 0.05), ("ERR-2", "Absolute normalization", 0.05), ("ERR-2", "Fit", None)],
)
def test_a_systematic_error_is_kept_for_the_error_model(read_text, heading, words, share):
    (data,) = read_text(two_errors(heading, "ERR-S", f"({heading}) {words}"))
    assert_allclose(data.error, [2, 4])
    assert (data.systematic_error, data.normalization_error) == (share, None)


def test_a_digitising_error_does_not_stand_in_for_a_missing_one(read_text):
    (data,) = read_text(two_errors("ERR-DIG", "DATA-ERR", sizes=("0.1", "8.", "")))
    assert_allclose(data.error, np.hypot([8, 8], 0.1))
    assert "like the neighbours" in data.source


def test_an_energy_without_errors_takes_those_beside_it(read_text):
    rows = [["5.", "30.", "100.", "2."], ["6.", "30.", "200.", ""], ["7.", "30.", "100.", "4."]]
    text = entry(["EN", "ANG-CM", "DATA", "ERR-S"], ["MEV", "ADEG", "MB/SR", "MB/SR"], *rows)
    assert_allclose([data.error[0] for data in read_text(text)], [2, 6, 4])


def test_an_impossible_cosine_is_left_out_and_named(read_text):
    rows = [["0.5", "1."], ["0.", "2."], ["-1.02", "3."]]
    (data,) = read_text(entry(["COS-CM", "DATA"], ["NO-DIM", "MB/SR"], *rows))
    assert_allclose(data.angles, [60, 90])
    assert "line 18 (cosine -1.02)" in data.source


@pytest.mark.parametrize(
    ("code", "angle", "bib", "expected"),
    [
        (",,DA)", "4.", [], 4 + np.degrees(np.arcsin(7 * np.sin(np.radians(4))))),
        (",,DA)", "4.", ["PART-DET   (P)"], 172),
        (",,DA,RSD)", "4.", [], 172),
        (",,DA)", "30.", [], 120),  # which the projectile cannot reach
    ],
)
def test_a_heavy_beam_may_be_measured_by_its_recoils(read_text, code, angle, bib, expected):
    reaction = "(1-H-1(4-BE-7,EL)1-H-1" + code
    text = entry(["ANG", "DATA-CM"], ["ADEG", "MB/SR"], [angle, "1."], reaction=reaction, bib=bib)
    assert_allclose(read_text(text, masses=(7, 1))[0].angles, [expected])


def test_the_excitation_of_the_compound_nucleus_gives_the_energy(read_text):
    # 16O lies 7.162 MeV below 12C and an alpha particle.
    rows = ["E-EXC-CMP", "ANG-CM", "DATA"], ["MEV", "ADEG", "MB/SR"], ["10.162", "90.", "1."]
    text = entry(*rows, reaction="(6-C-12(A,EL)6-C-12,,DA)").replace("EN         ", "EN-RSL     ")
    assert read_text(text)[0].collision.energy == pytest.approx(4.0, abs=2e-3)


@pytest.mark.parametrize(
    ("beam", "code", "values", "expected"),
    [
        ("P", ",,ANA", ["0.3", "-0.6"], [0.3, -0.6]),
        ("P", "", ["30.", "-60."], [0.3, -0.6]),
        ("D", ",,ANA", ["0.3", "-0.6"], [0.3, -0.6]),
        ("D", ",,VAP", ["0.3", "-0.6"], np.array([0.6, -1.2]) / np.sqrt(3)),
        ("3-LI-7", ",,ANA", ["0.3", "-0.6"], [0.3, -0.6]),
        ("3-LI-6", ",,VAP", ["0.3", "-0.6"], np.array([0.6, -1.2]) / np.sqrt(3)),
    ],
)
def test_forms_of_an_analysing_power(read_text, beam, code, values, expected):
    rows = ["ANG-CM", "DATA"], ["ADEG", "NO-DIM"], ["30.", values[0]], ["60.", values[1]]
    (data,) = read_text(entry(*rows, reaction=f"(6-C-12({beam},EL)6-C-12,,POL/DA{code})"))
    assert_allclose(data.observed, expected)


@pytest.mark.parametrize(
    ("reaction", "words"),
    [
        ("(6-C-12(D,EL)6-C-12,20,POL/DA,,TAP)", "tensor analysing powers"),
        ("(6-C-12(PIP,EL)6-C-12,,DA)", "pion scattering"),
        ("(6-C-12(G,EL)6-C-12,,DA)", "photon scattering"),
        ("(6-C-12(N,INL)6-C-12,PAR,DA)", "inelastic scattering"),
        ("(6-C-12(N,EL),,WID)", "resonance parameters"),
        ("(1-H-WTR(N,TOT),,SIG)", "chemical compound"),
        ("((6-C-12(N,EL)6-C-12,,DA)/(1-H-1(N,EL)1-H-1,,DA))", "a ratio or sum of reactions"),
        ("(6-C-12(N,EL)6-C-12,,DA,,FCT)", "times a factor"),
    ],
)
def test_what_cannot_be_used_is_named(refusal, reaction, words):
    rows = ["ANG-CM", "DATA"], ["ADEG", "NO-DIM"], ["30.", "0.5"]
    assert words in refusal(entry(*rows, reaction=reaction))


def test_cross_sections_that_are_called_a_ratio_are_warned_of(read_text):
    rows = ["ANG-CM", "DATA"], ["ADEG", "NO-DIM"], ["10.", "4.+5"]
    text = entry(*rows, reaction="(20-CA-40(A,EL)20-CA-40,,DA,,RTH)")
    with pytest.warns(UserWarning, match="--unit mb/sr"):
        assert read_text(text)[0].ratio
    assert not read_text(text, unit="mb/sr")[0].ratio


def test_analysing_powers_in_a_subentry_of_their_own(read_text, tmp_path):
    rows = ["ANG-CM", "DATA"], ["ADEG", "NO-DIM"], ["30.", "0.5"]
    text = followed(PLAIN, entry(*rows, reaction="(6-C-12(N,EL)6-C-12,,POL/DA,,ANA)"))
    (alone,) = read_text(text, subentry=2, observables="all")
    assert "analysing powers (--subentry 003)" in alone.source
    for options in (
        {"observables": "all"},
        {"subentry": "2,3"},
        {"subentry": 2, "observables": "all", "companions": True},
    ):
        assert [data.observed[0] for data in read_text(text, **options)] == [500, 0.5]

    (path := tmp_path / "entry.x4").write_text(text)
    assert [item.label for item in contents(path)] == ["002", "003"]
    (item,) = contents(path, observables="all", companions=True)
    assert (item.subentry, item.energy, item.points) == ("002", 14, 2)


def test_a_whole_entry_is_listed(published):
    items = contents(published / "exfor" / "O0032.x4", observables="all")
    assert len({item.label for item in items}) == 25
    assert all(len(item.data) == 2 and item.energy == 65 for item in items)
    labels = [item.label for item in contents(published / "exfor" / "10871.x4")]
    assert labels == [f"002-{energy}MeV" for energy in (7, 9, 11, 20, 26)]


def test_alpha_particles_on_calcium(published):
    path = published / "exfor" / "D0216.x4"
    with pytest.raises(InputError, match=r"--subentry from 002 .* 009 \(alpha \+ 40Ca\)"):
        read(path)
    (data,) = read(path, subentry="009", add_error="10%", max_angle=35)
    assert (len(data.angles), data.angles[0], data.observed[0]) == (63, 5.29, 33760)
    assert data.error[0] == pytest.approx(np.hypot(4462, 3376))
    assert "63 of 112" in data.source
    assert "ERR-1 = 5%" in data.source
    assert "superseded (see D0255002)" in read(path, subentry=10)[0].source


def test_ratios_with_blank_errors(published):
    path = published / "exfor" / "C1387.x4"
    (data,) = read(path, subentry=2)
    assert data.error is None and "errors for 6 of 61, too few" in data.source
    (data,) = read(path, subentry=3, add_error="10%")
    assert data.ratio
    assert_allclose(data.error[1:3], [np.hypot(0.013, 0.00687), 0.0246])


def test_five_energies(published):
    sets = read(published / "exfor" / "10871.x4", energy="all")
    assert [data.collision.energy for data in sets] == [7, 9, 11, 20, 26]
    assert sum(len(data.angles) for data in sets) == 116


def test_pointers_tell_cross_sections_from_analysing_powers(published):
    path = published / "exfor" / "O0032.x4"
    subentries = re.findall(r"^SUBENT +O0032(\d+)(.*?)^ENDSUBENT", path.read_text(), re.M | re.S)
    assert len(subentries[1:]) == 25
    for number, text in subentries[1:]:
        headings, _, first, *_ = text.partition("\nDATA ")[2].split("\n")[1:]
        cells = [first[headings.index(name) :][:11] for name in ("DATA      S", "ERR-S     S")]
        (data,) = read(path, subentry=number, add_error=1e-12)
        assert_allclose([data.observed[0], data.error[0]], [float(cell) for cell in cells])


@pytest.mark.parametrize("name", ["D0216", "C1387"])
def test_every_subentry_has_all_its_rows(published, name):
    path = published / "exfor" / f"{name}.x4"
    pattern = rf"^SUBENT +{name}(?!001)(\d+).*?^DATA +\d+ +(\d+)"
    for number, rows in re.findall(pattern, path.read_text(), re.M | re.S):
        (data,) = read(path, subentry=number, add_error="1%")
        assert len(data.angles) == int(rows)


def by_angle(*rows, heading="DATA-CM", unit="MB/SR", **keywords):
    return entry(["ANG-CM", heading], ["ADEG", unit], *rows, **keywords)


def test_a_polarised_target_is_not_a_polarised_beam(refusal):
    for code, bib in (("HE3,ANA", ()), (",ANA", ["INC-SOURCE (POLTR)"])):
        reaction = f"(2-HE-3(P,EL)2-HE-3,,POL/DA,{code})"
        text = by_angle(["30.", "0.1"], heading="DATA", unit="NO-DIM", reaction=reaction, bib=bib)
        assert "polarised target" in refusal(text)


def test_equal_reactions_are_one_measurement(read_text, refusal):
    first, second = "(6-C-12(N,EL)6-C-12,,DA)", "           (6-C-0(N,EL)6-C-0,,DA))"
    assert (
        read_text(by_angle(["30.", "500."], reaction=f"({first}=", bib=[second]))[0].values == 500
    )
    assert "ratio or sum" in refusal(by_angle(["30.", "5."], reaction=f"({first}/", bib=[second]))


def test_angles_of_the_recoil_are_mirrored_if_they_can_be(read_text):
    def text(reaction, energy):
        rows = ["20.", "70."], ["30.", "15."]
        return by_angle(*rows, reaction=reaction).replace(" 1.4000+4", energy)

    assert read_text(text("(8-O-16(8-O-18,EL)8-O-16,,DA,RSD)", " 2.4000+4"))[0].angles[0] == 150
    with pytest.warns(UserWarning, match="taken as the projectile's"):
        assert read_text(text("(1-H-1(2-HE-8,EL)1-H-1,,DA,RSD)", " 5.7600+5"))[0].angles[0] == 20
    with pytest.warns(UserWarning, match="mirrored already"):
        assert read_text(text("(1-H-1(2-HE-8,EL)1-H-1,,DA,RSD)", " 1.2000+5"))[0].angles[0] == 150


def test_a_total_error_hides_no_larger_one(read_text):
    rows = ["ANG-CM", "DATA-CM", "ERR-T", "DATA-ERR"], ["ADEG", "MB/SR", "PER-CENT", "PER-CENT"]
    rows += ["30.", "500.", "10.", "2."], ["60.", "50.", "10.", "40."]
    assert_allclose(read_text(entry(*rows))[0].error, [50, 20])
    (data,) = read_text(entry(*rows, bib=["ERR-ANALYS (ERR-T) Of the absolute cross section."]))
    assert_allclose([*data.error, data.normalization_error], [10, 20, 0.1])


def test_a_natural_target_is_explained(read_text):
    (data,) = read_text(PLAIN.replace("6-C-12(N,EL)6-C-12,,DA)", "6-C-0(N,EL)6-C-0,,DA)  "))
    assert "natural C is taken as one nucleus of its mean mass, A = 12.01" in data.source


def test_analysing_powers_at_nearly_the_same_energy_are_joined(published):
    path = published / "exfor" / "13158.x4"
    both = read(
        path, subentry="007", energy=13.923, observables="cross_section,Ay", companions=True
    )
    assert [data.collision.energy for data in both] == [13.923, 13.894]


def with_widths(angle, *widths, bib=()):
    """Each of `widths` is a heading, a unit and a number."""
    headings, units, numbers = zip(*widths, strict=True)
    rows = ([x, "5.", *numbers] for x in (("30.", "120.") if "ANG" in angle else ("0.6", "0.")))
    first = "ADEG" if "ANG" in angle else "NO-DIM"
    return entry([angle, "DATA", *headings], [first, "MB/SR", *units], *rows, bib=bib)


@pytest.mark.parametrize(
    ("widths", "bib", "expected"),
    [
        ([("ANG-RSL", "ADEG", "2.")], (), 2),
        ([("ANG-RSL-FW", "AMIN", "90.")], (), 1.5),
        ([("ANG-RSL-HW", "ADEG", "2.")], (), 4),
        ([("ANG-RSL", "ADEG", "2.")], ["ERR-ANALYS (ANG-RSL) Half width at half maximum"], 4),
        ([("ANG-RSL", "ADEG", "2.")], ["DETECTOR   The angular resolution was +-2 deg."], 4),
        ([("ANG-RSL", "ADEG", "2.")], ["SAMPLE     It subtended", "           +/- 2.0 deg"], 4),
        ([("ANG-RSL", "ADEG", "2.")], ["METHOD     90 keV FWHM, ang. spread +-2 deg"], 4),
        ([("ANG-RSL", "ADEG", "2.")], ["DETECTOR   The angular resolution was +-1 deg."], 2),
        ([("ANG-RSL", "ADEG", "2.")], ["ERR-ANALYS (ANG-RSL) 2.0+-0.1 deg"], 2),
        ([("ANG-RSL", "ADEG", "2.")], ["METHOD     Angles were set to +-2 deg."], 2),
        ([("+ANG-RSL", "ADEG", "2."), ("-ANG-RSL", "ADEG", "1.")], (), 3),
        ([("ANG-RSL", "ADEG", "2.")], ["CORRECTION Not corrected for angular resolution."], 2),
        ([("ANG-RSL", "ADEG", "2.")], ["CORRECTION For flux and finite geometry."], None),
        ([("ANG-ERR", "ADEG", "2.")], (), None),
    ],
)
def test_the_kind_of_an_angular_resolution(read_text, widths, bib, expected):
    text = with_widths("ANG-CM", *widths, bib=bib)
    assert read_text(text)[0].resolution == expected
    assert read_text(text, resolution="none")[0].resolution is None
    assert read_text(text, resolution=0.7)[0].resolution == 0.7


def test_a_resolution_goes_to_the_centre_of_mass_with_its_angles(read_text):
    (data,) = read_text(with_widths("ANG", ("ANG-RSL", "ADEG", "2.")))
    ratio, lab = data.collision.projectile_mass / data.collision.target_mass, np.radians([30, 120])
    # The derivative of theta + arcsin(ratio sin theta).
    slopes = 1 + ratio * np.cos(lab) / np.sqrt(1 - (ratio * np.sin(lab)) ** 2)
    assert_allclose(data.resolution, 2 * slopes, rtol=1e-3)
    assert read_text(with_widths("ANG", ("ANG-CM-RSL", "ADEG", "2.")))[0].resolution == 2
    (data,) = read_text(with_widths("COS-CM", ("COS-RSL", "NO-DIM", "0.02")))
    assert_allclose(data.resolution, np.degrees(0.02 / np.array([0.8, 1.0])), rtol=1e-3)


@pytest.mark.parametrize(
    ("heading", "words", "expected"),
    [
        ("ERR-3", "(ERR-3) Counting statistics and background", [2, 4]),
        ("+ERR-3", "(ERR-4) Of no column", [2, 4]),
        ("ERR-3", "(ERR-2) Relative uncertainty", np.hypot(5, [2, 4])),
        ("ERR-3", "(ERR-3) Normalization", None),
    ],
)
def test_a_numbered_error_is_read_where_the_points_have_no_other(
    read_text, heading, words, expected
):
    (data,) = read_text(two_errors("ERR-2", heading, "(ERR-2) Target thickness", words))
    assert data.error is None if expected is None else np.allclose(data.error, expected)


def test_numbered_errors_of_a_published_entry(published):
    (data,) = read(published / "exfor" / "O0208.x4", subentry=2, energy=40)
    assert data.error[0] == pytest.approx(0.02 * data.observed[0])


def test_a_systematic_error_may_be_in_the_unit_of_the_data(read_text):
    rows = ["ANG-CM", "DATA", "ERR-S", "ERR-SYS"], ["ADEG", "B/SR", "PER-CENT", "MB/SR"]
    (data,) = read_text(entry(*rows, ["30.", "0.5", "2.", "40."], ["60.", "0.1", "2.", "8."]))
    assert_allclose([*data.error, data.systematic_error], [10, 2, 0.08])


@given(st.lists(st.booleans(), min_size=2, max_size=30).filter(any))
def test_known_errors_stand_for_the_rest_only_if_they_are_half_at_least(read_text, known):
    rows = [[f"{10 + n}.", "100.", "8." * is_known] for n, is_known in enumerate(known)]
    text = entry(["ANG-CM", "DATA", "ERR-T"], ["ADEG", "MB/SR", "MB/SR"], *rows)
    error = read_text(text)[0].error
    assert error is None if 2 * sum(known) < len(known) else np.allclose(error, 8)
    assert_allclose(read_text(text, add_error=6)[0].error, np.where(known, 10, 6))


def followed(text, other):
    """The first entry, with the data of the other as its subentry 003."""
    start = "SUBENT        Z999900"
    return text + start + "3" + other.partition(start + "2")[2]


@pytest.mark.parametrize(
    ("status", "words"),
    [("(SPSDD,Z9999003)", "superseded"), ("(OUTDT)", "out of date"), ("(DEP,Z9999003)", "derived")],
)
def test_a_replaced_or_derived_set_is_read_only_by_name(tmp_path, status, words):
    old = by_angle(["30.", "7."], bib=["STATUS     (TABLE)", f"           {status}"])
    (path := tmp_path / "entry.x4").write_text(followed(old, PLAIN))
    for options in ({}, {"subentry": "all"}):
        (data,) = read(path, **options)
        assert data.observed == 500 and f"subentry 002, which is {words}" in data.source
        first, second = contents(path, **options)
        assert words in first.refusal and "--subentry 002" in first.refusal and second.data
    assert read(path, subentry=2)[0].observed == contents(path, subentry=2)[0].data[0].observed == 7


def test_a_superseded_set_is_not_taken_for_want_of_another(refusal):
    text = by_angle(["30.", "7."], bib=["STATUS     (SPSDD,D0255002)"])
    for options in ({}, {"subentry": "all"}):
        assert "superseded (see D0255002)" in refusal(text, **options)


def test_an_integral_is_not_fitted_beside_the_distribution_that_gave_it(read_text):
    bib, reaction = ["STATUS     (DEP,Z9999002)"], "(6-C-12(N,EL)6-C-12,,SIG)"
    text = followed(PLAIN, entry(["DATA"], ["MB"], ["900."], reaction=reaction, bib=bib))
    for options in ({}, {"subentry": "all"}, {"subentry": 2, "companions": True}):
        assert [data.observed[0] for data in read_text(text, observables="all", **options)] == [500]
    assert read_text(text, observables="elastic")[0].value == 900


def test_a_set_that_took_only_its_scale_from_another_energy_is_kept(read_text):
    rows = ["EN", "ANG-CM", "DATA"], ["MEV", "ADEG", "MB/SR"], ["20.", "30.", "7."]
    text = followed(PLAIN, entry(*rows, bib=["STATUS     (DEP,Z9999002)"]))
    assert [data.observed[0] for data in read_text(text, subentry="all")] == [500, 7]


@pytest.mark.parametrize(
    ("heading", "words", "share"),
    [("ERR-SYS", "Of all", 0.02), ("ERR-2", "NORMALIZATION UNCERTAINTY IS <0.5%.", 0.005)],
)
def test_the_total_cross_sections_of_a_subentry_share_a_scale(read_text, heading, words, share):
    rows = ["EN", "DATA", "ERR-S", heading], ["MEV", "B", "B", "PER-CENT"]
    rows += ["10.", "1.2", "0.01", "2."], ["20.", "1.4", "0.01", "2."]
    text = entry(*rows, reaction="(6-C-12(N,TOT),,SIG)", bib=[f"ERR-ANALYS {words}"])
    for options, name in (({}, "Z9999002"), ({"experiment": True}, "Z9999")):
        found = [(data.experiment, data.systematic_error) for data in read_text(text, **options)]
        assert found == [(name, share)] * 2


def test_the_scale_of_published_total_cross_sections(published):
    sets = read(published / "exfor" / "13569.x4", subentry=4)
    assert {(data.experiment, data.systematic_error) for data in sets} == {("13569004", 0.03)}
