import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.cli.group import stabjax

BOX = "--layers 2 --radius 10 --values=-20:0"


def write_shifts(run, path, depth):
    path.parent.mkdir(exist_ok=True)
    path.write_text(run(f"forward --layer 8:{depth} --k 2.5 --lmax 30")[1])


def test_forward_invert_save_and_show(run, tmp_path):
    write_shifts(run, tmp_path / "shifts.csv", -10)
    status, out, err = run(f"invert shifts.csv --k 2.5 {BOX} -o result.json --plot page.png")
    assert (status, err) == (0, "")
    assert "31 phase shifts" in out and "8.0000         -10.000" in out and ": stable" in out
    assert "q = -10 for 0 <= r < 8" in run("show result.json --details")[1]
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")
    assert run("show result.json")[1] == out
    document = json.loads(run(f"invert shifts.csv --k 2.5 {BOX} --json")[1])
    assert (document["status"], document["chi2"]) == ("stable", None)
    assert_allclose(list(document["potential"].values()), [[8], [-10]])


def test_the_search_is_saved_though_what_follows_fails(run, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise sj.InputError("no sampler today.")

    write_shifts(run, tmp_path / "shifts.csv", -10)
    monkeypatch.setattr("stabjax.cli.job.sample", fail)
    status, out, _ = run(f"invert shifts.csv --k 2.5 {BOX} -o result.json --posterior")
    assert status == 2 and ": stable" in out
    assert sj.load(tmp_path / "result.json").status == "stable"


def test_flags_are_checked_before_the_search(run, tmp_path, monkeypatch):
    write_shifts(run, tmp_path / "shifts.csv", -10)
    monkeypatch.delattr("stabjax.cli.job.Job.search")
    for flags in ("--shape-free --knots 1", "--posterior --draws 999999999", "--plot a.xyz"):
        assert run(f"invert shifts.csv --k 2.5 {BOX} {flags}")[0] == 2


def test_the_papers_noise(run):
    line = "forward --layer 8:-10 --k 2.5 --lmax 30 --json"
    clean, noisy = (json.loads(run(line + more)[1])["delta"] for more in ("", " --paper-noise 0.1"))
    assert 0.04 < np.abs(np.divide(noisy, clean) - 1).max() <= 0.05


def test_forward_against_frescox(run):
    _, out, _ = run(
        "forward --projectile p --target 78Ni --masses 1,78 --energy 50 --coulomb-radius 6.3272 "
        "--woods-saxon V=40,R=6.3272,a=0.65,W=10,Rw=6.3272,aw=0.5 --lmax 40 "
        "--angles 5:175:10 --json"
    )
    document = json.loads(out)
    assert_allclose(document["s_matrix"][0], [-0.19934, -0.07185], atol=3e-4)
    assert_allclose(document["rutherford_ratio"][0], 0.5984, rtol=3e-3)
    assert (document["angles"][-1], len(document["delta"])) == (175, 41)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"invert missing.csv --k 1 {BOX}", "missing.csv"),
        (f"invert empty.csv --k 1 {BOX}", "empty"),
        (f"invert good.csv --k 0 {BOX}", "positive"),
        (f"invert good.csv --k 1 {BOX} --minimizers 1", "at least 2"),
        (f"invert good.csv --k 1 {BOX} -o good.csv", "already in use"),
        (f"invert good.csv --k 1 {BOX} --plot nowhere/a.png", "folder is missing"),
        ("invert good.csv --k 1 --layers 2 --radius 10 --values 0:-20", "lower bound first"),
        ("invert good.csv --k 1 --layers 2", "--radius and --values"),
        ("invert good.csv --k 1 --woods-saxon V=1:2,R=1,a=1,tail=3", "has no 'tail'"),
        ("invert good.csv --k 1", "say where to search"),
        ("invert good.csv --projectile e --target Ar --energy 10", "say where to search"),
        (f"invert good.csv --k 1 {BOX} --knots 5", "goes with --shape-free"),
        (f"invert good.csv --k 1 {BOX} --compare", "nuclear data"),
        ("forward --k 1 --global", "needs --projectile"),
        ("forward --k 1 --woods-saxon V=1,r0=1,a=1", "name two nuclei"),
        ("forward --projectile d --target 58Ni --energy 56 --global KD03", "choose An-Cai"),
        ("forward --projectile a --target 58Ni --energy 56 --layer 5:-9:1", "spin"),
        ("forward --layer 8 --k 1", "RADIUS:VALUE"),
        ("forward --layer 8:1 --layer 3:1 --k 1", "must not decrease"),
        ("forward --layer 8:1 --k 1 --angles 0:180:1e-9", "steps"),
        ("forward --layer 8:1", "--k"),
        ("show good.csv", "not a whole stabjax result"),
        ("reverse", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, tmp_path, line, words):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "good.csv").write_text("l,delta\n0,0.5\n1,0.1\n")
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err


@pytest.mark.parametrize("command", ["", *stabjax.commands])
def test_help_shows_an_example(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0 and "Example" in out


@pytest.mark.slow
def test_a_batch_resumes_and_respects_other_results(run, tmp_path):
    files = {"a/x.csv": -10, "b/x.csv": -4, "=cmd.csv": -2}
    for name, depth in files.items():
        write_shifts(run, tmp_path / name, depth)
    (tmp_path / "bad.csv").write_text("l,delta\n0,what\n")
    line = f"batch {' '.join(files)} bad.csv --out out --k 2.5 {BOX} --chunk-size 2"
    assert run(line)[0] == 2
    with (tmp_path / "out" / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["stable"] * 3 + ["failed"]
    assert rows[2]["file"] == "'=cmd.csv" and "line 2" in rows[3]["warnings"]
    found = [sj.load(tmp_path / "out" / row["result"]).potential.values for row in rows[:2]]
    assert_allclose(found, [[-10], [-4]])

    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    unbroken = contents()
    (tmp_path / "out" / "=cmd.json").unlink()
    assert "1 of 4 files to invert" in run(line)[2]
    assert contents() == unbroken

    assert "--overwrite" in run(line + " --seed 1")[2]
    write_shifts(run, tmp_path / "=cmd.csv", -3)
    assert "--overwrite" in run(line)[2]
    assert contents() == unbroken
    run(line + " --overwrite")
    assert_allclose(sj.load(tmp_path / "out" / "=cmd.json").potential.values, [-3])


def test_a_folder_of_the_first_release_opens_and_is_not_overwritten_unasked(run, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "reference" / "batch-format-1", tmp_path / "old")
    before = {path: path.read_bytes() for path in (tmp_path / "old").iterdir()}
    line = "batch old/well.csv --out old --k 1.5 --radians --layers 1 --radius 4 --values=-5:0"
    status, _, err = run(line)
    assert status == 2 and "--overwrite" in err
    assert {path: path.read_bytes() for path in (tmp_path / "old").iterdir()} == before
    assert sj.load(tmp_path / "old" / "well.json").space.kind == "layers"


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_batch_ends_as_an_unbroken_one(run, tmp_path, stop):
    files = [f"{n}.csv" for n in range(40)]
    for n, name in enumerate(files):
        write_shifts(run, tmp_path / name, -1 - n / 4)
    command = [sys.executable, "-m", "stabjax", "batch", *files, "--k=2.5", "--chunk-size=2"]
    command += BOX.split()

    # A shell's background jobs ignore interrupts, and their children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*command, "--out=broken"]) as process:
        while process.poll() is None and not list(tmp_path.glob("broken/*.json")):
            time.sleep(0.01)
        process.send_signal(stop)
    signal.signal(signal.SIGINT, previous)
    assert process.returncode in (130, -signal.SIGKILL)
    assert 0 < len(list(tmp_path.glob("broken/*.json"))) < 40
    for folder in ("broken", "whole"):
        subprocess.run([*command, f"--out={folder}"], check=True)
    for path in (tmp_path / "whole").iterdir():
        assert path.read_bytes() == (tmp_path / "broken" / path.name).read_bytes()


def test_an_unwritable_cache_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "file" / "cache")}
    line = ["-m", "stabjax", "forward", "--layer=8:-10", "--k=1", "--lmax=0"]
    done = subprocess.run([sys.executable, *line], env=settings, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("l,delta\n0,-0.6649")


def test_the_examples_are_copied_and_a_changed_one_is_kept(run, tmp_path):
    assert run("examples")[0] == 0
    assert len(sj.contents("examples/simulated.x4")) > 1
    notebook = tmp_path / "examples" / "1-a-first-inversion.ipynb"
    notebook.write_text("mine")
    status, out, _ = run("examples")
    assert (status, notebook.read_text()) == (0, "mine") and "already there" in out
    status, _, err = run("examples examples/simulated.x4")
    assert status == 2 and "folder" in err
