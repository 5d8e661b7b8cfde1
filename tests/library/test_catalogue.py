import os
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

import stabjax as sj
from stabjax.cli.listing import listing
from stabjax.library import catalogue as library


@pytest.fixture
def folder(examples, tmp_path, monkeypatch):
    monkeypatch.setattr(library.platformdirs, "user_cache_dir", lambda _: tmp_path / "cache")
    (entries := tmp_path / "exfor" / "sub folder").mkdir(parents=True)
    shutil.copy(examples / "simulated.x4", entries / "a.x4")
    (entries / "cut.x4").write_bytes((examples / "simulated.x4").read_bytes()[:1500])
    (entries / "noise.x4").write_bytes(bytes(range(256)))
    return entries.parent


def test_what_is_found_can_be_read_and_what_cannot_is_counted(folder, examples):
    found = sj.find_data(folder, projectile="proton", target="Ca-40", energy="60:70")
    assert found.files == 3 and len(found.unreadable) == 2 and "2 could not be read" in str(found)
    (cross,) = (one for one in found if one.observable == "cross_section")
    assert cross.pick.endswith("a.x4:002@65") and f"'{cross.pick}'" in str(found)
    (expected,), (data,) = sj.read(examples / "simulated.x4", subentry="002"), cross.read()
    assert list(data.values) == list(expected.values) and cross.points == len(data.values)
    assert list(sj.find_data(folder, target="Ca", energy=64)) == list(found)
    for other in ({"projectile": "d"}, {"target": "48Ca"}, {"energy": (1, 2)}):
        assert not sj.find_data(folder, **other)


def test_only_changed_files_are_read_again(folder, monkeypatch):
    first, read, contents = sj.find_data(folder), [], library._rows_of
    monkeypatch.setattr(library, "_rows_of", lambda path: read.append(path) or contents(path))
    assert sj.find_data(folder) == first and not read

    entry = folder / "sub folder" / "a.x4"
    entry.write_text(entry.read_text().replace("CA-40", "CA-48"))
    (folder / "sub folder" / "cut.x4").unlink()
    found = sj.find_data(folder, target="48Ca")
    assert read == [str(entry)] and len(found) > 0 and found.files == 2

    (index,) = (folder.parent / "cache").iterdir()
    index.write_bytes(index.read_bytes().replace(b"48Ca", b"44Ca"))
    assert sj.find_data(folder, target="48Ca") == found


def test_the_command_prints_picks_and_needs_no_jax_once_it_has_its_index(folder):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "stabjax",
        "list",
        str(folder),
        "--energy=60:",
    ]
    settings = os.environ | {"XDG_CACHE_HOME": str(folder.parent / "cache")}
    first, second = (
        subprocess.run(command, env=settings, capture_output=True, text=True) for _ in "12"
    )
    assert "a.x4:002@65" in first.stdout == second.stdout and " jax\n" not in second.stderr


def test_bad_queries_are_refused(folder):
    for query in ({"energy": "15:10"}, {"target": "Xx"}):
        with pytest.raises(sj.InputError):
            sj.find_data(folder, **query)
    with pytest.raises(sj.InputError, match="holds no file"):
        (folder / "empty").mkdir()
        sj.find_data(folder / "empty")


def test_a_file_that_is_named_like_a_pick_is_itself(examples, tmp_path):
    shutil.copy(examples / "table1-k4.csv", path := tmp_path / "run:1@4.csv")
    assert len(sj.read(path, k=4)[0].delta) == 31


def test_the_distributions_of_a_separate_census_are_found(published, tmp_path, monkeypatch):
    monkeypatch.setattr(library.platformdirs, "user_cache_dir", lambda _: tmp_path)
    found = sj.find_data(published / "exfor", projectile="alpha", target="40Ca", energy=104)
    assert [(one.pick[-16:], one.points) for one in found][:1] == [("D0216.x4:009@104", 112)]
    assert [one.pick[-16:] for one in found][1:] == ["D0332.x4:002@104"]


def test_a_search_goes_on_after_a_file_is_added(folder):
    first = sj.find_data(folder)
    shutil.copy(folder / "sub folder" / "a.x4", folder / "b.x4")
    assert len(sj.find_data(folder)) == 2 * len(first) > 0


def test_links_are_followed_once_and_bad_ones_are_named(folder):
    first, inner, disk = sj.find_data(folder), folder / "sub folder", folder.parent / "disk"
    shutil.copytree(inner, disk)
    links = {"0.x4": "0.x4", "gone": "nowhere", "again": ".", "up": folder.parent, "A.x4": "a.x4"}
    for name, target in links.items():
        (inner / f"0{name}").symlink_to(f"0{target}" if name == target else target)
    found = sj.find_data(folder)
    assert list(found) == list(first)
    assert found.unreadable.keys() - first.unreadable == {f"{inner}/00.x4", f"{inner}/0gone"}
    (folder / "more").symlink_to(disk)
    assert len(sj.find_data(folder)) == 2 * len(first)


def test_no_index_is_taken_from_a_folder_that_others_can_write_to(folder, monkeypatch):
    assert sj.find_data(folder)
    (folder.parent / "cache").chmod(0o777)
    monkeypatch.setattr(library, "_rows_of", lambda path: ("", []))
    with pytest.warns(UserWarning, match="others can write"):
        assert not sj.find_data(folder)


@pytest.mark.parametrize(
    ("author", "reference", "citation"),
    [
        ("(A.B.SMITH,C.JONES)", "(J,PR/C,33,1129,8604)", "A.B.Smith 1986"),
        ("(M.de Voigt)", "(J,NP/A,471,(10,11),1920,200709) of 1999", "M.de Voigt 2007"),
        ("(Su Jun, Li Er)", "((R,ANL-59-107,59)=(J,PR,1,2,1960))", "Su Jun 1959"),
    ],
)
def test_a_set_is_shown_with_its_first_author_and_year(folder, author, reference, citation):
    entry = folder / "sub folder" / "a.x4"
    bibliography = f"AUTHOR     {author}\nREFERENCE  {reference}\nTITLE "
    entry.write_text(entry.read_text().replace("TITLE ", bibliography, 1))
    found = sj.find_data(folder)
    assert {one.citation for one in [*found, *sj.contents(entry)]} == {citation}
    assert citation in str(found) and citation in CliRunner().invoke(listing, [str(entry)]).output


def test_an_excitation_function_is_one_row_whose_pick_holds_what_was_asked_for(folder, examples):
    shutil.copy(examples.parent / "tests/files/cases/total-cross-section.x4", folder / "t.x4")
    (whole,) = sj.find_data(folder, observables="total,reaction")
    assert whole.pick.endswith("t.x4:002@8:45") and len(whole.read()) == whole.points == 6
    (part,) = sj.find_data(folder, energy="10:25")
    assert [data.collision.energy for data in part.read()] == [12, 16, 22]
    assert (part.energy, part.last_energy) == (8, 45)
    assert not sj.find_data(folder, energy=38)  # between two of its energies
    printed = CliRunner().invoke(listing, [str(folder), "--observables", "total"]).output
    assert "t.x4:002@8:45" in printed and "8 to 45" in printed and "a.x4" not in printed
    with pytest.raises(sj.InputError, match="give all, or of"):
        sj.find_data(folder, observables="totl")


def test_a_pick_tells_the_observables_of_one_subentry_apart(folder, examples):
    text = (examples.parent / "tests/files/cases/total-cross-section.x4").read_text()
    reactions = "REACTION  1(26-FE-56(N,NON),,SIG)\n          2("
    text = text.replace("REACTION   (", reactions).replace(
        "DATA       ERR-T", "DATA      2DATA      1"
    )
    (folder / "t.x4").write_text(text)
    (total,) = sj.find_data(folder, observables="total")
    assert sj.read(total.pick)[0].value == pytest.approx(3310)


def test_published_total_cross_sections_are_found(published, tmp_path, monkeypatch):
    monkeypatch.setattr(library.platformdirs, "user_cache_dir", lambda _: tmp_path / "cache")
    shutil.copy(published / "exfor" / "13569.x4", tmp_path)
    (found,) = sj.find_data(tmp_path, target="9Be")
    assert (found.energy, found.points, len(found.read())) == (5.29253, 474, 474)
