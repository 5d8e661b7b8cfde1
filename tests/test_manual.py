"""Run what the manual shows. A block that cannot run here is marked as text."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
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


def run_beside_the_examples(program, folder):
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    settings = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    settings["XDG_CACHE_HOME"] = str(folder / "cache")
    done = subprocess.run(program, cwd=folder, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path):
    run_beside_the_examples(["sh", "-ec", "\n".join(commands(page))], tmp_path)
    run_beside_the_examples([sys.executable, "-c", blocks(page, "python")], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.+)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            assert not anchor or anchor in anchors(path), (page.name, target, anchor)


def test_the_examples_of_the_docstrings_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    runner, names = doctest.DocTestRunner(), {"sj": sj, "jax": jax, "np": np}
    for name in sj.__all__:
        text = getattr(sj, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, None))
    assert runner.tries > 0 == runner.failures


@pytest.mark.slow
def test_the_examples_of_the_help_run(tmp_path):
    helps = [stabjax.get_command(None, name).help for name in stabjax.list_commands(None)]
    examples = re.findall(r"Examples?:\n((?: +\S.*\n?)+)", "\n\n".join([stabjax.help, *helps]))
    lines = "\n".join(examples).replace("\\\n", "").splitlines()
    run_beside_the_examples(
        ["sh", "-ec", "\n".join(dict.fromkeys(map(str.strip, lines)))], tmp_path
    )
    assert (tmp_path / "elastic.in").exists()
