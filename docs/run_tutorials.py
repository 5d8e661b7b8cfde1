"""Run the notebooks that are named, and keep their output in them, for `make tutorials`."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ.pop("MPLBACKEND", None)  # or figures would not be drawn in the notebook
for path in map(Path, sys.argv[1:]):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:  # for any file that a tutorial writes
        shutil.copytree(path.parent, folder, dirs_exist_ok=True)
        NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress lines are on standard error
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
