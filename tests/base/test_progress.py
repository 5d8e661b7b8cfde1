import sys
import time

import pytest

from stabjax.base import progress


@pytest.fixture
def terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    def shown(text=None, is_terminal=True):
        """All that is written until `text` is, or for a second."""
        written = ""
        for _ in range(100):
            time.sleep(0.01)
            written += capsys.readouterr().err
            if text and text in written:
                break
        return written

    return shown


def test_a_long_wait_in_a_terminal_is_named_and_then_wiped(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.doing("searching"):
        with progress.doing("compiling the model"):
            assert "stabjax: compiling the model [" in terminal("compiling the model")
        assert "stabjax: searching [" in terminal("searching")
    assert not capsys.readouterr().err.rstrip("\r").split("\r")[-1].strip()


def test_a_log_file_and_a_call_that_was_asked_to_be_silent_get_nothing(terminal, monkeypatch):
    with progress.doing("searching"):
        assert not terminal()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.counting(False, total=3, unit="round"), progress.doing("searching"):
        assert not terminal()


def test_a_bar_that_was_asked_for_names_the_task_too(terminal):
    with progress.counting(True, total=3, unit="round") as advance, progress.doing("compiling"):
        advance(index="0.5")
        written = terminal("compiling:  33%")
    assert "compiling:  33%" in written and "index=0.5" in written
