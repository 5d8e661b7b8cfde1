"""Run what the manual shows. A block that cannot run here is marked as text."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

import stabjax as sj
from stabjax.cli.group import stabjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M))


def commands(page):
    lines = blocks(page, "sh").replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("stabjax ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    settings = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    programs = [
        ["sh", "-ec", "\n".join(commands(page))],
        [sys.executable, "-c", blocks(page, "python")],
    ]
    for program in programs:
        done = subprocess.run(program, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_and_flag_is_in_the_reference():
    python = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in sj.__all__ if not re.search(rf"`{name}\b", python)] == []
    text = "".join((ROOT / "docs" / name).read_text() for name in ("command.md", "input.md"))
    commands = [stabjax.get_command(None, name) for name in stabjax.list_commands(None)]
    options = [p for c in commands for p in c.params if isinstance(p, click.Option)]
    assert [option.opts[0] for option in options if option.opts[0] not in text] == []
