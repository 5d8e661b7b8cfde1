import os
import subprocess
import sys

from stabjax.cli import runtime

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
