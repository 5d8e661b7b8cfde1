import os
import subprocess
import sys

import pytest

from stabjax.cli import runtime
from stabjax.files.cache import obstacle_to_caching

# One program of ours, and one of another project.
SCRIPT = """
import jax, numpy as np
from stabjax.base.compiled import jitted
from stabjax.cli import runtime

def sum_of_squares(x):
    return (jax.numpy.linalg.svd(x, compute_uv=False) ** 2).sum()

runtime.MOST_BYTES = 1_000_000
runtime.set_up_jax()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
print(jitted(sum_of_squares)(np.eye(3)), jax.jit(lambda x: x + 1)(1))
print(events.count("/jax/compilation_cache/cache_misses"))
"""


def test_the_cache_heals_keeps_its_bound_and_spares_other_projects(tmp_path):
    def compilations():
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT], env=settings, capture_output=True, text=True, check=True
        )
        *values, count = done.stdout.split()
        assert values == ["3.0", "2"] and not done.stderr
        return int(count)

    first = compilations()
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    ours, theirs = tmp_path / "jit_stabjax_old-0-cache", tmp_path / "jit_train-0-cache"
    for old in (ours, theirs):
        old.write_bytes(bytes(2_000_000))
        os.utime(old, (0, 0))
    assert compilations() == first >= 2
    assert compilations() == 0
    assert theirs.exists() and not ours.exists()


def test_the_entries_that_were_used_last_are_kept(tmp_path):
    for age in range(5):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (100 - age, 100 - age))
    runtime.trim([*tmp_path.iterdir(), tmp_path / "gone"], 35)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("own", "above", "is_used"),
    [(0o755, 0o755, True), (0o700, 0o1777, True), (0o770, 0o700, False), (0o700, 0o777, False)],
)
def test_a_cache_is_used_only_if_nobody_else_can_change_it(tmp_path, own, above, is_used):
    (folder := tmp_path / "above" / "cache").mkdir(parents=True)
    folder.chmod(own)
    folder.parent.chmod(above)
    assert ("others can" not in obstacle_to_caching(folder)) == is_used


def test_nothing_is_compiled_into_a_folder_that_anyone_can_write_to(tmp_path):
    tmp_path.chmod(0o777)
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=settings, capture_output=True)
    assert done.stdout.startswith(b"3.0") and b"others can write" in done.stderr
    assert not [*tmp_path.iterdir()]
