import contextlib
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import stabjax as sj

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session", autouse=True)
def _one_new_cache(tmp_path_factory):
    """Workers and the commands that they start share a cache, and leave the user's alone.

    STABJAX_TEST_CACHE names one to keep, which makes the next run of the tests quicker.
    """
    folder = tmp_path_factory.getbasetemp()
    cache = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache")
    cache = os.getenv("STABJAX_TEST_CACHE", cache)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def published():
    """The folder of other people's data, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def examples():
    return ROOT / "examples"


@pytest.fixture(scope="session")
def space():
    return sj.LayerSpace(layers=2, radius=10.0, values=(-20.0, 0.0))


@pytest.fixture(scope="session")
def measure():
    """31 shifts of a potential, with Gaussian noise of a stated error."""

    def run(potential, k, error, seed=0):
        noise = np.random.default_rng(seed).normal(0, error, 31)
        return sj.PhaseShifts(np.asarray(sj.phase_shifts(potential, k, 30)) + noise, k, error=error)

    return run


@pytest.fixture
def compilations():
    """A context that lists the programs that are made in it, whether compiled or loaded."""

    @contextlib.contextmanager
    def listing():
        names = []

        def hear(event, _, fun_name=""):
            if "backend_compile" in event:
                names.append(fun_name.removeprefix("jit(stabjax_").removesuffix(")"))

        jax.monitoring.register_event_duration_secs_listener(hear)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(hear)

    return listing
