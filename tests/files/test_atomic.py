import os
import stat

import pytest

from stabjax.files.atomic import write_atomically


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("permissions", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_mode_also_through_a_link(tmp_path, permissions):
    file, link = tmp_path / "result.json", tmp_path / "latest.json"
    file.write_text("earlier")
    file.chmod(permissions)
    link.symlink_to(file.name)
    for path in (file, link):
        write_atomically(path, path.name.encode())
        assert file.read_text() == path.name and mode(file) == permissions and link.is_symlink()


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_atomically(tmp_path / "new", b"")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


def test_a_full_disk_leaves_a_private_file_whole_and_its_draft_was_private(tmp_path, monkeypatch):
    def full(descriptor):
        assert stat.S_IMODE(os.fstat(descriptor).st_mode) == 0o600
        raise OSError(28, "No space left on device")

    (tmp_path / "result.json").write_text("earlier")
    (tmp_path / "result.json").chmod(0o600)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.json"):
        write_atomically(tmp_path / "result.json", b"later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_read_only_file_is_kept_also_through_a_link(tmp_path):
    (file := tmp_path / "published.json").write_text("earlier")
    file.chmod(0o444)
    (link := tmp_path / "latest.json").symlink_to(file.name)
    for path in (file, link):
        with pytest.raises(PermissionError, match="read-only"):
            write_atomically(path, b"later")
    assert file.read_text() == "earlier" and len([*tmp_path.iterdir()]) == 2
