"""The commands on nuclear data: spin, global potentials, and fits with no flags."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.cli.batch import Source, parts_of, sources
from stabjax.cli.invert import invert
from stabjax.cli.job import Job
from stabjax.files.results.inputs import write_data

# Frescox 7.2 for 14 MeV neutrons on 208Pb, with this potential.
LEAD = (
    "forward --projectile n --target 208Pb --energy 14 --masses 1.008665,207.931668 --woods-saxon "
    "V=43.346,R=7.32,a=0.647,W=0.72,Wd=6.603,Rd=7.397,ad=0.51,Vso=6.048,Rso=6.376,aso=0.59"
)
FRESCOX = {
    "cross_section": [160.581, 10.49963],
    "analyzing_power": [0.115591, 0.17902],
    "s_matrix": [[0.5699207, 0.0358432], [0.4312208, -0.0498861], [0.4403354, 0.0444105]],
}


def job_of(line):
    flags = invert.make_context("invert", ["file", *line.split()]).params
    return Job.of(flags)


def test_forward_with_spin_against_frescox(run):
    found = json.loads(run(f"{LEAD} --angles 30,90 --json")[1])
    assert_allclose(found["cross_section"], FRESCOX["cross_section"], rtol=1e-3)
    assert_allclose(found["analyzing_power"], FRESCOX["analyzing_power"], atol=1e-3)
    assert_allclose(found["total_cross_section"], 5340.862, rtol=1e-3)
    assert (found["l"][:3], found["j"][:3]) == ([0, 1, 1], [0.5, 0.5, 1.5])
    assert_allclose(found["s_matrix"][:3], FRESCOX["s_matrix"], atol=2e-5)


def test_what_forward_prints_is_read_back(run, tmp_path):
    collision = {"projectile": "n", "target": "208Pb", "energy": 14, "observables": "all"}
    (tmp_path / "angles.csv").write_text(run(f"{LEAD} --angles 30,90")[1])
    cross, power = sj.read(tmp_path / "angles.csv", **collision)
    assert_allclose(cross.observed, FRESCOX["cross_section"], rtol=1e-3)
    assert_allclose(power.observed, FRESCOX["analyzing_power"], atol=1e-3)


def test_a_global_potential_can_be_edited(run):
    line = "forward --projectile n --target 208Pb --energy 14 --global --lmax 3 --json"
    _, out, err = run(line + " --woods-saxon V=40,r0=1.25")
    parameters = json.loads(out)["parameters"]
    assert err.startswith("KD03 is --woods-saxon V=43.3459,R=7.3202,")
    assert_allclose([parameters[n] for n in ("V", "R", "Rw")], [40, 7.40624, 7.320197], rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "observables"),
    [
        ("", ["cross_section", "analyzing_power"]),
        ("--observables cross_section", ["cross_section"]),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7,W=5", ["cross_section"]),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7,Vso=5", ["cross_section", "analyzing_power"]),
    ],
)
def test_analysing_powers_are_taken_with_a_spin_orbit_term(examples, line, observables):
    data = job_of(f"--subentry 002 {line}").read(examples / "simulated.x4")
    assert [one.observable for one in data] == observables


@pytest.mark.parametrize(
    ("line", "relativistic", "add_error"),
    [
        ("", True, None),
        ("--add-error auto", True, "auto"),
        ("--no-relativistic --add-error none", False, None),
        ("--add-error 5%", True, None),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7", False, None),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7 --relativistic --add-error auto", True, "auto"),
    ],
)
def test_what_is_automatic_with_no_space(tmp_path, line, relativistic, add_error):
    (tmp_path / "fast.csv").write_text("angle_cm (deg),cross_section (mb/sr)\n10,900\n20,8\n")
    job = job_of(f"--projectile p --target 40Ca --energy 200 {line}")
    (data,) = job.read(tmp_path / "fast.csv")
    assert (data.collision.relativistic, job.add_error) == (relativistic, add_error)


@pytest.mark.parametrize(
    ("line", "error_model", "prior"),
    [
        ("", "auto", "systematics"),
        ("--prior none", "auto", None),
        ("--error-model none", None, "systematics"),
        ("--add-error auto", None, None),
        ("--add-error 5% --prior systematics", None, "systematics"),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7", None, None),
        ("--prior V=50+-4,Jv=3.7e2±20", "auto", {"V": (50, 4), "Jv": (370, 20)}),
    ],
)
def test_the_error_model_and_the_prior_are_the_default_with_no_space(line, error_model, prior):
    job = job_of(line)
    assert (job.error_model, job.prior) == (error_model, prior)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--prior V=50:4", "V=50+-4,Jv=370+-20"),
        ("--prior V=50+-0", "positive width"),
        ("--prior V=50+-4,V=60+-4", "given twice"),
        ("--prior Q=50+-4", "choose from V, r0"),
        ("--add-error auto --error-model auto", "give one of them"),
    ],
)
def test_bad_statistics_are_refused_before_the_search(run, examples, flags, words):
    status, _, err = run(f"invert --subentry 002 {flags}", str(examples / "simulated.x4"))
    assert status != 0 and words in " ".join(err.split())


@pytest.mark.parametrize(
    ("line", "labels"),
    [
        ("", ["14MeV", "20MeV"]),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7", ["14MeV", "20MeV"]),
        ("--woods-saxon V=10:70,r0=1.2,a=0.7 --energy all", [""]),
        ("--energy 10:25", [""]),
    ],
)
def test_a_batch_parts_energies_unless_they_are_named(tmp_path, line, labels):
    rows = [f"{e},{a},{900 / a}" for e, n in ((14, 6), (20, 6), (26, 1)) for a in range(9, 9 + n)]
    header = "energy (MeV),angle_cm (deg),cross_section (mb/sr)"
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    job = job_of(f"--projectile n --target 40Ca {line}")
    parts, skipped = parts_of(Source(str(tmp_path / "a.csv"), False), job)
    assert [part.label for part in parts] == labels
    assert ["fewer than 5 points" in text for text in skipped] == [True] * (len(labels) > 1)


def test_a_result_of_format_2_is_not_overwritten_unasked(run, examples, tmp_path):
    (tmp_path / "out").mkdir()
    old = examples.parent / "tests" / "reference" / "result-format-2.json"
    kept = shutil.copy(old, tmp_path / "out" / "simulated-002.json")
    status, _, err = run("batch --out out", str(examples / "simulated.x4"))
    assert status == 2 and "simulated-002.json is not from this data" in err
    assert kept.read_bytes() == old.read_bytes()


@pytest.mark.parametrize("line", ["", "--add-error auto", "--woods-saxon V=10:70,r0=1.2,a=0.7"])
def test_the_flag_for_a_subentry_means_what_its_pick_does(examples, line):
    path = str(examples / "simulated.x4")
    flagged, picked = job_of(f"--subentry 002 {line}").read(path), job_of(line).read(path + ":002")
    assert [*map(write_data, flagged)] == [*map(write_data, picked)]
    assert all(one.experiment for one in flagged)


def test_the_command_reads_a_range_and_thins_it(examples):
    path = examples.parent / "tests" / "files" / "cases" / "total-cross-section.x4"
    for flags, pick in (("--energy 13:100", ""), ("", ":002@13:100")):
        sets = job_of(f"{flags} --thin 50%").read(f"{path}{pick}")
        assert [data.collision.energy for data in sets] == [16, 30, 45]


def test_a_folder_gives_its_entries_and_not_its_results(tmp_path):
    for name in ("b.x4", "deep/a.X4", "index.tsv", ".hidden/c.x4", "out/d.x4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = sources([str(tmp_path)], tmp_path / "out")
    assert [source.file for source in found] == [str(tmp_path / n) for n in ("b.x4", "deep/a.X4")]


@pytest.mark.slow
def test_no_flags_recover_the_simulated_potential(run, examples, tmp_path):
    shutil.copy(examples / "simulated.x4", tmp_path)
    status, out, _ = run("invert simulated.x4 --subentry 002 -o result.json --compare --details")
    result = sj.load(tmp_path / "result.json")
    assert status == 0 and 0.02 < result.error_model[0].scatter < 0.055  # 4% was left out
    truths = {"V": 36, "r0": 1.2, "a": 0.68, "W": 6.5, "rw": 1.2, "aw": 0.66, "Wd": 3, "rd": 1.3}
    for name, truth in (truths | {"ad": 0.55, "Vso": 5, "rso": 1.02, "aso": 0.6}).items():
        assert abs(result.parameters[name] - truth) < 3 * result.errors[name]
    assert (
        float(re.search(r"KD03 gives chi2 = ([\d.]+)", out)[1])
        > result.chi2 + result.noise.allowance
    )

    flags = re.search(r"--woods-saxon .*", out)[0]
    again = json.loads(run(f"invert simulated.x4 --subentry 002 --json {flags}")[1])
    assert again["parameters"] == result.parameters

    added = json.loads(run("invert simulated.x4 --subentry 002 --json --add-error auto")[1])
    assert 0.025 < added["added_error"] < 0.055 and not (added["error_model"] or added["prior"])


@pytest.mark.slow
def test_an_entry_is_a_batch_with_a_row_for_each_target(run, examples, tmp_path):
    shutil.copy(examples / "simulated.x4", tmp_path)
    line = "batch simulated.x4 --subentry all --out out"
    assert run(line)[0] == 0
    summary = (tmp_path / "out" / "summary.csv").read_text()
    rows = list(csv.DictReader(summary.splitlines()))
    assert [(row["target"], row["result"]) for row in rows] == [
        ("40Ca", "simulated-002.json"),
        ("58Ni", "simulated-003.json"),
    ]
    assert np.allclose([float(row["V"]) for row in rows], 36, rtol=0.2)
    assert "0 of 2 rows to invert" in run(line)[2]
    assert (tmp_path / "out" / "summary.csv").read_text() == summary


@pytest.mark.slow
def test_picks_of_two_targets_are_one_fit_or_two_rows(run, examples, tmp_path):
    shutil.copy(examples / "simulated.x4", tmp_path)
    picks = "simulated.x4:002@65 simulated.x4:003"
    status, out, _ = run(f"invert {picks} -o both.json")
    assert status == 0 and "40Ca" in out and "58Ni" in out
    assert {one.collision.target for one in sj.load(tmp_path / "both.json").data} == {
        "40Ca",
        "58Ni",
    }

    assert run(f"batch {picks} --out out")[0] == 0
    rows = csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines())
    assert [row["target"] for row in rows] == ["40Ca", "58Ni"]


@pytest.mark.slow
def test_the_strength_of_a_table_is_fitted_to_what_forward_prints(run, tmp_path):
    r = np.arange(0, 16, 0.1)
    np.savetxt(tmp_path / "folded.dat", np.c_[r, -100 / (1 + np.exp((r - 4.6) / 0.7))])
    pair = "--projectile alpha --target 40Ca --energy 50 --coulomb-radius 4.4"
    angles = ",".join(map(str, range(10, 90, 4)))
    printed = run(
        f"forward {pair} --woods-saxon V=120,R=4.6,a=0.7,W=20,Rw=4.6,aw=0.7 --angles {angles}"
    )
    (tmp_path / "data.csv").write_text(printed[1])
    table = "--potential folded.dat --woods-saxon N=0.9:1.5,Nw=0:0.5"
    found = json.loads(run(f"invert data.csv {pair} --add-error 1% {table} --json")[1])
    assert found["parameters"] == pytest.approx({"N": 1.2, "Nw": 0.2}, rel=1e-3)
