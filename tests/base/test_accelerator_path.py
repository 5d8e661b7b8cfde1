"""The form of every program that a GPU would get, run on the CPU against the same references."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TESTS = [
    "scattering/solvers/test_layered.py -k 'references or mpmath or table_1'",
    "scattering/observables/test_spin.py -k 'frescox or derivatives'",
    "inversion/test_model.py -k own_residuals",
    "inversion/test_estimate.py -k shard_map",
]


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_it_passes_the_same_tests(test):
    command = [sys.executable, "-m", "pytest", "-q", "-x", *shlex.split(f"tests/{test}")]
    settings = os.environ | {"STABJAX_TUNING": "accelerator"}
    settings.pop("PYTEST_XDIST_WORKER", None)
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]
