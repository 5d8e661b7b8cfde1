import pytest

import stabjax as sj


def test_an_earlier_study_is_kept(run, tmp_path):
    pytest.importorskip("dfols")
    (tmp_path / "study.txt").write_text("earlier")
    status, _, error = run("study --out .")
    assert status == 2 and "--overwrite" in error
    assert (tmp_path / "study.txt").read_text() == "earlier"


@pytest.mark.slow
def test_a_small_study_writes_its_tables_figure_and_parts(run, tmp_path):
    status, out, _ = run("study --out study --problems 1 --starts 1 --budget 12")
    assert status == 0 and "DFO-LS" in out and "kinks" in (tmp_path / "study/study.txt").read_text()
    assert (tmp_path / "study/study.png").read_bytes().startswith(b"\x89PNG")
    assert len(sj.load(tmp_path / "study/layers.npz").evaluations_to(0.1)) == 8
